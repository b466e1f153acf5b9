//! Functions that are not async.

use std::cell::Cell;
use std::rc::Rc;

use dogpile::{Config, ErrorKind, Region, cache_on_arguments};

use super::Handle;
use crate::support::*;

#[cache_on_arguments(local, region = host, key = name, tags = ["t"], ttl = 100, jitter = 0, lock = 5)]
fn read(host: &Region, origin: &Cell<Option<u64>>, name: &str) -> Result<Handle, Rc<str>> {
    origin.get().map(Handle::new).ok_or_else(|| name.into())
}

fn holding(value: u64) -> Cell<Option<u64>> {
    Cell::new(Some(value))
}

fn get(host: &Region, origin: u64) -> u64 {
    read(host, &holding(origin), "k").unwrap().0
}

#[test]
fn it_and_its_companions_need_no_runtime() {
    let (host, origin) = (Region::new("plain"), holding(1));
    let peek = || read::peek(&host, &origin, "k").map(|it| it.unwrap().0);
    assert_eq!((peek(), get(&host, 1), get(&host, 2), peek()), (None, 1, 1, Some(1)));
    read::save_to_cache(Handle::new(3), &host, &origin, "k").unwrap();
    assert_eq!((read::call_without_cache(&host, &origin, "k").unwrap().0, get(&host, 0)), (1, 3));
    assert_eq!((read::refresh(&host, &origin, "k").unwrap().0, get(&host, 0)), (1, 1));
    read::expire(&host, &origin, "k").unwrap();
    assert_eq!((peek(), get(&host, 4), get(&host, 0)), (Some(1), 4, 4));
    read::invalidate(&host, &origin, "k").unwrap();
    assert_eq!((peek(), get(&host, 5)), (None, 5));
    read::invalidate_all(&host).unwrap();
    assert_eq!(peek(), None);
}

#[test]
fn an_error_is_not_cached_and_a_stale_value_stands_in_for_it() {
    let ((host, clock), down) = (on_manual_clock(Config::new()), Cell::new(None));
    assert_eq!(read(&host, &down, "k").err(), Some("k".into()));
    assert_eq!(get(&host, 1), 1);
    clock.advance(secs(100));
    assert_eq!((read(&host, &down, "k").unwrap().0, get(&host, 2)), (1, 1));
    clock.advance(secs(5));
    assert_eq!(get(&host, 2), 2);
    clock.advance(secs(200));
    assert!(read(&host, &down, "k").is_err());
}

#[test]
fn it_may_be_recursive_generic_a_method_or_a_traits() {
    #[cache_on_arguments(local, max_entries = 3)]
    fn fib(n: u64) -> u64 {
        if n < 2 { n } else { fib(n - 2).wrapping_add(fib(n - 1)) }
    }

    #[cache_on_arguments(local, skip(depth), wait = HOUR)]
    fn same_key(depth: u16) -> u16 {
        if depth == 0 { 0 } else { same_key(depth - 1) + 1 }
    }

    struct Counter(u64);

    impl Counter {
        #[cache_on_arguments(local, skip(self), should_cache = |name| !name.is_empty(), ttl_from = |_| HOUR)]
        fn name<T>(&mut self, keep: bool) -> &'static str {
            self.0 += 1;
            if keep { std::any::type_name::<T>() } else { "" }
        }
    }

    impl Iterator for Counter {
        type Item = u64;

        #[cache_on_arguments(local, companions = false, skip(self))]
        fn next(&mut self) -> Option<u64> {
            self.0 = self.0.checked_add(1)?;
            Some(self.0)
        }
    }

    let host = region(Config::new());
    let test = host.scope(async {
        assert_eq!((fib(90), same_key(300), same_key(0)), (2_880_067_194_370_816_120, 300, 300));
        let mut counter = Counter(0);
        for _ in 0..2 {
            assert_eq!(
                [counter.name::<u8>(true), counter.name::<i8>(true), counter.name::<u8>(false)],
                ["u8", "i8", ""]
            );
        }
        assert_eq!([counter.next(), counter.next()], [Some(5); 2]);
        counter.name_save_to_cache::<u8>("saved", true).unwrap();
        assert_eq!(counter.name::<u8>(true), "saved");
    });
    futures_util::FutureExt::now_or_never(test).unwrap();
}

#[test]
fn its_value_may_be_a_function_of_references() {
    #[cache_on_arguments(local, region = host, skip(host))]
    fn matcher(host: &Region, word: &str) -> std::sync::Arc<dyn Fn(&str) -> bool + Send + Sync> {
        let word = word.to_owned();
        std::sync::Arc::new(move |text| text.contains(&word))
    }

    let host = region(Config::new());
    assert_eq!(["tea", "milk"].map(|text| matcher(&host, "ea")(text)), [true, false]);
    assert_eq!(host.stats().loads, 1);
}

#[tokio::test]
async fn a_disabled_or_closed_region_runs_it_uncached() {
    let (disabled, closed) = (region(Config::new().disabled(true)), region(Config::new()));
    get(&closed, 1);
    closed.close().await;
    for host in [&disabled, &closed] {
        assert_eq!([get(host, 2), get(host, 3)], [2, 3]);
    }
    read::save_to_cache(Handle::new(4), &disabled, &holding(0), "k").unwrap();
    assert_eq!(get(&disabled, 5), 5);
    assert_eq!(read::invalidate_all(&closed).unwrap_err().kind(), ErrorKind::Closed);
}

on_shared_backends! {
    async fn its_invalidations_stay_here_and_those_of_others_come_by_notice(fleet: Fleet) {
        let (host, other) = (fleet.strict_host(), fleet.strict_host());
        assert_eq!([get(&host, 1), get(&other, 1)], [1, 1]);
        read::invalidate(&other, &holding(0), "k").unwrap();
        read::invalidate_all(&other).unwrap();
        assert_eq!([get(&host, 2), get(&other, 2)], [1, 2]);
        // Sent until one arrives, since a host takes a moment to subscribe.
        eventually("a notice arrives", async || {
            other.invalidate_tag("t").await.unwrap();
            get(&host, 3) == 3
        })
        .await;
        assert_eq!(get(&other, 3), 3);
        other.invalidate_all().await.unwrap();
        eventually("a notice arrives", async || get(&host, 4) == 4).await;
    }

    async fn a_load_that_takes_its_value_is_stored(fleet: Fleet) {
        let (host, other) = (fleet.host(), fleet.host());
        for key in ["after its load", "after a hit"] {
            assert_eq!(host.get_or_create(key, &lasting(), || async { get(&host, 1) }).await, 1);
            assert_eq!(other.get(key).await.unwrap(), Some(1));
        }
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn it_touches_no_backend() {
    let redis = patient(format!("redis://127.0.0.1:{}", dogpile_harness::free_port()));
    let (host, origin) = (region(Config::new().backend(redis).local_ttl(ms(0))), holding(1));
    assert_eq!([get(&host, 1), get(&host, 2)], [1, 1]);
    read::refresh(&host, &origin, "k").unwrap();
    read::save_to_cache(Handle::new(3), &host, &origin, "k").unwrap();
    read::expire(&host, &origin, "k").unwrap();
    read::invalidate(&host, &origin, "k").unwrap();
    read::invalidate_all(&host).unwrap();
    let stats = host.stats();
    assert_eq!((stats.local_hits, stats.backend_errors, stats.fallbacks), (1, 0, 0));
}
