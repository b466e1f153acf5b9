//! Regions and their calls on one key.

use dogpile::{Config, ErrorKind, Options, Region, cache_on_arguments};
use futures_util::TryStreamExt;

use crate::support::*;

#[cache_on_arguments(namespace = "double")]
async fn double(n: u64) -> u64 {
    2 * n
}

on_shared_backends! {
    async fn set_get_contains_and_invalidate(fleet: Fleet) {
        let (a, b) = (fleet.host(), fleet.strict_host());
        assert_eq!((b.get::<String>("k").await.unwrap(), b.contains("k").await.unwrap()), (None, false));
        a.set("k", "v".to_owned(), &lasting().tag("unknown to the reader")).await.unwrap();
        assert_eq!((b.get("k").await.unwrap(), b.contains("k").await.unwrap()), (Some("v".to_owned()), true));
        assert_eq!(b.get::<u64>("k").await.unwrap(), None);
        a.invalidate("k").await.unwrap();
        assert_eq!((b.get::<String>("k").await.unwrap(), b.contains("k").await.unwrap()), (None, false));
    }

    async fn a_zero_ttl_stores_nothing_and_removes_what_was_there(fleet: Fleet) {
        let (host, origin, zero) = (fleet.host(), Origin::holding(1), lasting().ttl(ms(0)));
        for _ in 0..2 {
            origin.call_with(&host, "k", zero.clone()).await;
        }
        assert_eq!(origin.loads(), 2);
        host.set("k", 1, &lasting()).await.unwrap();
        host.set("k", 2, &zero).await.unwrap();
        assert!(!host.contains("k").await.unwrap());
    }

    async fn absurd_durations_are_harmless(fleet: Fleet) {
        let (host, origin, max) = (fleet.strict_host(), Origin::holding(1), std::time::Duration::MAX);
        let options = Options::new().ttl(max).stale(max).lock(max).wait(max).jitter(f64::MAX).beta(f64::NAN);
        for _ in 0..2 {
            assert_eq!(origin.call_with(&host, "k", options.clone()).await, 1);
        }
        assert_eq!((origin.loads(), host.stats().backend_errors), (1, 0));
    }

    async fn exactly_one_add_wins(fleet: Fleet) {
        let hosts = [fleet.strict_host(), fleet.strict_host()];
        for round in 0..3 {
            let adds = Calls::spawn(40, |n| {
                let host = hosts[n % 2].clone();
                async move { host.add("k", n, &lasting()).await.unwrap().then_some(n) }
            });
            let winners: Vec<_> = adds.results().await.into_iter().flatten().collect();
            assert_eq!(winners, [hosts[0].get::<usize>("k").await.unwrap().unwrap()], "round {round}");
            hosts[0].invalidate_all().await.unwrap();
        }
    }

    async fn counters_lose_no_increment(fleet: Fleet) {
        let hosts = [fleet.host(), fleet.host()];
        let increments = Calls::spawn(200, |n| {
            let host = hosts[n % 2].clone();
            async move { host.incr("n", 1, HOUR).await.unwrap() }
        });
        let mut counts = increments.results().await;
        counts.sort_unstable();
        assert_eq!(counts, Vec::from_iter(1..=200));
        let host = &hosts[0];
        assert_eq!(host.get("n").await.unwrap(), Some(200_i64));
        assert_eq!((host.decr("n", 205, HOUR).await.unwrap(), host.get("n").await.unwrap()), (-5, Some(-5_i64)));
        host.invalidate_all().await.unwrap();
        assert_eq!(host.incr("n", 1, HOUR).await.unwrap(), 1);
    }

    async fn a_counter_starts_from_a_stored_integer_and_refuses_anything_else(fleet: Fleet) {
        let host = fleet.host();
        host.set("n", i64::MAX - 1, &lasting()).await.unwrap();
        assert_eq!(host.incr("n", 1, HOUR).await.unwrap(), i64::MAX);
        assert_eq!(host.incr("n", 1, HOUR).await.unwrap_err().kind(), ErrorKind::Counter);
        host.set("text", "x".to_owned(), &lasting()).await.unwrap();
        assert_eq!(host.incr("text", 1, HOUR).await.unwrap_err().kind(), ErrorKind::Counter);
        assert_eq!(host.get("text").await.unwrap(), Some("x".to_owned()));
        assert_eq!(host.incr("n", 0, ms(0)).await.unwrap_err().kind(), ErrorKind::Config);
    }

    async fn keys_lists_the_live_entries_of_one_region(fleet: Fleet) {
        let host = fleet.host();
        host.set("a", 1, &lasting()).await.unwrap();
        host.set("dead", 1, &lasting().tag("t")).await.unwrap();
        host.child("c").set("b", 1, &lasting()).await.unwrap();
        host.scope(double(4)).await;
        host.invalidate_tag("t").await.unwrap();
        let mut keys: Vec<_> = host.keys().try_collect().await.unwrap();
        keys.sort();
        assert_eq!(keys, ["a", "double(4)"]);
        assert_eq!(host.child("c").count().await.unwrap(), 1);
    }
}

