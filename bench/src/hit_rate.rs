//! The local tier's hit rate beside an exact LRU of its size.

use std::time::Duration;

use dogpile::{Config, MemoryBackend, MemoryConfig, Region, cache_on_arguments};

use crate::origin::zipf;

const SIZE: usize = 1000;
const KEYS: u64 = 100_000;
const LEN: usize = 500_000;

#[cache_on_arguments(ttl = 3600)]
async fn read(key: u64) -> u64 {
    key
}

async fn dogpile(trace: &[u64]) -> u64 {
    let (region, backend) = (
        Region::new("trace"),
        MemoryBackend::with_config(MemoryConfig::new().max_entries(2 * LEN)),
    );
    region
        .configure(
            Config::new()
                .backend(backend)
                .local_max_entries(SIZE)
                .local_ttl(Duration::from_secs(3600)),
        )
        .unwrap();
    for &key in trace {
        region.scope(read(key)).await;
    }
    region.stats().local_hits
}

fn lru(trace: &[u64]) -> u64 {
    let mut cache = lru::LruCache::new(SIZE.try_into().unwrap());
    trace.iter().filter(|key| cache.put(**key, ()).is_some()).count() as u64
}

pub(crate) fn run() {
    let with_scans = zipf(KEYS, 1.0, LEN)
        .into_iter()
        .zip(0..)
        .map(|(key, at)| if at % 10_000 < 2000 { KEYS + at } else { key });
    let drifting =
        zipf(KEYS, 1.0, LEN).into_iter().zip(0..).map(|(key, at)| key + at / 5000 * KEYS);
    let traces = [
        ("Zipf 1.0", zipf(KEYS, 1.0, LEN)),
        ("Zipf 0.7", zipf(KEYS, 0.7, LEN)),
        ("Zipf 1.0, with a scan of 2,000 new keys in every 10,000 calls", with_scans.collect()),
        ("A loop over 1,200 keys", (0..1200).cycle().take(LEN).collect()),
        ("Zipf 1.0, with all keys replaced every 5,000 calls", drifting.collect()),
    ];
    let runtime = tokio::runtime::Runtime::new().unwrap();
    println!("| Trace | dogpile | LRU |\n|---|--:|--:|");
    for (name, trace) in traces {
        let [ours, lru] = [runtime.block_on(dogpile(&trace)), lru(&trace)]
            .map(|hits| 100.0 * hits as f64 / LEN as f64);
        println!("| {name} | {ours:.1}% | {lru:.1}% |");
    }
}
