//! `expire_all` and `expire_tag`.

use dogpile::{Config, Region, cache_on_arguments};
use tokio::spawn;

use crate::support::*;

#[cache_on_arguments(ttl = HOUR, region = host.child("a"), key = (), tags = ["t"])]
async fn shared(host: &Region, origin: &Origin) -> u64 {
    origin.load().await
}

#[cache_on_arguments(local, ttl = HOUR, region = host.child("a"), key = (), tags = ["t"])]
async fn own(host: &Region, origin: &Origin) -> u64 {
    origin.load().await
}

#[cache_on_arguments(local, ttl = HOUR, region = host, key = (), tags = ["t"])]
fn plain(host: &Region, value: u64) -> u64 {
    value
}

/// Each way to expire a group that holds `shared` and `own`.
const WAYS: u64 = 5;

async fn expire(host: &Region, way: u64) {
    let done = match way {
        0 => host.expire_all().await,
        1 => host.child("a").expire_all().await,
        2 => host.expire_tag("t").await,
        3 => host.child("a").expire_tag("t").await,
        _ => shared::expire_all(host).await.and(own::expire_all(host).await),
    };
    done.unwrap();
}

async fn call(host: Region, origin: Origin, is_local: bool) -> u64 {
    if is_local { own(&host, &origin).await } else { shared(&host, &origin).await }
}

on_every_backend! {
    async fn one_caller_refreshes_and_the_others_get_the_stale_value(fleet: Fleet) {
        let (a, b) = (fleet.host(), fleet.deaf_host());
        for is_local in [false, true] {
            let origin = Origin::holding(0);
            let call = || call(b.clone(), origin.clone(), is_local);
            call().await;
            for way in 0..WAYS {
                let pause = origin.pause();
                origin.set(way + 1);
                expire(&a, way).await;
                let refresher = spawn(call());
                origin.began(way + 2).await;
                assert_eq!(Calls::spawn(20, |_| call()).results().await, [way; 20]);
                drop(pause);
                assert_eq!([refresher.await.unwrap(), call().await, origin.loads() - 1], [way + 1; 3]);
            }
        }
        assert_eq!(a.stats().group_expiries, 2 * (WAYS + 1));
    }

    async fn a_load_that_it_overtakes_is_stale_and_nobody_waits(fleet: Fleet) {
        let host = fleet.host();
        for is_local in [false, true] {
            let origin = Origin::holding(1);
            let (call, pause) = (|| call(host.clone(), origin.clone(), is_local), origin.pause());
            let first = spawn(call());
            origin.began(1).await;
            origin.set(2);
            host.expire_tag("t").await.unwrap();
            pause.let_through(1);
            assert_eq!(first.await.unwrap(), 1);
            let second = spawn(call());
            origin.began(2).await;
            assert_eq!(call().await, 1);
            drop(pause);
            assert_eq!([second.await.unwrap(), call().await, host.stats().waits], [2, 2, 0]);
        }
    }

    async fn nothing_that_was_invalidated_comes_back(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(1));
        for way in 0..WAYS {
            for expires_first in [false, true] {
                shared(&host, &origin).await;
                own(&host, &origin).await;
                if expires_first {
                    expire(&host, way).await;
                }
                let removed = match way {
                    0 | 1 => host.child("a").invalidate_all().await,
                    2 | 3 => host.invalidate_tag("t").await,
                    _ => shared::invalidate_all(&host).await.and(own::invalidate_all(&host).await),
                };
                removed.unwrap();
                // Which gives the groups new stamps.
                host.child("a").set("other", 1, &lasting().tag("t")).await.unwrap();
                expire(&host, way).await;
                assert_eq!([shared::peek(&host, &origin).await, own::peek(&host, &origin).await], [None; 2]);
            }
        }
    }

    async fn it_reaches_its_group_and_nothing_beside(fleet: Fleet) {
        let (host, options) = (fleet.host(), lasting().stale(ms(0)));
        let regions = [host.clone(), host.child("a"), host.child("a.b"), host.child("c")];
        for region in &regions {
            region.set("k", 1, &options.clone().tag("t")).await.unwrap();
            region.set("untagged", 1, &options).await.unwrap();
        }
        let left = async |key| futures_util::future::try_join_all(regions.iter().map(|it| it.contains(key))).await.unwrap();
        regions[1].expire_tag("t").await.unwrap();
        assert_eq!([left("k").await, left("untagged").await], [[true, false, false, true], [true; 4]]);
        regions[2].expire_all().await.unwrap();
        assert_eq!(left("untagged").await, [true, true, false, true]);
    }

    async fn a_plain_functions_values_go_stale_too(fleet: Fleet) {
        let host = fleet.host();
        plain(&host, 0);
        for way in 0..3 {
            match way {
                0 => host.expire_all().await.unwrap(),
                1 => host.expire_tag("t").await.unwrap(),
                _ => plain::expire_all(&host).unwrap(),
            }
            assert_eq!((plain::peek(&host, 0), plain(&host, way + 1), plain(&host, 9)), (Some(way), way + 1, way + 1));
        }
    }
}

#[tokio::test]
async fn a_refresh_that_is_given_up_leaves_the_value_stale() {
    let (host, origin) = (region(Config::new()), Origin::holding(1));
    own(&host, &origin).await;
    host.expire_all().await.unwrap();
    let pause = origin.pause();
    assert!(futures_util::poll!(Box::pin(own::refresh(&host, &origin))).is_pending());
    drop(pause);
    origin.set(2);
    assert_eq!((origin.loads(), own(&host, &origin).await), (2, 2));
}

#[tokio::test]
async fn once_a_stamps_digits_have_run_out_its_group_is_invalidated() {
    let host = Fleet::memory().strict_host();
    host.set("k", 1, &lasting()).await.unwrap();
    for _ in 0..0xffff {
        host.expire_all().await.unwrap();
    }
    assert!(host.contains("k").await.unwrap());
    host.expire_all().await.unwrap();
    assert!(!host.contains("k").await.unwrap());
}
