//! `Region::inspect`, and the count of invalidations.

use std::time::Duration;

use dogpile::{
    Config, Encoding, EntryInfo, ErrorKind, Format, MemoryBackend, MemoryConfig, Region,
    cache_on_arguments,
};
use futures_util::TryStreamExt;

use crate::support::*;

#[cache_on_arguments(
    region = host, skip(host, origin), ttl = HOUR, jitter = 0, stale = 600, lock = HOUR, tags = ["t"],
)]
async fn price(host: &Region, origin: &Origin, _id: u64) -> u64 {
    origin.load().await
}

async fn entry(host: &Region, key: &str) -> Option<EntryInfo> {
    host.inspect(key).await.unwrap().entry
}

on_every_backend! {
    async fn it_follows_a_key_from_its_first_load_to_its_invalidation(fleet: Fleet) {
        let (host, other, origin) = (fleet.host().child("eu"), fleet.host(), Origin::holding(1));
        let key = price::cache_key(&host, &origin, 7).unwrap();
        let look = async || other.inspect(&key).await.map(|it| (it.entry, it.is_loading)).unwrap();
        assert_eq!(look().await, (None, Some(false)));

        let pause = origin.pause();
        tokio::join!(price(&host, &origin, 7), async {
            origin.began(1).await;
            assert_eq!(look().await, (None, Some(true)));
            drop(pause);
        });
        let (Some(fresh), Some(false)) = look().await else { panic!("{:?}", look().await) };
        assert!((fresh.age + fresh.fresh_for).abs_diff(HOUR) < secs(1), "{fresh:?}");
        assert!(fresh.stale_for == secs(600) && fresh.load_time.is_some() && fresh.size > 0);
        let is_alone = matches!(fleet, Fleet::Alone(_));
        assert_eq!(fresh.encoding, (!is_alone).then_some(Encoding::MessagePack));

        host.expire_tag("t").await.unwrap();
        let stale = look().await.0.unwrap();
        assert!(stale.fresh_for.is_zero() && stale.stale_for > HOUR, "{stale:?}");
        host.invalidate_tag("t").await.unwrap();
        assert_eq!(look().await, (None, Some(false)));
        assert_eq!(origin.loads(), 1);
    }

    async fn it_takes_every_name_that_keys_lists(fleet: Fleet) {
        let host = fleet.host().child("eu");
        price(&host, &Origin::default(), 7).await;
        for key in ["f(7)", "user:{7}", "route:{a/7}", "a\n%", &"long".repeat(99)] {
            host.set(key, 1, &lasting()).await.unwrap();
        }
        let keys: Vec<String> = host.keys().try_collect().await.unwrap();
        assert_eq!(keys.len(), 6);
        for key in keys {
            assert!(entry(&host, &key).await.is_some(), "{key}");
            assert_eq!(entry(&fleet.host(), &key).await, None, "{key}");
        }
    }

    async fn invalidations_are_counted_and_other_writes_are_not(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::default());
        price::invalidate(&host, &origin, 7).await.unwrap();
        price::invalidate_all(&host).await.unwrap();
        host.invalidate_many(["a", "b"]).await.unwrap();
        host.invalidate_tag("t").await.unwrap();
        host.invalidate_all().await.unwrap();
        price::save_to_cache(1, &host, &origin, 7).await.unwrap();
        price::expire(&host, &origin, 7).await.unwrap();
        host.expire_all().await.unwrap();
        let counts = host.stats_by_function().into_values().map(|it| it.invalidations);
        assert_eq!((Vec::from_iter(counts), host.stats().invalidations), (vec![4, 2], 6));
    }
}

