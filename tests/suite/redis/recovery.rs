//! Going into an outage, and coming out of one.

use dogpile::ManualClock;
use tokio::spawn;

use super::*;

/// How many of these keys had to be loaded.
async fn loads_for(host: &Region, name: &str, keys: usize) -> u64 {
    let origin = Origin::default();
    for key in 0..keys {
        origin.call_with(host, &format!("{name}{key}"), lasting()).await;
    }
    origin.loads()
}

/// It has no notices, so that only the recovery can make it look at Redis again.
fn deaf_host(redis: &Redis, config: Config) -> Region {
    let url = allow(redis, true);
    redis.run("ACL SETUSER app resetchannels");
    host(url, quick(config).breaker_failures(1))
}

async fn cut_off(host: &Region, redis: &Redis) {
    redis.run("ACL SETUSER app -@all");
    eventually("the breaker opens", async || {
        host.contains("").await.is_err() && host.stats().breaker != BreakerState::Closed
    })
    .await;
}

async fn reconnect(host: &Region, redis: &Redis) {
    redis.run("ACL SETUSER app +@all");
    recovered(host).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_from_an_outage_does_not_replace_a_later_write() {
    for reads_meanwhile in [true, false] {
        let (redis, origin) = (Redis::start(), Origin::holding(1));
        let (a, b) = (deaf_host(&redis, trusting()), host(redis.url(), strict()));
        cut_off(&a, &redis).await;
        let pause = origin.pause();
        let slow = spawn(origin.call(&a));
        origin.began(1).await;
        b.set("k", 2_u64, &lasting()).await.unwrap();
        reconnect(&a, &redis).await;
        if reads_meanwhile {
            assert_eq!(a.get("k").await.unwrap(), Some(2_u64));
        }
        drop(pause);
        assert_eq!(slow.await.unwrap(), 1);
        if reads_meanwhile {
            cut_off(&a, &redis).await;
        }
        assert_eq!(origin.call(&a).await, 2);
    }
}

#[tokio::test]
async fn copies_are_checked_once_redis_is_back() {
    let (redis, clock) = (Redis::start(), ManualClock::new());
    let (a, b) =
        (deaf_host(&redis, Config::new().clock(clock.clone())), host(redis.url(), strict()));
    b.set("k", 1, &lasting()).await.unwrap();
    assert_eq!(a.get("k").await.unwrap(), Some(1));
    cut_off(&a, &redis).await;
    b.set("k", 2, &lasting()).await.unwrap();
    clock.advance(secs(5));
    assert_eq!(a.get("k").await.unwrap(), Some(1));
    reconnect(&a, &redis).await;
    assert_eq!(a.get("k").await.unwrap(), Some(2));
}

#[tokio::test]
async fn unrelated_loads_and_invalidations_leave_copies_alone() {
    let redis = Redis::start();
    let a = deaf_host(&redis, Config::new());
    assert_eq!(loads_for(&a, "hot", 200).await, 200);
    cut_off(&a, &redis).await;
    loads_for(&a, "other", 5000).await;
    a.invalidate_many((0..5000).map(|key| format!("other{key}"))).await.unwrap_err();
    assert_eq!(loads_for(&a, "hot", 200).await, 0);
}

#[tokio::test]
async fn a_host_that_reaches_a_shared_fallback_leaves_the_others_copies_alone() {
    let (mut redis, second) = (Redis::start(), Redis::start());
    let [a, b] = [(); 2].map(|()| host(redis.url(), trusting().fallback(patient(second.url()))));
    assert_eq!(loads_for(&a, "hot", 20).await, 20);
    a.set("marker", 1, &lasting()).await.unwrap();
    assert_eq!(a.get("marker").await.unwrap(), Some(1));
    eventually("both subscribe", async || second.subscribers() == 2).await;
    redis.kill();
    // Notices come in order, so this one follows that of the emptying.
    b.invalidate("marker").await.unwrap_err();
    eventually("its notices arrive", async || a.get::<u8>("marker").await.unwrap().is_none()).await;
    assert_eq!(loads_for(&a, "hot", 20).await, 0);

    b.invalidate_all().await.unwrap_err();
    eventually("an invalidation does reach them", async || loads_for(&a, "hot", 20).await > 0)
        .await;
}

#[tokio::test]
async fn a_region_that_is_dropped_or_closed_still_sends_its_invalidations() {
    for closes in [false, true] {
        let redis = Redis::start();
        let (a, b) = (deaf_host(&redis, strict()), host(redis.url(), strict()));
        a.set("k", 1, &lasting()).await.unwrap();
        cut_off(&a, &redis).await;
        a.invalidate("k").await.unwrap_err();
        if closes {
            a.close().await;
        }
        drop(a);
        // Several cooldowns.
        tokio::time::sleep(ms(300)).await;
        assert_eq!(b.get("k").await.unwrap(), Some(1));
        redis.run("ACL SETUSER app +@all");
        eventually("it is sent", async || b.get::<u8>("k").await.unwrap().is_none()).await;
        let connections = || redis.run("CLIENT LIST").text().matches("user=app").count();
        eventually("its connections end", async || connections() == 0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_load_makes_of_a_copy_in_an_outage_does_not_outlast_it() {
    let (redis, origin) = (Redis::start(), Origin::holding(1));
    let (a, b) = (deaf_host(&redis, trusting()), host(redis.url(), strict()));
    origin.call(&a).await;
    origin.set(2);
    b.invalidate("k").await.unwrap();
    let load = || async {
        cut_off(&a, &redis).await;
        let old = origin.call(&a).await;
        reconnect(&a, &redis).await;
        old
    };
    assert_eq!(a.get_or_create("outer", &lasting(), load).await, 1);
    assert_eq!([a.get::<u64>("outer").await.unwrap(), b.get("outer").await.unwrap()], [None; 2]);
}
