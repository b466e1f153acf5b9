//! The cache never fails a call.

use std::time::Instant;

use dogpile::backend::{Backend, Change, Token};
use dogpile::redis::{RedisBackend, RedisConfig};
use dogpile::{BreakerState, ErrorKind};
use dogpile_harness::{Proxy, Redis, Signal, Traffic};
use tokio::spawn;

use super::*;

/// With the default timeout of 500 ms.
async fn impatient(url: String, config: Config) -> Region {
    region(config.backend(RedisBackend::connect(url).await.unwrap()))
}

#[tokio::test(flavor = "multi_thread")]
async fn callers_in_flight_when_redis_hangs_share_one_load() {
    for load_begins_first in [true, false] {
        let redis = Redis::start();
        let (host, origin) = (impatient(redis.url(), strict()).await, Origin::holding(7));
        let pause = origin.pause();
        if !load_begins_first {
            redis.signal(Signal::Stop);
        }
        let calls = Calls::spawn(100, |_| origin.call(&host));
        waiting(&host, 99).await;
        redis.signal(Signal::Stop);
        drop(pause);
        assert_eq!(calls.results().await, [7; 100]);
        assert_eq!((origin.call(&host).await, origin.loads()), (7, 1));
        assert!(host.stats().backend_errors > 0);
    }
}

#[tokio::test]
async fn while_the_breaker_is_open_calls_do_not_touch_redis_and_copies_serve_until_they_expire() {
    let (redis, clock) = (Redis::start(), dogpile::ManualClock::new());
    let host = host(
        allow(&redis, true),
        Config::new().clock(clock.clone()).breaker_cooldown(HOUR).breaker_failures(3),
    );
    let (origin, options) = (Origin::holding(1), lasting().ttl(secs(600)).jitter(0.0).stale(ms(0)));
    origin.call_with(&host, "k", options.clone()).await;
    origin.set(2);
    allow(&redis, false);
    for state in [BreakerState::Closed, BreakerState::Closed, BreakerState::Open] {
        clock.advance(secs(100));
        assert_eq!((origin.call(&host).await, host.stats().breaker), (1, state));
    }
    clock.advance(secs(300));
    assert_eq!(Calls::spawn(20, |_| origin.call(&host)).results().await, [2; 20]);
    assert_eq!((origin.loads(), host.stats().backend_errors), (2, 3));
}

#[tokio::test]
async fn writes_in_an_outage_apply_locally_fail_and_are_replayed() {
    let redis = Redis::start();
    let (a, b) = (host(allow(&redis, true), quick(trusting())), host(redis.url(), strict()));
    let keys = ["removed", "replaced", "expired", "untouched"];
    a.set_many(keys.map(|key| (key, 1)), &lasting()).await.unwrap();
    a.set("tagged", 1, &lasting().tag("t")).await.unwrap();
    let read = async |host: &Region| {
        host.get_many::<u8>(keys.into_iter().chain(["tagged"])).await.unwrap()
    };
    assert_eq!(read(&a).await, [Some(1); 5]);

    allow(&redis, false);
    assert_eq!(a.invalidate("removed").await.unwrap_err().kind(), ErrorKind::Rejected);
    a.set("replaced", 2, &lasting()).await.unwrap_err();
    a.expire("expired").await.unwrap_err();
    a.invalidate_tag("t").await.unwrap_err();
    a.incr("n", 1, HOUR).await.unwrap_err();
    assert_eq!(read(&a).await, [None, Some(2), None, Some(1), None]);
    assert_eq!(read(&b).await, [Some(1); 5]);

    allow(&redis, true);
    eventually("the replay, with no calls to drive it", async || {
        read(&b).await == [None, None, None, Some(1), None]
    })
    .await;
}

#[tokio::test]
async fn a_replay_queue_that_overflows_invalidates_the_region_with_one_write() {
    let redis = Redis::start();
    let (a, b) = (
        host(allow(&redis, true), quick(strict()).max_replay_keys(100)),
        host(redis.url(), strict()),
    );
    a.set("untouched", 1, &lasting()).await.unwrap();
    allow(&redis, false);
    for n in 0..1000 {
        a.invalidate(n.to_string()).await.unwrap_err();
    }
    redis.run("CONFIG RESETSTAT");
    allow(&redis, true);
    recovered(&a).await;
    assert_eq!(redis.command_counts()["publish"], 1);
    assert_eq!(b.get::<u8>("untouched").await.unwrap(), None);
}

