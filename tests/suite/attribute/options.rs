//! What each option does, and the companions of a free function.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use dogpile::{Config, ManualClock, Region, cache_on_arguments};

use super::shapes::unique;
use crate::support::*;

#[tokio::test]
async fn the_companions_of_a_free_function() {
    #[cache_on_arguments(ttl = 5, lock = 2, skip(origin))]
    async fn get(origin: &Origin, id: u64) -> anyhow::Result<u64> {
        Ok(origin.load().await + id)
    }

    isolated(async {
        let origin = Origin::holding(10);
        let peek = async || get::peek(&origin, 1).await.map(Result::unwrap);
        assert_eq!((get::call_without_cache(&origin, 1).await.unwrap(), peek().await), (11, None));
        get::save_to_cache(5, &origin, 1).await.unwrap();
        assert_eq!(
            (get_without_cache(&origin, 1).await.unwrap(), get(&origin, 1).await.unwrap()),
            (11, 5)
        );
        assert_eq!((get::refresh(&origin, 1).await.unwrap(), peek().await), (11, Some(11)));
        origin.set(20);
        get::expire(&origin, 1).await.unwrap();
        assert_eq!((peek().await, get(&origin, 1).await.unwrap()), (Some(11), 21));
        get::invalidate(&origin, 1).await.unwrap();
        assert_eq!((peek().await, origin.loads()), (None, 4));
    })
    .await;
}

/// For how many seconds an entry is fresh, and then stale.
async fn lifetime(load: impl AsyncFn(), peek: impl AsyncFn() -> bool) -> (u64, u64) {
    let (region, clock): (_, ManualClock) = on_manual_clock(Config::new());
    region.scope(load()).await;
    while region.scope(peek()).await {
        clock.advance(secs(1));
    }
    let stats = region.stats();
    (stats.local_hits + stats.backend_hits, stats.stale_served)
}

#[tokio::test]
async fn durations_come_from_literals_expressions_functions_and_values() {
    macro_rules! lifetime {
        ($($options:tt)*) => {{
            #[cache_on_arguments($($options)*)]
            async fn f() -> Option<u64> {
                Some(4)
            }
            lifetime(async || assert!(f().await.is_some()), async || f::peek().await.is_some()).await
        }};
    }

    assert_eq!(lifetime!(jitter = 0), (60, 60));
    assert_eq!(lifetime!(ttl = 5, jitter = 0, stale = 0), (5, 0));
    assert_eq!(lifetime!(ttl = "1m 1s", jitter = 0.0, stale = "2000ms"), (61, 2));
    assert_eq!(
        lifetime!(ttl = secs(3), jitter_fn = |ttl| ttl * 2, stale_fn = |fresh| fresh / 3),
        (9, 3)
    );
    assert_eq!(lifetime!(ttl_from = |value| secs(value.unwrap())), (4, 0));
    assert_eq!(lifetime!(ttl_from = |value| value.map(secs), stale = 2), (4, 2));
    assert_eq!(lifetime!(ttl = 7, jitter = 0, ttl_from = |_| None), (7, 7));
    assert_eq!(lifetime!(ttl_from = |_| Duration::ZERO), (0, 0));
}

#[tokio::test]
async fn expressions_see_the_arguments_and_so_does_save_to_cache() {
    #[cache_on_arguments(ttl_from = |value| secs(value + name.len() as u64), tags = labels)]
    async fn f(name: String, labels: &[&str]) -> u64 {
        drop(name);
        labels.len() as u64
    }

    let peek = async || f::peek("abc".into(), &["x"]).await.is_some();
    assert_eq!(lifetime(async || assert_eq!(f("abc".into(), &["x"]).await, 1), peek).await, (4, 0));
    assert_eq!(
        lifetime(async || f::save_to_cache(5, "abc".into(), &["x"]).await.unwrap(), peek).await,
        (8, 0)
    );
}

#[cache_on_arguments(region = host, skip(host, origin), should_cache = |value| value % 2 == 1)]
async fn odd_only(host: Region, origin: Origin) -> u64 {
    origin.load().await
}

on_shared_backends! {
    async fn a_refused_value_is_shared_with_its_flight_and_drops_the_stale_one(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(2));
        let pause = origin.pause();
        let calls = Calls::spawn(100, |_| odd_only(host.clone(), origin.clone()));
        waiting(&host, 99).await;
        drop(pause);
        assert_eq!((calls.results().await, origin.loads()), (vec![2; 100], 1));

        assert_eq!(odd_only(host.clone(), Origin::holding(1)).await, 1);
        odd_only::expire(host.clone(), origin.clone()).await.unwrap();
        assert_eq!(odd_only(host.clone(), origin.clone()).await, 2);
        assert_eq!(odd_only::peek(host, origin).await, None);
    }
}

#[tokio::test]
async fn a_hit_clones_no_argument() {
    struct Spy(Arc<std::sync::atomic::AtomicU8>);

    impl Clone for Spy {
        fn clone(&self) -> Self {
            self.0.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
            Self(self.0.clone())
        }
    }

    #[cache_on_arguments(background, key = 0, should_cache = |()| Arc::strong_count(&owned.0) > 0)]
    async fn f(owned: Spy, _borrowed: &Spy) {
        drop(owned);
    }

    let (region, clones) = (region(Config::new().local_ttl(ms(0))), Arc::default());
    for _ in 0..5 {
        region.scope(f(Spy(Arc::clone(&clones)), &Spy(Arc::clone(&clones)))).await;
    }
    assert_eq!(clones.load(std::sync::atomic::Ordering::SeqCst), 2);
}

#[tokio::test]
async fn a_namespace_survives_a_rename_and_a_version_retires_entries() {
    static SHARED: LazyLock<Region> = LazyLock::new(|| Region::new("shared"));

    #[cache_on_arguments(region = SHARED, namespace = "n")]
    async fn before() -> u64 {
        unique()
    }

    #[cache_on_arguments(region = SHARED, namespace = "n")]
    async fn renamed() -> u64 {
        unique()
    }

    #[cache_on_arguments(region = &*SHARED, namespace = "n", version = 2)]
    async fn revised() -> u64 {
        unique()
    }

    assert_eq!(before().await, renamed().await);
    assert_ne!(before().await, revised().await);
    revised::invalidate_all().await.unwrap();
    assert_eq!(before::peek().await, None);
}

#[tokio::test]
async fn options_neither_move_arguments_nor_clone_those_that_they_do_not_use() {
    struct Limit(u64);
    struct State<T>(T);

    #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    struct Page {
        limit: u64,
    }

    #[cache_on_arguments(
        key = (name.to_lowercase().trim(), (tags, [id])), tags = tags, ttl = secs(state.0), jitter_fn = |ttl| ttl * id,
        should_cache = |page| page.limit > 0,
    )]
    async fn f(
        name: String,
        tags: Vec<String>,
        id: u32,
        State(state): State<Limit>,
        page: Limit,
        limit: Limit,
    ) -> Page {
        drop((name, tags));
        Page { limit: page.0 + limit.0 + unique() }
    }

    #[cache_on_arguments(key = name.as_ref())]
    async fn by_text(name: impl AsRef<str>) -> u64 {
        unique()
    }

    isolated(async {
        let call =
            |name: &str| f(name.into(), vec!["t".into()], 1, State(Limit(60)), Limit(1), Limit(1));
        let first = call("Ada ").await;
        assert_eq!(first, call("ada").await);
        dogpile::global().invalidate_tag("t").await.unwrap();
        assert_ne!(first, call("ada").await);
        assert_eq!(by_text("a").await, by_text(String::from("a")).await);
    })
    .await;
}
