//! Notices make things sooner, and nothing rests on them.

use dogpile_harness::{Proxy, Redis, Traffic};
use tokio::spawn;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_that_arrives_after_the_notice_stays_out_of_the_local_tier() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let (a, b, origin) =
        (host(redis.url(), strict()), host(proxy.url(), trusting()), Origin::holding(1));
    origin.call(&a).await;
    a.set("marker", 0, &lasting()).await.unwrap();
    listening(&b, &redis).await;
    b.get::<u8>("marker").await.unwrap();
    let has_marker = || futures_util::FutureExt::now_or_never(b.get::<u8>("marker")).is_some();
    assert!(has_marker());
    proxy.hold(Traffic::Replies);
    redis.run("CONFIG RESETSTAT");
    let slow_read = spawn(origin.call(&b));
    eventually("Redis has answered", async || {
        redis.command_counts().contains_key("mget") && proxy.is_holding()
    })
    .await;
    origin.set(2);
    a.invalidate_many(["k", "marker"]).await.unwrap();
    // Notices come in order, so once the marker's copy is dropped, both have arrived.
    eventually("the notices arrive", async || !has_marker()).await;
    proxy.resume();
    assert_eq!((slow_read.await.unwrap(), origin.call(&b).await), (1, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_local_ttl_a_call_never_shares_a_read_sent_before_it() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let (a, b, origin) =
        (host(redis.url(), strict()), host(proxy.url(), strict()), Origin::holding(1));
    origin.call(&b).await;
    proxy.hold(Traffic::Notices);
    proxy.hold(Traffic::Replies);
    redis.run("CONFIG RESETSTAT");
    let early = spawn(origin.call(&b));
    eventually("Redis has answered", async || redis.command_counts().contains_key("mget")).await;
    a.set("k", 2_u64, &lasting()).await.unwrap();
    let mut late = std::pin::pin!(origin.call(&b));
    assert!(futures_util::poll!(&mut late).is_pending());
    proxy.resume();
    assert_eq!((early.await.unwrap(), late.await), (1, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_whose_subscription_is_cut_is_right_within_local_ttl_and_resubscribes() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let clock = dogpile::ManualClock::new();
    let b = host(proxy.url(), Config::new().clock(clock.clone()));
    let (a, origin) = (host(redis.url(), strict()), Origin::holding(1));
    eventually("both subscribe", async || redis.subscribers() == 2).await;
    eventually("it trusts its copy", async || {
        clock.advance(ms(1));
        origin.call(&b).await;
        b.stats().local_hits > 50
    })
    .await;
    proxy.hold(Traffic::Notices);
    a.set("k", 2_u64, &lasting()).await.unwrap();
    assert_eq!(origin.call(&b).await, 1);
    clock.advance(secs(1));
    assert_eq!(origin.call(&b).await, 2);

    a.set("k", 3_u64, &lasting()).await.unwrap();
    proxy.cut_subscriptions();
    proxy.resume();
    eventually("resubscribing voids the copies", async || origin.call(&b).await == 3).await;
    clock.advance(ms(1));
    assert_eq!(origin.call(&b).await, 3);
    a.set("k", 4_u64, &lasting()).await.unwrap();
    eventually("notices flow again", async || origin.call(&b).await == 4).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_user_without_pub_sub_polls_and_relies_on_local_ttl() {
    let redis = Redis::start();
    redis.run("ACL SETUSER mute on >secret ~* resetchannels +@all");
    let [a, b] = [(); 2].map(|()| {
        host(format!("redis://mute:secret@{}", redis.address()), Config::new().local_ttl(ms(100)))
    });
    let origin = Origin::holding(1);
    let pause = origin.pause();
    let calls = Calls::spawn(20, |n| origin.call([&a, &b][n % 2]));
    eventually("all but one wait", async || a.stats().waits + b.stats().waits == 19).await;
    drop(pause);
    assert_eq!((calls.results().await, origin.loads()), (vec![1; 20], 1));
    a.set("k", 2_u64, &lasting()).await.unwrap();
    tokio::time::sleep(ms(100)).await;
    assert_eq!(origin.call(&b).await, 2);
    assert_eq!((redis.subscribers(), a.stats().backend_errors + b.stats().backend_errors), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_dropped_before_its_acquire_is_answered_frees_the_key() {
    use dogpile::Backend;

    for held in [Traffic::Requests, Traffic::Replies] {
        let redis = Redis::start();
        let proxy = Proxy::to(&redis);
        let backend = patient(proxy.url());
        let (a, origin) = (region(trusting().backend(backend.clone())), Origin::holding(2));
        listening(&a, &redis).await;
        // With a stale local copy, the first thing that the call sends is its acquire.
        origin.call(&a).await;
        a.expire("k").await.unwrap();
        a.get::<u64>("k").await.unwrap();
        proxy.hold(held);
        let mut call = Box::pin(origin.call(&a));
        assert!(futures_util::poll!(&mut call).is_pending());
        eventually("it is on its way", async || proxy.is_holding()).await;
        drop(call);
        proxy.resume();
        backend
            .read(&"dogpile:{behind the acquire}".into(), &[], dogpile::backend::Source::Primary)
            .await
            .unwrap();
        let (b, newer) = (host(redis.url(), strict()), Origin::holding(3));
        eventually("the other host refreshes", async || newer.call(&b).await == 3).await;
    }
}
