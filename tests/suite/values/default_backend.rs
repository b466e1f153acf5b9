//! Without a backend to share, a cached function's value is held once and never encoded.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use dogpile::{Config, Region, cache_on_arguments};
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
    let (host, len) = (region(Config::new().local_ttl(ms(0))), 1 << 20);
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