#[tokio::test]
async fn a_second_outage_does_not_revive_what_the_first_left_in_the_fallback() {
    for own_invalidation in [true, false] {
        let (redis, clock) = (Redis::start(), dogpile::ManualClock::new());
        let a =
            host(allow(&redis, true), quick(strict()).local_max_entries(0).clock(clock.clone()));
        let origin = Origin::holding(1);
        allow(&redis, false);
        assert_eq!([origin.call(&a).await, origin.call(&a).await, origin.loads()], [1; 3]);
        allow(&redis, true);
        recovered(&a).await;
        origin.set(2);
        if own_invalidation {
            a.invalidate("k").await.unwrap();
        } else {
            clock.advance(secs(1));
        }
        allow(&redis, false);
        assert_eq!(origin.call(&a).await, 2);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_that_cannot_commit_does_not_undo_a_local_invalidation() {
    let redis = Redis::start();
    let (a, origin) = (host(allow(&redis, true), trusting()), Origin::holding(1));
    let pause = origin.pause();
    let slow = spawn(origin.call(&a));
    origin.began(1).await;
    origin.set(2);
    a.invalidate("k").await.unwrap();
    allow(&redis, false);
    drop(pause);
    assert_eq!((slow.await.unwrap(), origin.call(&a).await), (1, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn hosts_share_a_second_redis_as_their_fallback_and_outlive_that_too() {
    let (mut primary, mut second, origin) = (Redis::start(), Redis::start(), Origin::holding(1));
    let hosts = [(); 2].map(|()| host(primary.url(), strict().fallback(patient(second.url()))));
    primary.kill();
    for host in &hosts {
        host.get::<u8>("each host empties the fallback as it arrives").await.unwrap();
    }
    assert_eq!(Calls::spawn(20, |n| origin.call(&hosts[n % 2])).results().await, [1; 20]);
    assert_eq!(origin.loads(), 1);
    second.kill();
    assert_eq!(
        Calls::spawn(20, |n| origin.call_with(&hosts[n % 2], "new", lasting())).results().await,
        [1; 20]
    );
    assert_eq!(origin.loads(), 3);
}

#[tokio::test]
async fn a_full_redis_still_serves_and_invalidates() {
    let redis = Redis::start();
    let (a, origin) = (host(redis.url(), strict()), Origin::holding(1));
    a.set_many([("old", 1), ("soft", 1)], &lasting()).await.unwrap();
    redis.run("CONFIG SET maxmemory 1");
    for _ in 0..20 {
        assert_eq!(origin.call(&a).await, 1);
    }
    assert_eq!((origin.loads(), a.get("old").await.unwrap()), (1, Some(1)));
    a.expire("soft").await.unwrap();
    a.invalidate_many(["old", "k"]).await.unwrap();
    origin.set(2);
    assert_eq!((origin.call(&a).await, a.get::<u8>("old").await.unwrap()), (2, None));
    assert!(a.set("new", 1, &lasting()).await.unwrap_err().to_string().contains("OOM"));
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_full_redis_another_hosts_invalidation_still_wins_and_slow_loads_are_kept() {
    let redis = Redis::start();
    let (a, b, origin) =
        (host(redis.url(), trusting()), host(redis.url(), strict()), Origin::holding(1));
    listening(&a, &redis).await;
    redis.run("CONFIG SET maxmemory 1");
    assert_eq!(origin.call(&a).await, 1);
    origin.set(2);
    b.invalidate("k").await.unwrap();
    eventually("the old value goes", async || origin.call(&a).await == 2).await;

    // Each write has the fallback emptied, under the load's feet.
    let load = || async {
        a.invalidate("other").await.unwrap();
        origin.call_with(&a, "other", lasting()).await
    };
    a.get_or_create("slow", &lasting(), load).await;
    assert_eq!(Origin::holding(3).call_with(&a, "slow", lasting()).await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_black_holed_connection_is_replaced_even_if_every_caller_gives_up_early() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let a = impatient(proxy.url(), quick(strict())).await;
    a.set("k", 1, &lasting()).await.unwrap();
    proxy.black_hole();
    eventually("a new connection", async || {
        matches!(tokio::time::timeout(ms(100), a.contains("k")).await, Ok(Ok(true)))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_timed_out_cannot_land_later() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let backend =
        RedisBackend::connect(RedisConfig::url(proxy.url()).timeout(ms(300)).pool_size(1))
            .await
            .unwrap();
    let b = host(redis.url(), strict());
    // Without a region, which would send the invalidation again.
    let remove = [Change::Remove("dogpile:{test/k}".into())];
    backend.apply(&remove, Token::random()).await.unwrap();
    proxy.hold(Traffic::Requests);
    let started = Instant::now();
    assert_eq!(
        backend.apply(&remove, Token::random()).await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
    assert!(started.elapsed() >= ms(300));
    b.set("k", 2, &lasting()).await.unwrap();
    tokio::time::sleep(ms(300)).await;
    proxy.resume();
    eventually("it arrives and is refused", async || {
        redis.run("INFO errorstats").text().contains("LATE")
    })
    .await;
    assert_eq!(b.get("k").await.unwrap(), Some(2));
}
