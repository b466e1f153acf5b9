//! One load, nobody queues behind a refresh, and nobody waits for ever.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use dogpile::{Config, Region, cache_on_arguments};
use tokio::spawn;
use tokio::sync::Barrier;

use crate::support::*;

/// Makes `k` stale, holding 1, with the origin now at 2.
async fn stale_entry(region: &Region) -> Origin {
    region.set("k", 1_u64, &lasting()).await.unwrap();
    region.expire("k").await.unwrap();
    Origin::holding(2)
}

#[cache_on_arguments(region = region, skip(region, origin), lock = HOUR)]
async fn fails_alike(region: Region, origin: Origin) -> Result<u64, String> {
    Err(format!("failure {}", origin.load().await))
}

#[cache_on_arguments(region = region, skip(region, origin), lock = HOUR)]
async fn fails_until(region: Region, origin: Origin, succeed_from: u64) -> anyhow::Result<u64> {
    let number = origin.loads() + 1;
    origin.load().await;
    anyhow::ensure!(number >= succeed_from, "failure");
    Ok(number)
}

#[cache_on_arguments(skip(origin), lock = HOUR, wait = HOUR)]
async fn held(origin: &Origin) -> u64 {
    origin.load().await
}

on_shared_backends! {
    async fn a_cold_key_is_loaded_once_for_all_hosts(fleet: Fleet) {
        let (hosts, origin) = ([fleet.host(), fleet.strict_host()], Origin::holding(7));
        let pause = origin.pause();
        let calls = Calls::spawn(200, |n| origin.call(&hosts[n % 2]));
        eventually("all but one wait", async || hosts.iter().map(|host| host.stats().waits).sum::<u64>() == 199).await;
        drop(pause);
        assert_eq!(calls.results().await, [7; 200]);
        assert_eq!(origin.loads(), 1);
    }

    async fn different_keys_load_side_by_side(fleet: Fleet) {
        let (host, all_loading) = (fleet.host(), Arc::new(Barrier::new(50)));
        let calls = Calls::spawn(50, |n| {
            let (host, all_loading) = (host.clone(), all_loading.clone());
            async move { host.get_or_create(n.to_string(), &lasting(), || async { all_loading.wait().await; n }).await }
        });
        assert_eq!(calls.results().await, Vec::from_iter(0..50));
    }

    async fn only_the_refresher_waits_for_a_stale_key(fleet: Fleet) {
        let hosts = [fleet.host(), fleet.strict_host(), fleet.host()];
        for refreshing_host in &hosts[..2] {
            let origin = stale_entry(refreshing_host).await;
            let pause = origin.pause();
            let refresher = spawn(origin.call(refreshing_host));
            origin.began(1).await;
            let others = [refreshing_host, &fleet.host()];
            assert_eq!(Calls::spawn(100, |n| origin.call(others[n % 2])).results().await, [1; 100]);
            drop(pause);
            assert_eq!((refresher.await.unwrap(), origin.call(refreshing_host).await, origin.loads()), (2, 2, 1));
        }
    }

    async fn one_waiter_takes_over_from_an_aborted_leader(fleet: Fleet) {
        let (a, b, origin) = (fleet.host(), fleet.host(), Origin::holding(7));
        let pause = origin.pause();
        let leader = spawn(origin.call(&a));
        origin.began(1).await;
        let waiters = Calls::spawn(20, |n| origin.call([&a, &b][n % 2]));
        waiting(&a, 10).await;
        waiting(&b, 10).await;
        leader.abort();
        origin.began(2).await;
        drop(pause);
        assert_eq!((waiters.results().await, origin.loads()), (vec![7; 20], 2));
    }

    async fn an_aborted_waiter_disturbs_nobody(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(7));
        let pause = origin.pause();
        let leader = spawn(origin.call(&host));
        origin.began(1).await;
        let mut waiters = Calls::spawn(10, |_| origin.call(&host));
        waiting(&host, 10).await;
        let aborted = waiters.0.remove(0);
        aborted.abort();
        assert!(aborted.await.unwrap_err().is_cancelled());
        drop(pause);
        assert_eq!((leader.await.unwrap(), waiters.results().await, origin.loads()), (7, vec![7; 9], 1));
    }

    async fn a_panic_reaches_only_its_own_caller(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(7));
        let pause = origin.pause();
        let (region, first) = (host.clone(), origin.clone());
        let leader = spawn(async move {
            region.get_or_create::<u64, _>("k", &lasting(), || async { panic!("{}", first.load().await) }).await
        });
        origin.began(1).await;
        let waiters = Calls::spawn(10, |_| origin.call(&host));
        waiting(&host, 10).await;
        drop(pause);
        assert!(leader.await.unwrap_err().is_panic());
        assert_eq!((waiters.results().await, origin.loads()), (vec![7; 10], 2));
    }

    async fn a_load_that_blocks_its_thread_keeps_its_lease(fleet: Fleet) {
        let (a, b, origin) = (fleet.host(), fleet.host(), Origin::holding(7));
        let options = lasting().lock(ms(600));
        let (first, own_options) = (origin.clone(), options.clone());
        let blocked = std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            runtime.block_on(a.get_or_create("k", &own_options, || async {
                let value = first.load().await;
                std::thread::sleep(ms(2000));
                value
            }))
        });
        origin.began(1).await;
        assert_eq!(origin.call_with(&b, "k", options).await, 7);
        assert_eq!((blocked.join().unwrap(), origin.loads()), (7, 1));
    }

    async fn one_caller_takes_over_from_a_hung_load_after_wait(fleet: Fleet) {
        let (a, b) = (fleet.host(), fleet.host());
        let options = lasting().wait(ms(1000));
        for (key, waiters_host) in [("same host", &a), ("other host", &b)] {
            let (origin, hung) = (Origin::holding(7), Origin::default());
            let _never = hung.pause();
            let _leader = spawn(hung.call_with(&a, key, options.clone()));
            hung.began(1).await;
            let waiters = Calls::spawn(30, |_| origin.call_with(waiters_host, key, options.clone()));
            assert_eq!((waiters.results().await, origin.loads()), (vec![7; 30], 1));
        }
    }

    async fn the_first_finisher_wins_after_a_takeover(fleet: Fleet) {
        let (a, b, origin) = (fleet.strict_host(), fleet.strict_host(), Origin::holding(1));
        let pause = origin.pause();
        let slow = spawn(origin.call(&a));
        origin.began(1).await;
        origin.set(2);
        let second = spawn(origin.call_with(&b, "k", lasting().wait(ms(10))));
        origin.began(2).await;
        pause.let_through(1);
        assert_eq!(slow.await.unwrap(), 1);
        drop(pause);
        assert_eq!((second.await.unwrap(), origin.call(&b).await, b.stats().refused_commits), (2, 1, 1));
    }

    async fn a_failed_refresh_serves_stale_and_pauses_every_host(fleet: Fleet) {
        let (a, b) = (fleet.host(), fleet.strict_host());
        let origin = stale_entry(&a).await;
        assert_eq!(a.try_get_or_create("k", &lasting(), || async { Err::<u64, _>("down") }).await, Ok(1));
        assert_eq!((origin.call(&a).await, origin.call(&b).await, origin.loads()), (1, 1, 0));
        b.invalidate("k").await.unwrap();
        assert_eq!(origin.call(&b).await, 2);
    }

    async fn without_stale_on_error_every_failed_refresh_is_reported(fleet: Fleet) {
        let host = fleet.host();
        let origin = stale_entry(&host).await;
        let options = lasting().stale_on_error(false);
        for _ in 0..3 {
            assert_eq!(host.try_get_or_create("k", &options, || async { Err::<u64, _>("down") }).await, Err("down"));
        }
        assert_eq!(origin.call(&host).await, 2);
    }

    async fn a_refresh_that_fails_after_an_invalidation_serves_nothing_stale(fleet: Fleet) {
        let host = fleet.host();
        stale_entry(&host).await;
        let load = || async { host.invalidate("k").await.unwrap(); Err::<u64, _>("down") };
        assert_eq!(host.try_get_or_create("k", &lasting(), load).await, Err("down"));
    }

    async fn an_error_that_can_be_cloned_is_shared_but_not_cached(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(7));
        let pause = origin.pause();
        let calls = Calls::spawn(50, |_| fails_alike(host.clone(), origin.clone()));
        waiting(&host, 49).await;
        drop(pause);
        assert_eq!((calls.results().await, origin.loads()), (vec![Err("failure 7".into()); 50], 1));
        origin.set(8);
        assert_eq!(fails_alike(host, origin).await, Err("failure 8".into()));
    }

    async fn errors_that_cannot_be_cloned_ramp_up_to_sixteen(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::default());
        let pause = origin.pause();
        let calls = Calls::spawn(100, |_| fails_until(host.clone(), origin.clone(), 49));
        waiting(&host, 99).await;
        let mut begun = 0;
        for wave in [1, 1, 2, 4, 8, 16, 16, 16] {
            pause.let_through(begun);
            begun += wave;
            origin.began(begun).await;
            tokio::time::sleep(ms(30)).await;
            assert_eq!(origin.loads(), begun, "a wave of {wave}");
        }
        drop(pause);
        let failures = calls.results().await.iter().filter(|result| result.is_err()).count();
        assert!((40..=48).contains(&failures), "{failures}");
        assert_eq!(origin.loads(), 64);
    }

    async fn a_waiter_loads_for_itself_once_two_loads_elsewhere_have_stored_nothing(fleet: Fleet) {
        let (a, b, hung) = (fleet.host(), fleet.host(), Origin::default());
        let _never = hung.pause();
        let hold = || {
            let (a, hung) = (a.clone(), hung.clone());
            spawn(async move { a.scope(held::refresh(&hung)).await })
        };
        hold();
        hung.began(1).await;
        let waiter = spawn(b.scope(async { held(&Origin::holding(7)).await }));
        waiting(&b, 1).await;
        // Each refresh replaces the fence without ever freeing the lease.
        while !waiter.is_finished() {
            hold();
            tokio::time::sleep(ms(100)).await;
        }
        assert!(waiter.await.unwrap() == 7 && hung.loads() >= 3);
    }

    async fn a_host_that_keeps_failing_does_not_starve_another(fleet: Fleet) {
        let (a, b, attempts) = (fleet.host(), fleet.host(), Arc::new(AtomicU64::new(0)));
        let served = Arc::new(AtomicBool::new(false));
        let hogs = Calls::spawn(4, |_| {
            let (a, attempts, served) = (a.clone(), attempts.clone(), served.clone());
            async move {
                loop {
                    let load = || async {
                        let nth = attempts.fetch_add(1, SeqCst);
                        tokio::time::sleep(ms(50)).await;
                        // Once they run side by side, none fails while it still has the lease.
                        while nth >= 2 && attempts.load(SeqCst) == nth + 1 && !served.load(SeqCst) {
                            tokio::time::sleep(ms(5)).await;
                        }
                        Err::<u64, _>(())
                    };
                    if a.try_get_or_create("k", &lasting(), load).await.is_ok() { return }
                }
            }
        });
        eventually("the first host is busy", async || attempts.load(SeqCst) > 8).await;
        assert_eq!(Origin::holding(7).call(&b).await, 7);
        served.store(true, SeqCst);
        hogs.results().await;
    }
}

