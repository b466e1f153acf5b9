//! Changes that race the outer load, and outages.

use dogpile::Config;
use tokio::spawn;

use super::*;

on_every_backend! {
    async fn a_change_during_the_inner_load_or_after_it_reaches_the_page(fleet: Fleet) {
        let (here, other) = (fleet.deaf_host(), fleet.host());
        for (way, is_during_inner) in (0..WAYS).flat_map(|way| [(way, true), (way, false)]) {
            let (origin, rest) = (Origin::holding(0), Origin::default());
            here.invalidate_all().await.unwrap();
            let slow = if is_during_inner { &origin } else { &rest };
            let (pause, load) = (slow.pause(), spawn(call(&here, &origin, &rest)));
            slow.began(1).await;
            change(&other, &origin, way).await;
            drop(pause);
            assert_eq!([load.await.unwrap(), call(&here, &origin, &rest).await], [0, way + 1]);
        }
    }

    async fn a_page_that_follows_another_callers_load_has_its_dependencies(fleet: Fleet) {
        let (host, origin, rest) = (fleet.strict_host(), Origin::holding(0), Origin::default());
        let (pause, (region, same)) = (origin.pause(), (host.clone(), origin.clone()));
        let _leader = spawn(async move { section(&region, &same).await });
        origin.began(1).await;
        let follower = spawn(call(&host, &origin, &rest));
        waiting(&host, 1).await;
        drop(pause);
        assert_eq!((follower.await.unwrap(), page::peek(&host, &origin, &rest).await, origin.loads()), (0, Some(0), 1));
        change(&host, &origin, 0).await;
        assert_eq!(call(&host, &origin, &rest).await, 1);
    }

    async fn a_page_that_followed_a_load_which_an_expiry_overtook_does_not_stay_fresh(fleet: Fleet) {
        let (host, origin, rest) = (fleet.host(), Origin::holding(1), Origin::default());
        let (pause, (region, same)) = (origin.pause(), (host.clone(), origin.clone()));
        let _leader = spawn(async move { price(&region, &same, 7).await });
        origin.began(1).await;
        origin.set(2);
        host.expire_tag("user:7").await.unwrap();
        let follower = spawn(call(&host, &origin, &rest));
        waiting(&host, 1).await;
        drop(pause);
        assert_eq!(follower.await.unwrap(), 1);
        eventually("the page is renewed", async || call(&host, &origin, &rest).await == 2).await;
    }

    async fn an_expiry_between_two_inner_calls_leaves_the_page_stale(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(1));
        let load = async || (price(&host, &origin, 8).await, price::expire_all(&host).await, section(&host, &origin).await).0;
        host.get_or_create("page", &tracking(), load).await;
        assert_eq!((host.contains("page").await.unwrap(), origin.call_with(&host, "page", tracking()).await, origin.loads()), (true, 1, 3));
    }

    async fn a_page_that_is_made_from_an_expired_value_does_not_stay_fresh(fleet: Fleet) {
        let (host, origin, rest) = (fleet.host(), Origin::holding(1), Origin::default());
        call(&host, &origin, &rest).await;
        origin.set(2);
        host.expire_all().await.unwrap();
        let (pause, (region, same)) = (origin.pause(), (host.clone(), origin.clone()));
        let refresher = spawn(async move { price(&region, &same, 7).await });
        origin.began(2).await;
        assert_eq!(call(&host, &origin, &rest).await, 1);
        drop(pause);
        refresher.await.unwrap();
        eventually("the page is renewed", async || call(&host, &origin, &rest).await == 2).await;
    }
}

