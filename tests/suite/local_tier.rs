//! The local tier's bounds, and what it saves.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use dogpile::{BoxError, Codec, Config, MemoryBackend, MemoryConfig, Region, cache_on_arguments};

use crate::support::*;

async fn is_local(region: &Region, key: &str) -> bool {
    let before = region.stats().local_hits;
    region.get::<String>(key).await.unwrap();
    region.stats().local_hits > before
}

async fn load(region: &Region, key: &str, len: usize) {
    region.get_or_create(key, &lasting(), || async { "x".repeat(len) }).await;
}

#[derive(Clone)]
struct Counted(usize);

static DECODES: [AtomicU64; 4] = [const { AtomicU64::new(0) }; 4];

impl Codec<Counted> for Counted {
    fn encode(value: &Counted) -> Result<Vec<u8>, BoxError> {
        Ok(vec![value.0 as u8])
    }

    fn decode(bytes: &[u8]) -> Result<Counted, BoxError> {
        DECODES[usize::from(bytes[0])].fetch_add(1, SeqCst);
        Ok(Counted(bytes[0].into()))
    }
}

#[cache_on_arguments(codec = Counted)]
async fn counted(counter: usize) -> Counted {
    Counted(counter)
}

on_shared_backends! {
    async fn an_unchanged_entry_is_not_decoded_twice(fleet: Fleet) {
        static RUNS: AtomicU64 = AtomicU64::new(0);
        let counter = RUNS.fetch_add(1, SeqCst) as usize;
        let (a, b) = (fleet.host(), fleet.strict_host());
        a.scope(counted(counter)).await;
        let before = DECODES[counter].load(SeqCst);
        for _ in 0..10 {
            b.scope(counted(counter)).await;
        }
        assert_eq!((DECODES[counter].load(SeqCst) - before, b.stats().backend_hits), (1, 10));
    }
}

#[tokio::test]
async fn a_copy_is_trusted_for_local_ttl_and_never_outlives_its_entry() {
    let (region, clock) = on_manual_clock(Config::new().local_ttl(secs(10)));
    region
        .get_or_create("k", &lasting().ttl(secs(15)).jitter(0.0).stale(ms(0)), || async {
            String::new()
        })
        .await;
    for (wait, local) in [(9, true), (1, false), (4, true), (1, false)] {
        clock.advance(secs(wait));
        assert_eq!(is_local(&region, "k").await, local);
    }
    assert_eq!(region.stats().misses, 2);
}

#[tokio::test]
async fn a_scan_does_not_flush_the_hot_keys() {
    let region = region(Config::new().local_ttl(HOUR).local_max_entries(100));
    for key in (0..100).map(|n| format!("hot {}", n % 50)).chain((0..1000).map(|n| n.to_string())) {
        load(&region, &key, 1).await;
    }
    assert_eq!(region.stats().evictions, 950);
    let mut kept = 0;
    for n in 0..50 {
        // A key that had been evicted would now evict another.
        let key = format!("hot {n}");
        let evictions = region.stats().evictions;
        is_local(&region, &key).await;
        kept += u32::from(region.stats().evictions == evictions);
    }
    assert_eq!(kept, 50);
}

#[tokio::test]
async fn the_tier_is_bounded_by_bytes() {
    let region = region(Config::new().local_ttl(HOUR).local_max_bytes(10_000));
    for n in 0..20 {
        load(&region, &n.to_string(), 2000).await;
    }
    load(&region, "larger than the tier", 20_000).await;
    assert_eq!(region.stats().evictions, 16);
    assert!(is_local(&region, "19").await && !is_local(&region, "larger than the tier").await);
    assert_eq!(region.stats().loads, 21);
}

#[tokio::test]
async fn the_memory_backend_evicts_what_was_least_used() {
    let backend = MemoryBackend::with_config(MemoryConfig::new().max_entries(50));
    let region = region(Config::new().local_max_entries(0).backend(backend.clone()));
    for n in 0..500 {
        load(&region, "hot", 1).await;
        load(&region, &n.to_string(), 1).await;
    }
    assert_eq!((backend.len(), region.stats().loads), (50, 501));
}

#[cfg(feature = "conformance")]
#[tokio::test]
async fn the_memory_backend_conforms() {
    dogpile::backend::conformance::run(MemoryBackend::new()).await;
    dogpile::backend::conformance::run_notices(MemoryBackend::new()).await;
}
