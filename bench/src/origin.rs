//! What the cached functions load, and the keys that they are asked for.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};

#[repr(align(128))]
struct Count(AtomicU64);

/// Threads count apart, or the count would be what they contend for.
static LOADS: [Count; 16] = [const { Count(AtomicU64::new(0)) }; 16];

/// Counts a load, and passes its value on.
pub(crate) fn load<T>(value: T) -> T {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static OWN: usize = THREADS.fetch_add(1, Relaxed) % LOADS.len());
    OWN.with(|own| LOADS[*own].0.fetch_add(1, Relaxed));
    value
}

pub(crate) fn loads() -> u64 {
    LOADS.iter().map(|count| count.0.load(Relaxed)).sum()
}

/// 200 bytes.
pub(crate) fn page(key: u64) -> String {
    format!("{key:0200}")
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Person {
    id: u64,
    name: String,
    email: String,
    score: f64,
    roles: Vec<String>,
    settings: HashMap<String, String>,
}

/// 100 structs, about 13 kB when encoded.
pub(crate) fn people(key: u64) -> Vec<Person> {
    let person = |id| Person {
        id,
        name: format!("Person {id}"),
        email: format!("person{id}@example.com"),
        score: id as f64 / 8.0,
        roles: vec!["reader".into(), "editor".into()],
        settings: [("theme".into(), "dark".into()), ("language".into(), "en".into())].into(),
    };
    (key..key + 100).map(person).collect()
}

/// 256 KiB.
pub(crate) fn file(key: u64) -> Vec<u8> {
    let pattern: [u8; 256] = std::array::from_fn(|at| (key as usize + at) as u8);
    pattern.repeat(1024)
}

/// Key `k` is drawn with weight `1 / (k + 1)^skew`. A skew of 0 is uniform.
pub(crate) fn zipf(keys: u64, skew: f64, len: usize) -> Vec<u64> {
    let weights = WeightedIndex::new((1..=keys).map(|rank| (rank as f64).powf(-skew))).unwrap();
    weights.sample_iter(StdRng::seed_from_u64(keys)).take(len).map(|key| key as u64).collect()
}
