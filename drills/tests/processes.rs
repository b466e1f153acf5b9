//! The promises that are about processes, with real ones.

use std::thread::sleep;
use std::time::{Duration, Instant};

use dogpile_drills::{Burst, Hosts, Kind, Order, Stage};

const KEY: u64 = 7;
const HOUR: Duration = Duration::from_secs(3600);
const SECOND: Duration = Duration::from_secs(1);

fn fleet(kind: Kind, hosts: usize) -> (Stage, Hosts) {
    let stage = kind.start();
    let hosts = Hosts::start(env!("CARGO_BIN_EXE_dogpile-drills"), &stage.url(), hosts);
    (stage, hosts)
}

fn call(callers: u64, lock: Duration, wait: Duration) -> Order {
    Order::Call(Burst { key: KEY, callers, lock, wait })
}

fn await_loads(hosts: &mut Hosts, loads: u64) {
    hosts.await_sum("the loads begin", loads, |status| status.loads);
}

/// Waits for this many results, and returns them sorted, with the number of loads.
fn results(hosts: &mut Hosts, count: u64) -> (Vec<u64>, u64) {
    hosts.await_sum("the calls return", count, |status| status.results.len() as u64);
    let mut results: Vec<_> = hosts.0.iter().flat_map(|host| host.status.results.clone()).collect();
    results.sort_unstable();
    (results, hosts.sum(|status| status.loads))
}

fn a_cold_key_is_loaded_once_even_if_that_takes_three_times_lock(kind: Kind) {
    for load_time in [Duration::ZERO, 3 * SECOND] {
        let (_stage, mut hosts) = fleet(kind, 4);
        hosts.order(&call(125, SECOND, HOUR));
        hosts.await_sum("all but one wait", 499, |status| status.waits);
        sleep(load_time);
        hosts.order(&Order::Finish(1));
        assert_eq!(results(&mut hosts, 500), (vec![1; 500], 1));
    }
}

fn a_stale_key_is_loaded_once_and_only_its_refresher_waits(kind: Kind) {
    let (_stage, mut hosts) = fleet(kind, 4);
    hosts.0[0].order(&Order::Save(KEY, 1));
    hosts.0[0].order(&Order::Expire(KEY));
    hosts.order(&call(125, HOUR, HOUR));
    await_loads(&mut hosts, 1);
    assert_eq!(results(&mut hosts, 499), (vec![1; 499], 1));
    hosts.order(&Order::Finish(2));
    assert_eq!(results(&mut hosts, 500).0[498..], [1, 2]);
    assert_eq!(hosts.sum(|status| status.waits), 0);
}

fn exactly_one_waiter_takes_over_from_a_killed_holder(kind: Kind) {
    let (_stage, mut hosts) = fleet(kind, 3);
    hosts.0[0].order(&call(1, SECOND, HOUR));
    await_loads(&mut hosts, 1);
    let holder = hosts.0.remove(0);
    hosts.order(&call(50, SECOND, HOUR));
    hosts.await_sum("all wait", 100, |status| status.waits);
    drop(holder);
    await_loads(&mut hosts, 1);
    // Time for a second taker to show itself.
    sleep(SECOND / 2);
    hosts.order(&Order::Finish(2));
    assert_eq!(results(&mut hosts, 100), (vec![2; 100], 1));
}

fn a_load_that_always_outlasts_wait_still_ends_up_cached(kind: Kind) {
    let (_stage, mut hosts) = fleet(kind, 3);
    let (started, wait) = (Instant::now(), SECOND / 2);
    hosts.0[0].order(&call(1, HOUR, wait));
    await_loads(&mut hosts, 1);
    hosts.0[1].order(&call(20, HOUR, wait));
    await_loads(&mut hosts, 3);
    hosts.0[0].order(&Order::Finish(1));
    results(&mut hosts, 1);
    hosts.0[2].order(&call(1, HOUR, wait));
    dogpile_harness::wait_until("a newcomer is served", || {
        hosts.order(&Order::Status);
        hosts.0[2].status.results == [1]
    });
    assert_eq!(hosts.0[2].status.loads, 0);
    let turns = started.elapsed().div_duration_f64(wait) as u64;
    assert!(hosts.sum(|status| status.loads) <= 1 + turns, "one more loader per `wait`, never all");
}

fn a_change_during_a_load_is_never_overwritten_by_it(kind: Kind) {
    for (change, loads) in [(Order::Invalidate(KEY), 2), (Order::Save(KEY, 2), 1)] {
        let (_stage, mut hosts) = fleet(kind, 2);
        hosts.0[0].order(&call(1, HOUR, HOUR));
        await_loads(&mut hosts, 1);
        hosts.0[1].order(&change);
        hosts.0[0].order(&Order::Finish(1));
        assert_eq!(results(&mut hosts, 1), (vec![1], 1));
        hosts.order(&Order::Finish(2));
        hosts.order(&call(1, HOUR, HOUR));
        assert_eq!(results(&mut hosts, 3), (vec![1, 2, 2], loads));
    }
}

macro_rules! on_each_kind {
    ($($name:ident,)*) => {$(
        mod $name {
            #[test]
            fn redis() {
                super::$name(super::Kind::Redis);
            }

            #[test]
            fn memcached() {
                super::$name(super::Kind::Memcached);
            }

            #[test]
            fn file() {
                super::$name(super::Kind::File);
            }
        }
    )*};
}

on_each_kind! {
    a_cold_key_is_loaded_once_even_if_that_takes_three_times_lock,
    a_stale_key_is_loaded_once_and_only_its_refresher_waits,
    exactly_one_waiter_takes_over_from_a_killed_holder,
    a_load_that_always_outlasts_wait_still_ends_up_cached,
    a_change_during_a_load_is_never_overwritten_by_it,
}

#[cfg(target_os = "linux")]
#[test]
fn a_holder_that_dies_in_the_middle_of_a_file_leaves_no_part_of_it_and_no_lock() {
    let (stage, mut hosts) = fleet(Kind::File, 2);
    let mut holder = hosts.0.remove(0);
    holder.limit_files(Some(5000));
    holder.send(&Order::Bytes(1));
    dogpile_harness::wait_until("the holder dies", || holder.has_ended());
    let Stage::File(folder) = &stage else { unreachable!() };
    let parts = std::fs::read_dir(folder.path().join("dogpile-1")).unwrap();
    let unfinished =
        parts.filter_map(|part| Some(part.ok()?.path().join("new").metadata().ok()?.len()));
    assert_eq!(unfinished.max(), Some(5000));
    hosts.order(&Order::Bytes(2));
    hosts.order(&Order::Bytes(3));
    assert_eq!(
        (results(&mut hosts, 2).0, hosts.sum(|status| status.backend_errors)),
        (vec![2, 2], 0)
    );
}
