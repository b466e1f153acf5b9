//! Resident memory, each figure from a new process. Linux only.

use std::time::{Duration, Instant};

use dogpile::{Config, MemoryBackend, cache_on_arguments};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::child::{Child, Task};
use crate::rounds::Figure;

/// Within the default bounds of 100,000.
const ENTRIES: u64 = 99_000;
/// A `u64` argument and a `u64` value.
const PAYLOAD: f64 = 16.0;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Work {
    Fill { keys: u64, place: Place },
    Wait { callers: u64 },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Place {
    MemoryBackend,
    MemoryBackendAndLocalTier,
    DefaultBackend,
}

static GATE: Semaphore = Semaphore::const_new(0);

#[cache_on_arguments(ttl = 3600)]
async fn entry(key: u64) -> u64 {
    key
}

#[cache_on_arguments]
async fn gated() {
    drop(GATE.acquire().await);
}

fn resident() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kib =
        status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next());
    kib.unwrap().parse::<f64>().unwrap() * 1024.0
}

/// The bytes that the work added, and the seconds that it took.
pub(crate) async fn measure(work: Work) -> (f64, f64) {
    let shared = Config::new().backend(MemoryBackend::new());
    let config = match work {
        Work::Fill { place: Place::MemoryBackend, .. } => shared.local_max_entries(0),
        Work::Fill { place: Place::MemoryBackendAndLocalTier, .. } => shared,
        Work::Fill { place: Place::DefaultBackend, .. } | Work::Wait { .. } => Config::new(),
    };
    dogpile::global().configure(config).unwrap();
    entry(u64::MAX).await;
    let (before, started) = (resident(), Instant::now());
    let after = match work {
        Work::Fill { keys, .. } => {
            for key in 0..keys {
                entry(key).await;
            }
            resident()
        }
        Work::Wait { callers } => {
            let calls: Vec<_> = (0..=callers).map(|_| tokio::spawn(gated())).collect();
            while dogpile::global().stats().waits < callers {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            let after = resident();
            GATE.add_permits(1);
            for call in calls {
                call.await.unwrap();
            }
            after
        }
    };
    (after - before, started.elapsed().as_secs_f64())
}

fn in_child(work: Work) -> (f64, f64) {
    let mut child = Child::start();
    child.send(&Task::Memory(work));
    child.receive()
}

pub(crate) fn run() {
    let per_entry = |place| in_child(Work::Fill { keys: ENTRIES, place }).0 / ENTRIES as f64;
    let places = [Place::MemoryBackend, Place::MemoryBackendAndLocalTier, Place::DefaultBackend];
    let rounds = [(); 3].map(|()| places.map(per_entry));
    println!("| Where a `u64` to `u64` entry is | Overhead, bytes |\n|---|--:|");
    for (place, bytes) in [
        ("The local tier, as on Redis", rounds.map(|[backend, both, _]| both - backend)),
        ("`MemoryBackend`", rounds.map(|[backend, ..]| backend)),
        ("A region without a backend", rounds.map(|[.., default]| default)),
    ] {
        println!("| {place} | {:.0} |", Figure::of(bytes.map(|bytes| bytes - PAYLOAD)));
    }

    println!("\n| Distinct keys, default bounds | MiB | µs per miss |\n|--:|--:|--:|");
    for keys in [300_000, 1_000_000, 10_000_000] {
        let (bytes, seconds) = in_child(Work::Fill { keys, place: Place::DefaultBackend });
        println!(
            "| {keys} | {:.1} | {:.1} |",
            bytes / f64::from(1 << 20),
            seconds * 1e6 / keys as f64
        );
    }

    println!("\n| Waiters on one key | Bytes each, task included | µs each |\n|--:|--:|--:|");
    for callers in [10_000, 100_000] {
        let rounds = [(); 5].map(|()| in_child(Work::Wait { callers }));
        let bytes = Figure::of(rounds.map(|(bytes, _)| bytes / callers as f64));
        println!(
            "| {callers} | {bytes:.0} | {} |",
            Figure::of(rounds.map(|(_, seconds)| seconds * 1e6 / callers as f64))
        );
    }
}
