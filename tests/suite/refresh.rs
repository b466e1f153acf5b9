//! Expiry, early refresh, background loads and closing.

use dogpile::{Config, ErrorKind, ManualClock, Options, Region, cache_on_arguments};
use tokio::spawn;

use crate::support::*;

#[cache_on_arguments(background, region = host, skip(host, origin), ttl = HOUR, lock = HOUR)]
async fn behind(host: &Region, origin: &Origin, name: &str, note: Option<&[u8]>) -> u64 {
    assert!(name != "panic" && note.is_none_or(|note| note == b"note"));
    origin.load().await
}

async fn make_stale(host: &Region, origin: &Origin, name: &str) {
    behind::save_to_cache(1, host, origin, name, None).await.unwrap();
    behind::expire(host, origin, name, None).await.unwrap();
}

on_shared_backends! {
    async fn a_background_refresher_gets_the_stale_value_too(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(2));
        make_stale(&host, &origin, "a").await;
        let pause = origin.pause();
        for _ in 0..5 {
            assert_eq!(behind(&host, &origin, &String::from("a"), None).await, 1);
        }
        drop(pause);
        eventually("the refresh lands", async || behind(&host, &origin, "a", None).await == 2).await;
        assert_eq!(origin.loads(), 1);
    }

    async fn a_cancelled_caller_does_not_cancel_a_background_load(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(2));
        let pause = origin.pause();
        tokio::select! {
            _ = behind(&host, &origin, "a", Some(b"note")) => unreachable!(),
            () = origin.began(1) => drop(pause),
        }
        assert_eq!((behind(&host, &origin, "a", Some(b"note")).await, origin.loads()), (2, 1));
    }

    async fn close_lets_background_loads_finish_and_frees_the_leases(fleet: Fleet) {
        let (a, b, origin, hung) = (fleet.host(), fleet.host(), Origin::holding(2), Origin::default());
        make_stale(&a, &origin, "a").await;
        let (pause, _never) = (origin.pause(), hung.pause());
        let _foreground = spawn(hung.call(&a));
        hung.began(1).await;
        assert_eq!(behind(&a, &origin, "a", None).await, 1);
        let mut closing = std::pin::pin!(a.close());
        assert!(tokio::time::timeout(ms(50), &mut closing).await.is_err());
        drop(pause);
        closing.await;
        assert_eq!(behind::peek(&b, &origin, "a", None).await, Some(2));
        assert_eq!(Origin::holding(3).call(&b).await, 3);
        assert_eq!(behind(&a, &Origin::holding(4), "a", None).await, 4);
        assert_eq!(a.invalidate("k").await.unwrap_err().kind(), ErrorKind::Closed);
    }

    async fn an_entry_is_fresh_then_stale_then_gone_in_real_time(fleet: Fleet) {
        let (host, options) = (fleet.host(), lasting().ttl(ms(300)).jitter(0.0).stale(ms(1500)));
        let started = std::time::Instant::now();
        host.set("k", 1, &options).await.unwrap();
        eventually("it is stale", async || host.get::<u8>("k").await.is_ok() && host.stats().stale_served > 0).await;
        assert!(started.elapsed() >= ms(250));
        eventually("it is gone", async || host.get::<u8>("k").await.unwrap().is_none()).await;
        assert!(started.elapsed() >= ms(1750));
    }
}

#[tokio::test]
async fn background_loads_are_bounded() {
    let (host, origin) = (region(Config::new().max_background_loads(2)), Origin::holding(2));
    let pause = origin.pause();
    for name in ["a", "b", "c", "d"] {
        make_stale(&host, &origin, name).await;
        assert_eq!(behind(&host, &origin, name, None).await, 1);
    }
    assert_eq!(behind(&host, &Origin::holding(3), "missing", None).await, 3);
    drop(pause);
    host.close().await;
    assert_eq!(origin.loads(), 2);
}

#[tokio::test]
async fn a_background_panic_reaches_the_caller_who_waits_for_it() {
    let call =
        spawn(async { behind(&Region::new("test"), &Origin::default(), "panic", None).await });
    assert!(call.await.unwrap_err().is_panic());
}

#[tokio::test]
async fn a_background_method_keeps_its_scope() {
    #[derive(Clone, serde::Serialize)]
    struct Shop(u64);

    impl Shop {
        #[cache_on_arguments(background, should_cache = |total| *total >= self.0)]
        async fn total(&self) -> u64 {
            self.0 + dogpile::global().get::<u64>("extra").await.unwrap().unwrap()
        }
    }

    isolated(async {
        dogpile::global().set("extra", 5, &lasting()).await.unwrap();
        assert_eq!((Shop(1).total().await, Shop(1).total_peek().await), (6, Some(6)));
    })
    .await;
}

#[tokio::test]
async fn jitter_spreads_expiry_between_one_and_two_ttls() {
    let (region, clock) = on_manual_clock(Config::new());
    let keys: Vec<_> = (0..1000).map(|n| n.to_string()).collect();
    region
        .set_many(keys.iter().map(|key| (key, ())), &Options::new().ttl(secs(100)).stale(ms(0)))
        .await
        .unwrap();
    for (wait, left) in [(99, 1000..=1000), (51, 400..=600), (50, 0..=0)] {
        clock.advance(secs(wait));
        assert!(left.contains(&region.count().await.unwrap()));
    }
}

#[tokio::test]
async fn an_entry_that_may_never_be_stale_is_gone_once_expired() {
    let region = Region::new("test");
    region.set("k", 1, &lasting().stale(ms(0))).await.unwrap();
    region.expire("k").await.unwrap();
    assert_eq!(region.get::<u8>("k").await.unwrap(), None);
}

#[tokio::test]
async fn beta_refreshes_a_hot_key_early_but_not_in_the_first_half() {
    #[cache_on_arguments(ttl = 100, jitter = 0, beta = beta, skip(clock, origin))]
    async fn slow(clock: &ManualClock, origin: &Origin, beta: f64) {
        origin.load().await;
        clock.advance(secs(20));
    }

    for (beta, loads) in [(0.0, 1), (1.0, 2)] {
        let ((region, clock), origin) = (on_manual_clock(Config::new()), Origin::default());
        for (wait, expected) in [(0, 1), (49, 1), (20, loads)] {
            clock.advance(secs(wait));
            for _ in 0..200 {
                region.scope(slow(&clock, &origin, beta)).await;
            }
            assert_eq!(origin.loads(), expected, "beta {beta}, after {wait} s more");
        }
    }
}