#[tokio::test]
async fn its_times_are_exact_with_a_backend_and_without() {
    #[cache_on_arguments(ttl = 60, jitter = 0, stale = 30)]
    async fn slow(_id: u64) -> u64 {
        CLOCK.advance(ms(250));
        1
    }
    static CLOCK: std::sync::LazyLock<dogpile::ManualClock> =
        std::sync::LazyLock::new(Default::default);

    let shared = MemoryBackend::with_config(MemoryConfig::new().clock(CLOCK.clone()));
    for config in [Config::new(), Config::new().backend(shared)] {
        let host = region(config.clock(CLOCK.clone()));
        let key = host.scope(async { (slow(7).await, slow::cache_key(7).unwrap()).1 }).await;
        let after = async |time| {
            CLOCK.advance(secs(time));
            let it = entry(&host, &key).await?;
            Some(([it.age, it.fresh_for, it.stale_for].map(|it| it.as_millis()), it.load_time))
        };
        assert_eq!(after(10).await, Some(([10_000, 50_000, 30_000], Some(ms(250)))));
        assert_eq!(after(60).await, Some(([70_000, 0, 20_000], Some(ms(250)))));
        assert_eq!(after(20).await, None);
        host.scope(slow::save_to_cache(2, 7)).await.unwrap();
        assert_eq!(after(1).await, Some(([1000, 59_000, 30_000], None)));
    }
}

#[tokio::test]
async fn it_finds_values_that_stay_in_the_process_whatever_their_keys() {
    #[cache_on_arguments(local)]
    async fn simple(_id: u8) {}
    #[cache_on_arguments(local, hash_key)]
    async fn hashed(_id: u8) {}
    #[cache_on_arguments(max_entries = 9)]
    async fn complex(_id: (f32, u8)) {}
    #[cache_on_arguments(local)]
    fn plain(_id: u8) {}

    let keys = |id| {
        let complex = complex::cache_key((0.5, id));
        [simple::cache_key(id), hashed::cache_key(id), plain::cache_key(id), complex]
    };
    for config in [Config::new(), Config::new().backend(MemoryBackend::new())] {
        let host = region(config);
        host.scope(async {
            tokio::join!(simple(1), hashed(1), complex((0.5, 1)));
            plain(1);
            for (id, key) in [1, 2].into_iter().flat_map(|id| keys(id).map(|it| (id, it.unwrap())))
            {
                let found = entry(&host, &key).await;
                assert_eq!(found.is_some(), id == 1, "{key}");
                assert!(key.contains("complex") || found.is_none_or(|it| it.encoding.is_none()));
            }
        })
        .await;
    }
}

#[tokio::test]
async fn it_names_the_encoding_and_measures_the_entry() {
    let host = Fleet::memory().host();
    host.with_format(Format::Json).set("text", "abc".to_owned(), &lasting()).await.unwrap();
    host.incr("count", 1, HOUR).await.unwrap();
    let (text, count) = (entry(&host, "text").await.unwrap(), entry(&host, "count").await.unwrap());
    assert_eq!(
        (text.encoding, text.size, text.load_time),
        (Some(Encoding::Json), 43 + 8 + 5, None)
    );
    assert_eq!((count.encoding, count.stale_for), (Some(Encoding::Counter), Duration::ZERO));
}

#[tokio::test]
async fn a_key_that_cannot_be_this_regions_is_an_error() {
    let host = Fleet::memory().host();
    for key in ["dogpile:{test2/k}", "dogpile:{test:f(7)", "dogpile:{test}:stamp"] {
        assert_eq!(host.inspect(key).await.unwrap_err().kind(), ErrorKind::Key, "{key}");
    }
}

#[tokio::test]
async fn a_backend_that_cannot_tell_of_leases_is_not_taken_to_have_none() {
    let (host, origin) = (Fleet::memory().deaf_host(), Origin::default());
    assert_eq!(host.inspect("k").await.unwrap().is_loading, None);
    let _pause = origin.pause();
    let _call = tokio::spawn(origin.call(&host));
    origin.began(1).await;
    assert_eq!(host.inspect("k").await.unwrap().is_loading, Some(true));
}