on_shared_backends! {
    async fn a_trusted_copy_that_is_out_of_date_does_not_go_into_a_page(fleet: Fleet) {
        let (host, origin) = (region(Config::new().local_ttl(HOUR).backend(Silent::on(&fleet))), Origin::holding(0));
        section(&host, &origin).await;
        change(&fleet.host(), &origin, 0).await;
        assert_eq!([section(&host, &origin).await, call(&host, &origin, &Origin::default()).await], [0, 1]);
    }

    async fn where_a_write_is_two_steps_a_page_made_between_them_goes(fleet: Fleet) {
        let (backend, here, origin, rest) = (Silent::on(&fleet), fleet.deaf_host(), Origin::holding(0), Origin::default());
        let writer = region(Config::new().backend(backend.clone()));
        call(&here, &origin, &rest).await;
        let answer = backend.writes.pause();
        let meanwhile = async {
            backend.writes.began(1).await;
            // The entry must be gone before the stamp is, or this would store the old price for good.
            section::invalidate(&here, &origin).await.unwrap();
            assert_eq!(call(&here, &origin, &rest).await, 1);
            drop(answer);
        };
        tokio::join!(change(&writer, &origin, 0), meanwhile);
        assert_eq!(call(&here, &origin, &rest).await, 1);
    }

    async fn a_change_that_is_cancelled_halfway_still_reaches_the_page(fleet: Fleet) {
        let (backend, here, origin, rest) = (Silent::on(&fleet), fleet.deaf_host(), Origin::holding(0), Origin::default());
        let writer = region(Config::new().backend(backend.clone()));
        for (way, held) in [(0, &backend.writes), (1, &backend.writes), (2, &backend.commits)] {
            assert_eq!(call(&here, &origin, &rest).await, way);
            let (_answer, before) = (held.pause(), held.loads());
            tokio::select! {
                () = change(&writer, &origin, way) => unreachable!(),
                () = held.began(before + 1) => {}
            }
            eventually("the page goes", async || call(&here, &origin, &rest).await == way + 1).await;
        }
    }

    async fn a_stamp_that_is_read_after_a_flights_commit_does_not_vouch_for_its_value(fleet: Fleet) {
        let (backend, other, origin, options) = (Silent::on(&fleet), fleet.deaf_host(), Origin::holding(0), tracking());
        let host = region(Config::new().local_ttl(ms(0)).backend(backend.clone()));
        let (load, commit, stamps) = (origin.pause(), backend.commits.pause(), tokio::sync::Notify::new());
        let page = async {
            origin.began(1).await;
            let inner = async || {
                // The call arrives before the commit, and reads its stamps after the invalidation.
                let mut price = Box::pin(price(&host, &origin, 7));
                let request = backend.stamps.pause();
                assert!(futures_util::poll!(&mut price).is_pending());
                drop(request);
                drop(load);
                stamps.notified().await;
                price.await
            };
            host.get_or_create("page", &options, inner).await
        };
        let meanwhile = async {
            backend.commits.began(1).await;
            change(&other, &origin, 0).await;
            stamps.notify_one();
            waiting(&host, 1).await;
            drop(commit);
        };
        tokio::join!(price(&host, &origin, 7), page, meanwhile);
        assert_ne!(other.get::<u64>("page").await.unwrap(), Some(0));
    }

    async fn a_load_that_runs_while_its_region_closes_is_not_stored(fleet: Fleet) {
        #[cache_on_arguments(track_dependencies, background, ttl = HOUR, region = host, key = ())]
        async fn late(host: Region, origin: Origin) -> u64 {
            origin.load().await + price(&host, &Origin::default(), 7).await
        }

        let (host, origin) = (fleet.host(), Origin::default());
        let (pause, load) = (origin.pause(), spawn(late(host.clone(), origin.clone())));
        origin.began(1).await;
        tokio::join!(biased; host.close(), async { drop(pause) });
        assert_eq!((load.await.unwrap(), late::peek(fleet.host(), origin).await), (0, None));
    }

    async fn a_load_that_outlasts_its_stamps_is_still_stored(fleet: Fleet) {
        let (host, origin) = (fleet.strict_host(), Origin::holding(1));
        let brief = Options::new().ttl(ms(10)).lock(ms(500));
        let inner = async || host.get_or_create("inner", &brief, || dogpile::depends_on("t")).await;
        let load = async || (price(&host, &origin, 7).await, inner().await, tokio::time::sleep(ms(1500)).await);
        for (key, lock) in [("short", ms(500)), ("long", secs(10))] {
            host.get_or_create(key, &tracking().lock(lock), load).await;
            assert!(host.contains(key).await.unwrap(), "{key}");
        }
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn in_an_outage_changes_reach_a_page_here_and_afterwards_everywhere() {
    for way in 0..3 {
        let (redis, origin, rest) =
            (dogpile_harness::Redis::start(), Origin::holding(0), Origin::default());
        let allow = |rights| redis.run(&format!("ACL SETUSER app on >secret ~* &* {rights}@all"));
        allow('+');
        let config = Config::new().breaker_cooldown(ms(50));
        let here =
            region(config.backend(patient(format!("redis://app:secret@{}", redis.address()))));
        let other = region(Config::new().local_ttl(ms(0)).backend(patient(redis.url())));
        call(&here, &origin, &rest).await;
        allow('-');
        for value in 1..=2 {
            origin.set(value);
            match way {
                0 => _ = price::invalidate(&here, &origin, 7).await.unwrap_err(),
                1 => _ = price::refresh(&here, &origin, 7).await,
                _ => _ = here.child("users").invalidate_tag("user:7").await.unwrap_err(),
            }
            assert_eq!(
                [
                    call(&here, &origin, &rest).await,
                    call(&here, &origin, &rest).await,
                    rest.loads() - 1
                ],
                [value; 3]
            );
        }
        assert_eq!(call(&other, &origin, &rest).await, 0);
        allow('+');
        eventually("it is replayed", async || call(&other, &origin, &rest).await == 2).await;
    }
}

#[tokio::test]
async fn a_page_that_only_reads_a_value_which_nobody_refreshes_stays_fresh() {
    let ((host, clock), origin, rest) =
        (on_manual_clock(Config::new()), Origin::holding(1), Origin::default());
    price(&host, &origin, 7).await;
    host.expire_all().await.unwrap();
    let (_never, mut refresher) = (origin.pause(), Box::pin(price(&host, &origin, 7)));
    assert!(futures_util::poll!(&mut refresher).is_pending());
    section(&host, &origin).await;
    for _ in 0..3 {
        clock.advance(secs(2));
        let load = async || {
            (
                price::peek(&host, &origin, 7).await,
                section::peek(&host, &origin).await,
                rest.load().await,
            )
        };
        assert_eq!(host.get_or_create("page", &tracking(), load).await, (Some(1), Some(1), 0));
    }
    assert_eq!(rest.loads(), 1);
}
