//! A plain function on several threads.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{Sender, channel};
use std::thread::scope;
use std::time::Duration;

use dogpile::{Config, Region, cache_on_arguments};
use dogpile_harness::wait_until;

use crate::support::*;

#[cache_on_arguments(local, region = host, key = (), ttl = HOUR, wait = wait)]
fn run(host: &Region, wait: Duration, body: impl FnOnce() -> u64) -> u64 {
    body()
}

/// Runs `write` while `readers` threads repeat `read`.
fn race(readers: usize, read: impl Fn() + Sync, write: impl FnOnce() + Send) {
    let is_over = AtomicBool::new(false);
    scope(|scope| {
        for _ in 0..readers {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    read();
                }
            });
        }
        // On its own thread, so that the readers stop even if it panics.
        let written = scope.spawn(write).join();
        is_over.store(true, SeqCst);
        written.unwrap();
    });
}

#[test]
fn threads_share_one_load() {
    let host = region(Config::new());
    let load = || {
        wait_until("the others wait", || host.stats().waits == 15);
        7
    };
    let results = scope(|scope| {
        [(); 16].map(|()| scope.spawn(|| run(&host, HOUR, load))).map(|it| it.join().unwrap())
    });
    assert_eq!((results, host.stats().loads), ([7; 16], 1));
}

#[test]
fn a_waiter_takes_over_from_a_load_that_panics() {
    let host = region(Config::new());
    scope(|scope| {
        let first = scope.spawn(|| {
            run(&host, HOUR, || {
                wait_until("the second call waits", || host.stats().waits == 1);
                std::panic::resume_unwind(Box::new(()))
            })
        });
        wait_until("the first call loads", || host.stats().loads == 1);
        assert_eq!(run(&host, HOUR, || 2), 2);
        assert!(first.join().is_err());
    });
}

#[tokio::test]
async fn a_waiter_gets_past_a_load_that_hangs_even_in_a_task_with_no_budget_left() {
    let (host, (release, released)) = (&region(Config::new()), channel::<()>());
    while tokio::task::coop::has_budget_remaining() {
        tokio::task::coop::consume_budget().await;
    }
    scope(|scope| {
        scope.spawn(move || {
            run(host, ms(50), || u64::from(released.recv_timeout(PATIENCE).is_ok()))
        });
        wait_until("the first call loads", || host.stats().loads == 1);
        assert_eq!(run(host, ms(50), || 2), 2);
        release.send(()).unwrap();
    });
    assert_eq!(run(host, HOUR, || 3), 2);
}

#[test]
fn no_reader_sees_a_value_from_before_a_change() {
    let host = &region(Config::new());
    let (origin, least) = (&AtomicU64::new(0), &AtomicU64::new(0));
    let load = || origin.load(SeqCst);
    let read = || {
        let least = least.load(SeqCst);
        assert!(run(host, HOUR, load) >= least);
    };
    race(3, read, || {
        for round in 1..=30_000 {
            origin.store(round, SeqCst);
            match round % 4 {
                0 => run::invalidate(host, HOUR, load).unwrap(),
                1 => run::save_to_cache(round, host, HOUR, load).unwrap(),
                2 => _ = run::refresh(host, HOUR, load),
                _ => run::invalidate_all(host).unwrap(),
            }
            least.store(round, SeqCst);
        }
    });
}

#[test]
fn readers_of_a_hot_key_load_nothing_over_a_saved_value() {
    let host = &region(Config::new());
    run(host, HOUR, || 1);
    let read = || _ = run(host, HOUR, || 0);
    race(3, read, || {
        (1..=30_000).for_each(|value| run::save_to_cache(value, host, HOUR, || 0).unwrap());
    });
    assert_eq!((run(host, HOUR, || 0), host.stats().loads), (30_000, 1));
}

#[test]
fn a_thread_that_is_ending_runs_it_uncached() {
    struct Last(Region, Sender<u64>);

    impl Drop for Last {
        fn drop(&mut self) {
            self.1.send(run(&self.0, HOUR, || 2)).unwrap();
        }
    }

    thread_local!(static LAST: Cell<Option<Last>> = const { Cell::new(None) });
    let (host, (send, results)) = (region(Config::new()), channel());
    std::thread::spawn(move || {
        LAST.set(Some(Last(host.clone(), send)));
        run(&host, HOUR, || 1)
    });
    assert_eq!(results.recv_timeout(PATIENCE), Ok(2));
}

#[test]
fn threads_that_race_over_cold_keys_load_each_once() {
    #[cache_on_arguments(local, region = host, key = key, ttl = HOUR)]
    fn same(host: &Region, key: u64) -> u64 {
        key
    }

    let host = region(Config::new());
    scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..20_000).for_each(|key| assert_eq!(same(&host, key), key)));
        }
    });
    assert_eq!(host.stats().loads, 20_000);
}

#[test]
fn a_value_is_never_missing_while_it_is_expired_or_refreshed() {
    let host = &region(Config::new());
    run(host, HOUR, || 1);
    let read = || assert_eq!(run::peek(host, HOUR, || 0), Some(1));
    race(2, read, || {
        for _ in 0..2000 {
            (0..20).for_each(|_| run::expire(host, HOUR, || 0).unwrap());
            run::refresh(host, HOUR, || 1);
        }
    });
}
