//! Without a backend to share, a cached function's value is held once and never encoded.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use dogpile::{Config, MemoryBackend, Region, cache_on_arguments};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::data;
use crate::support::*;

#[cache_on_arguments(region = host, key = id, ttl = 3600)]
async fn text(host: &Region, id: u32, len: usize) -> String {
    "x".repeat(len)
}

#[tokio::test]
async fn a_value_is_held_once_and_never_decoded() {
    static DECODES: AtomicUsize = AtomicUsize::new(0);

    /// It has nothing to be compared by.
    #[derive(Clone, Serialize)]
    struct Handle(#[serde(skip)] Arc<()>);

    impl<'de> Deserialize<'de> for Handle {
        fn deserialize<D: serde::Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
            DECODES.fetch_add(1, SeqCst);
            Ok(Self(Arc::default()))
        }
    }

    #[cache_on_arguments(region = host, key = id)]
    async fn handle(host: &Region, id: usize, of: &Arc<()>) -> Handle {
        Handle(of.clone())
    }

    for config in [Config::new(), Config::new().local_max_entries(0).local_ttl(ms(0))] {
        let (host, shared) = (region(config), Arc::new(()));
        handle::save_to_cache(Handle(shared.clone()), &host, 0, &shared).await.unwrap();
        for id in (0..100).chain(0..100) {
            assert!(Arc::ptr_eq(&handle(&host, id, &shared).await.0, &shared));
        }
        let stats = host.stats();
        assert_eq!((stats.loads, stats.codec_errors, Arc::strong_count(&shared)), (99, 0, 101));
    }
    assert_eq!(DECODES.load(SeqCst), 0);
}

#[tokio::test]
async fn a_small_local_tier_does_not_make_it_cache_less() {
    let host = region(Config::new().local_max_entries(10).local_max_bytes(1000));
    for id in (0..300).chain(0..300) {
        text(&host, id, 300_000).await;
    }
    assert_eq!(host.stats().loads, 300);
}

#[tokio::test]
async fn those_not_used_lately_go_at_the_backends_bound() {
    let (host, len) = (region(Config::new()), 1 << 20);
    let loads_for = async |ids: std::ops::Range<u32>| {
        let before = host.stats().loads;
        for id in ids {
            text(&host, id, len).await;
        }
        host.stats().loads - before
    };
    assert_eq!([loads_for(0..250).await, loads_for(0..125).await], [250, 0]);
    assert_eq!([loads_for(1000..1125).await, loads_for(0..125).await], [125, 0]);
    assert_eq!([loads_for(2000..2400).await, loads_for(2150..2400).await], [400, 0]);
    assert_eq!(loads_for(0..100).await, 100, "256 MiB hold no more");
}

#[tokio::test]
async fn an_invalidated_value_takes_no_room() {
    let (host, len) = (region(Config::new()), 1 << 20);
    text(&host, 0, len).await;
    for (id, len) in (1..300).map(|id| (id, len)).chain([(1, 1); 3000]) {
        text(&host, id, len).await;
        text::invalidate(&host, id, len).await.unwrap();
    }
    assert!(text::peek(&host, 0, len).await.is_some() && host.stats().evictions == 0);
}

#[tokio::test]
async fn functions_with_one_namespace_share_a_value_whatever_their_integer_types() {
    #[cache_on_arguments(namespace = "name")]
    async fn narrow(_id: i32) -> u8 {
        1
    }

    #[cache_on_arguments(namespace = "name")]
    async fn wide(_id: u64) -> u8 {
        2
    }

    assert_eq!(
        isolated(async { [narrow(7).await, wide(7).await, wide(8).await, narrow(-8).await] }).await,
        [1, 1, 2, 1]
    );
}

#[tokio::test]
async fn max_value_bytes_still_holds() {
    let host = region(Config::new().max_value_bytes(100));
    for len in [99, 99, 100, 100] {
        text(&host, len as u32, len).await;
    }
    assert_eq!(host.stats().loads, 3);
}

