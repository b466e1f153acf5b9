//! What the cached functions load, and the keys that they are asked for.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;

static LOADS: AtomicU64 = AtomicU64::new(0);

/// Counts a load, and passes its value on.
pub(crate) fn load<T>(value: T) -> T {
    LOADS.fetch_add(1, Relaxed);
    value
}

pub(crate) fn loads() -> u64 {
    LOADS.load(Relaxed)
}

/// 200 bytes.
pub(crate) fn page(key: u64) -> String {
    format!("{key:0200}")
}

/// Key `k` is drawn with weight `1 / (k + 1)^skew`. A skew of 0 is uniform.
pub(crate) fn zipf(keys: u64, skew: f64, len: usize) -> Vec<u64> {
    let weights = WeightedIndex::new((1..=keys).map(|rank| (rank as f64).powf(-skew))).unwrap();
    weights.sample_iter(StdRng::seed_from_u64(keys)).take(len).map(|key| key as u64).collect()
}