#[tokio::test]
async fn a_counter_lasts_for_its_first_ttl() {
    let (region, clock) = on_manual_clock(Config::new());
    for (wait, count) in [(0, 1), (6, 2), (3, 3), (1, 1)] {
        clock.advance(secs(wait));
        assert_eq!(region.incr("n", 1, secs(10)).await.unwrap(), count);
    }
}

#[tokio::test]
async fn configure_drops_what_was_cached_and_works_once() {
    let (root, origin) = (Region::new("users"), Origin::holding(1));
    let child = root.child("made before");
    assert_eq!(origin.call(&child).await, 1);
    origin.set(2);
    assert!(child.configure(Config::new()).unwrap_err().to_string().contains("configure the root"));
    assert!(
        root.configure(Config::new().max_depth(0)).unwrap_err().to_string().contains("max_depth")
    );
    assert_eq!(origin.call(&child).await, 1);
    root.configure(Config::new()).unwrap();
    assert_eq!(origin.call(&child).await, 2);
    assert_eq!(
        root.configure(Config::new()).unwrap_err().to_string(),
        "region `users`: already configured"
    );
}

#[tokio::test]
async fn a_disabled_region_always_loads() {
    let (region, origin) = (region(Config::new().disabled(true)), Origin::holding(1));
    region.set("k", 5_u64, &lasting()).await.unwrap();
    assert_eq!([origin.call(&region).await, origin.call(&region).await, origin.loads()], [1, 1, 2]);
    assert_eq!((region.get::<u64>("k").await.unwrap(), region.count().await.unwrap()), (None, 0));
    region.scope(double::save_to_cache(0, 4)).await.unwrap();
    assert_eq!(region.scope(double(4)).await, 8);
}

#[tokio::test(flavor = "multi_thread")]
async fn scopes_keep_parallel_tests_apart() {
    let tests = Calls::spawn(20, |n| {
        isolated(async move {
            double::save_to_cache(n as u64, 1).await.unwrap();
            dogpile::global().child("c").set("k", n, &lasting()).await.unwrap();
            tokio::task::yield_now().await;
            (double(1).await, dogpile::global().child("c").get("k").await.unwrap())
        })
    });
    assert_eq!(tests.results().await, Vec::from_iter((0..20).map(|n| (n as u64, Some(n)))));
}

#[tokio::test]
async fn stats_count_each_kind_of_call_by_region_and_function() {
    let (region, clock) = on_manual_clock(Config::new().backend(dogpile::MemoryBackend::new()));
    for pause in [0, 0, 0, 2] {
        clock.advance(secs(pause));
        region.scope(double(1)).await;
    }
    region.set("k", 1, &lasting()).await.unwrap();
    region.expire("k").await.unwrap();
    assert_eq!(region.try_get_or_create("k", &lasting(), || async { Err(()) }).await, Ok(1));
    let function = &region.stats_by_function()["double"];
    assert_eq!(
        [function.misses, function.loads, function.local_hits, function.backend_hits],
        [1, 1, 2, 1]
    );
    let all = region.child("any").stats();
    assert_eq!(
        [all.misses, all.loads, all.local_hits, all.load_errors, all.stale_served],
        [2, 2, 2, 1, 1]
    );
}
