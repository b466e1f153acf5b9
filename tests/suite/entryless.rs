//! Without a backend a function's value has no entry, and must behave as if it had one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use dogpile::{Config, MemoryBackend, Region, cache_on_arguments, depends_on};
use futures_util::{FutureExt, TryStreamExt};
use indexmap::IndexMap;

use crate::support::*;

#[tokio::test]
async fn a_listing_shows_what_it_would_with_a_backend() {
    #[cache_on_arguments(tags = [number])]
    async fn simple(number: i128, _text: &str, _flag: bool) {}
    #[cache_on_arguments(version = 2)]
    async fn nested(_list: &[Option<f32>]) {}
    #[cache_on_arguments(hash_key)]
    async fn hidden(_number: u8) {}

    let mut listings = Vec::new();
    for config in [Config::new(), Config::new().backend(MemoryBackend::new())] {
        let root = region(config);
        for host in [root.child("a"), root] {
            let calls = async {
                for len in (0..20).chain([99, 300]) {
                    let text = String::from_iter("a'é%defghij".chars().cycle().take(len));
                    simple(len as i128, &text, len % 2 == 0).await;
                }
                for number in [-1, i64::MIN.into(), u64::MAX.into(), i128::MAX] {
                    simple(number, "", true).await;
                }
                nested(&[]).await;
                nested(&[Some(0.1), None]).await;
                hidden(7).await;
                simple::invalidate(-1, "", true).await.unwrap();
            };
            host.scope(calls).await;
            host.invalidate_tag(3).await.unwrap();
            host.set("direct", 1, &lasting()).await.unwrap();
            listings.push(host.keys().try_collect::<BTreeSet<_>>().await.unwrap());
        }
    }
    assert_eq!((listings[0].len(), &listings[..2]), (28, &listings[2..]));
}

#[cache_on_arguments(namespace = "price", region = host, key = at, ttl = HOUR)]
async fn price(host: &Region, at: i64, origin: &AtomicU64) -> u64 {
    origin.load(SeqCst)
}

#[cache_on_arguments(namespace = "price", region = host, key = at, ttl = HOUR)]
async fn price_as_text(host: &Region, at: u8, origin: &AtomicU64) -> String {
    origin.load(SeqCst).to_string()
}

async fn change_price(host: &Region, at: i64, origin: &AtomicU64) {
    let new = origin.fetch_add(1, SeqCst) + 1;
    match new % 3 {
        0 => price::invalidate(host, at, origin).await.unwrap(),
        1 => price::save_to_cache(new, host, at, origin).await.unwrap(),
        _ => _ = price::refresh(host, at, origin).await,
    }
}

