//! The short form of each drill.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use dogpile_drills::{Fault, Kind, Pace, run};

/// Two at a time, however many threads the tests have: each keeps three processes busy.
fn take_turn() -> MutexGuard<'static, ()> {
    static LANES: [Mutex<()>; 2] = [const { Mutex::new(()) }; 2];
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    LANES[NEXT.fetch_add(1, Relaxed) % LANES.len()].lock().unwrap_or_else(PoisonError::into_inner)
}

macro_rules! drills {
    ($kind:ident: $($name:ident: $fault:ident,)*) => {$(
        #[test]
        fn $name() {
            let _turn = take_turn();
            let pace = Pace { calm: Duration::from_millis(1500), fault: Duration::from_millis(1500) };
            let outcome = run(env!("CARGO_BIN_EXE_dogpile-drills").as_ref(), Kind::$kind, Fault::$fault, pace);
            assert!(outcome.keeps_the_promises(Kind::$kind, Fault::$fault), "{outcome:#?}");
        }
    )*};
}

drills! {
    Redis:
    redis_is_killed_and_restarted_empty: Restart,
    redis_hangs: Hang,
    redis_is_flushed: Flush,
    redis_is_out_of_memory: OutOfMemory,
    redis_evicts: Eviction,
    connections_are_cut: Cut,
    connections_are_black_holed: BlackHole,
    sentinel_replaces_a_killed_primary: PrimaryKilled,
    sentinel_replaces_a_hung_primary: PrimaryHung,
    sentinel_demotes_the_primary: PrimaryDemoted,
    a_sentinel_is_lost_before_a_failover: SentinelLost,
    a_cluster_primary_fails_over: ClusterFailover,
    cluster_slots_migrate: SlotMigration,
    a_clock_is_an_hour_ahead: ClockAhead,
    a_clock_is_an_hour_behind: ClockBehind,
}

drills! {
    Memcached:
    memcached_is_killed_and_restarted_empty: Restart,
    memcached_hangs: Hang,
    memcached_evicts: Eviction,
    one_memcached_of_three_is_lost: ServerLost,
    hosts_on_memcached_are_killed: HostsKilled,
    a_clock_on_memcached_is_an_hour_ahead: ClockAhead,
    a_clock_on_memcached_is_an_hour_behind: ClockBehind,
}

drills! {
    File:
    processes_in_a_folder_are_killed: HostsKilled,
    a_clock_in_a_folder_is_an_hour_ahead: ClockAhead,
    a_clock_in_a_folder_is_an_hour_behind: ClockBehind,
}

#[cfg(target_os = "linux")]
drills! {
    File:
    the_disk_is_full: DiskFull,
}