#[tokio::test]
async fn a_lossy_value_loses_here_what_it_would_on_redis() {
    data! { struct Account(u8, #[serde(skip)] u8); }

    #[cache_on_arguments(lossy)]
    async fn account() -> Account {
        Account(1, 2)
    }

    assert_eq!(
        isolated(async { [account().await, account().await] }).await,
        [Account(1, 0), Account(1, 0)]
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_saved_value_is_never_missing_for_a_moment() {
    let host = region(Config::new());
    text::save_to_cache("y".into(), &host, 0, 0).await.unwrap();
    let reader = spawn_reader(host.clone());
    while !reader.is_finished() {
        text::save_to_cache("y".into(), &host, 0, 0).await.unwrap();
    }
    reader.await.unwrap();
    assert_eq!(host.stats().loads, 0);
}

fn spawn_reader(host: Region) -> tokio::task::JoinHandle<()> {
    tokio::spawn(async move {
        for _ in 0..20_000 {
            assert_eq!(
                (text(&host, 0, 0).await, text::peek(&host, 0, 0).await),
                ("y".into(), Some("y".into()))
            );
        }
    })
}

#[tokio::test]
async fn a_listing_shows_what_it_would_with_a_backend() {
    #[cache_on_arguments(tags = [number])]
    async fn simple(number: i128, text: &str, flag: bool) {}
    #[cache_on_arguments(version = 2)]
    async fn nested(list: &[Option<f32>]) {}
    #[cache_on_arguments(hash_key)]
    async fn hidden(number: u8) {}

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
async fn price(host: &Region, at: f64, origin: &AtomicU64) -> u64 {
    origin.load(SeqCst)
}

#[cache_on_arguments(namespace = "price", region = host, key = at, ttl = HOUR)]
async fn price_as_text(host: &Region, at: f32, origin: &AtomicU64) -> String {
    origin.load(SeqCst).to_string()
}

async fn change_price(host: &Region, at: f64, origin: &AtomicU64) {
    let new = origin.fetch_add(1, SeqCst) + 1;
    match new % 3 {
        0 => price::invalidate(host, at, origin).await.unwrap(),
        1 => price::save_to_cache(new, host, at, origin).await.unwrap(),
        _ => _ = price::refresh(host, at, origin).await,
    }
}

#[tokio::test]
async fn a_change_reaches_the_value_of_another_type_under_the_same_key() {
    for (wide, narrow) in [(0.1, 0.1), (f64::NAN, -f32::NAN)] {
        let (host, origin) = (&region(Config::new()), &AtomicU64::new(0));
        for round in 0..4 {
            assert_eq!(price_as_text(host, narrow, origin).await, round.to_string());
            change_price(host, wide, origin).await;
        }
        assert_eq!(price_as_text(host, narrow, origin).await, "4");
        origin.store(9, SeqCst);
        price::expire(host, wide, origin).await.unwrap();
        assert_eq!(price_as_text::peek(host, narrow, origin).await.unwrap(), "4");
        assert_eq!(price_as_text(host, narrow, origin).await, "9");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_thread_sees_a_value_of_either_type_from_before_a_change() {
    static ORIGIN: AtomicU64 = AtomicU64::new(0);
    static LEAST: AtomicU64 = AtomicU64::new(0);
    const ROUNDS: u64 = 20_000;
    let host = region(Config::new());
    let read = async |host: Region| {
        while let least @ ..ROUNDS = LEAST.load(SeqCst) {
            assert!(price_as_text(&host, 1.0, &ORIGIN).await.parse::<u64>().unwrap() >= least);
            assert!(price(&host, 1.0, &ORIGIN).await >= least);
        }
    };
    let readers = Calls::spawn(3, |_| read(host.clone()));
    for round in 1..=ROUNDS {
        change_price(&host, 1.0, &ORIGIN).await;
        LEAST.store(round, SeqCst);
    }
    readers.results().await;
}