#[tokio::test]
async fn a_change_reaches_the_value_of_another_type_under_the_same_key() {
    let (host, origin) = (&region(Config::new()), &AtomicU64::new(0));
    for round in 0..4 {
        assert_eq!(price_as_text(host, 7, origin).await, round.to_string());
        change_price(host, 7, origin).await;
    }
    assert_eq!(price_as_text(host, 7, origin).await, "4");
    origin.store(9, SeqCst);
    price::expire(host, 7, origin).await.unwrap();
    assert_eq!(price_as_text::peek(host, 7, origin).await.unwrap(), "4");
    assert_eq!(price_as_text(host, 7, origin).await, "9");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_thread_sees_a_value_of_either_type_from_before_a_change() {
    static ORIGIN: AtomicU64 = AtomicU64::new(0);
    static LEAST: AtomicU64 = AtomicU64::new(0);
    const ROUNDS: u64 = 20_000;
    let host = region(Config::new());
    let read = async |host: Region| {
        while let least @ ..ROUNDS = LEAST.load(SeqCst) {
            assert!(price_as_text(&host, 1, &ORIGIN).await.parse::<u64>().unwrap() >= least);
            assert!(price(&host, 1, &ORIGIN).await >= least);
        }
    };
    let readers = Calls::spawn(3, |_| read(host.clone()));
    for round in 1..=ROUNDS {
        change_price(&host, 1, &ORIGIN).await;
        LEAST.store(round, SeqCst);
    }
    readers.results().await;
}

#[tokio::test]
async fn a_change_reaches_a_value_whose_key_was_another_kind_of_map() {
    #[cache_on_arguments(namespace = "map", skip(value))]
    async fn sorted(_map: &BTreeMap<u8, u8>, value: u8) -> u8 {
        value
    }
    #[cache_on_arguments(namespace = "map")]
    async fn ordered(_map: &IndexMap<u8, u8>) -> u8 {
        0
    }
    let (one, other) = (&[(9, 0)].into(), &[(9, 0)].into());
    let test = async {
        sorted(one, 1).await;
        ordered::invalidate(other).await.unwrap();
        assert_eq!(sorted(one, 2).await, 2);
        ordered::save_to_cache(3, other).await.unwrap();
        assert_eq!([ordered(other).await, sorted(one, 3).await], [3, 3]);
        ordered::expire(other).await.unwrap();
        assert_eq!((sorted::peek(one, 0).await, ordered::peek(other).await), (Some(3), Some(3)));
        assert_eq!(sorted(one, 4).await, 4);
    };
    isolated(test).await;
}

#[cache_on_arguments(region = host, key = id, ttl = HOUR, max_loads = 1)]
async fn limited(host: &Region, id: u8, origin: &Origin) -> u64 {
    origin.load().await
}

#[tokio::test(start_paused = true)]
async fn a_saved_value_goes_at_once_to_a_caller_who_is_queued_for_it() {
    let (host, origin) = (&region(Config::new()), &Origin::default());
    let _pause = origin.pause();
    let mut calls = [0, 1].map(|id| Box::pin(limited(host, id, origin)));
    assert!(calls.iter_mut().all(|call| call.now_or_never().is_none()));
    limited::save_to_cache(7, host, 1, origin).await.unwrap();
    assert_eq!((host.stats().queued, calls[1].as_mut().now_or_never()), (1, Some(7)));
}

#[tokio::test]
async fn a_reloaded_value_is_not_evicted_from_the_place_of_the_old_one() {
    #[cache_on_arguments(max_entries = 10)]
    async fn same(id: u32) -> u32 {
        id
    }
    let test = async {
        same(0).await;
        same::invalidate(0).await.unwrap();
        same(0).await;
        for id in 1..40 {
            same(id).await;
            assert_eq!(same::peek(0).await, Some(0), "after {id}");
        }
    };
    isolated(test).await;
}

#[tokio::test]
async fn a_shared_load_may_follow_one_that_has_gained_a_tag() {
    #[cache_on_arguments(region = host, key = ())]
    async fn inner(host: &Region) -> u8 {
        depends_on("tag").await;
        waiting(host, 1).await;
        1
    }
    let (fleet, alone, options) = (Fleet::memory(), region(Config::new()), lasting());
    let (host, other) = (fleet.host(), fleet.host());
    tokio::join!(biased; inner(&alone), host.get_or_create("k", &options, || inner(&alone)));
    assert_eq!(other.get("k").await.unwrap(), Some(1));
}

#[cache_on_arguments(region = host, key = (), ttl = HOUR)]
async fn failing(host: &Region, origin: &Origin) -> Result<u64, ()> {
    Some(origin.load().await).filter(|it| *it > 0).ok_or(())
}

#[cache_on_arguments(region = host, key = id, ttl = HOUR, track_dependencies)]
async fn page(host: &Region, id: u8, first: &Origin, then: &Origin) -> u64 {
    first.load().await;
    failing(host, then).await.unwrap()
}

on_every_backend! {
    async fn a_stale_value_stands_in_for_an_error_although_a_refresh_has_begun(fleet: Fleet) {
        let (host, origin) = (&fleet.deaf_host(), &Origin::holding(1));
        failing(host, origin).await.unwrap();
        failing::expire(host, origin).await.unwrap();
        origin.set(0);
        let pause = origin.pause();
        let refresh = async {
            origin.began(2).await;
            failing::refresh(host, &Origin::default()).await.unwrap_err();
            drop(pause);
        };
        assert_eq!(tokio::join!(failing(host, origin), refresh).0, Ok(1));
    }

    async fn a_change_from_before_a_load_used_the_value_does_not_cost_that_load(fleet: Fleet) {
        let (host, slow, origin) = (&fleet.deaf_host(), &Origin::default(), &Origin::holding(1));
        page(host, 0, slow, origin).await;
        let pause = slow.pause();
        let save = async {
            slow.began(2).await;
            failing::save_to_cache(2, host, origin).await.unwrap();
            drop(pause);
        };
        tokio::join!(page(host, 1, slow, origin), save);
        assert_eq!(page::peek(host, 1, slow, origin).await, Some(2));
    }
}