#[tokio::test]
async fn the_next_refresh_after_a_failed_one_comes_after_lock() {
    let (region, clock) = on_manual_clock(Config::new());
    let (origin, options) = (stale_entry(&region).await, lasting().lock(secs(2)));
    assert_eq!(
        region.try_get_or_create("k", &options, || async { Err::<u64, _>(()) }).await,
        Ok(1)
    );
    clock.advance(ms(1999));
    assert_eq!(origin.call(&region).await, 1);
    clock.advance(ms(1));
    assert_eq!(origin.call(&region).await, 2);
}

#[tokio::test]
async fn a_hung_refresh_is_taken_over_after_wait() {
    let (region, clock) = on_manual_clock(Config::new());
    let (origin, options) = (stale_entry(&region).await, lasting().wait(secs(30)));
    let hung = region.get_or_create::<u64, _>("k", &options, pending);
    tokio::pin!(hung);
    assert!(futures_util::poll!(&mut hung).is_pending());
    clock.advance(secs(29));
    assert_eq!(origin.call_with(&region, "k", options.clone()).await, 1);
    clock.advance(secs(1));
    assert_eq!(origin.call_with(&region, "k", options.clone()).await, 2);
}

#[test]
fn the_embedded_cache_needs_no_tokio_runtime() {
    use futures_util::FutureExt;
    let (region, origin) = (Region::new("test"), Origin::holding(7));
    assert_eq!([(); 2].map(|()| origin.call(&region).now_or_never()), [Some(7); 2]);
    assert_eq!(origin.loads(), 1);
}
