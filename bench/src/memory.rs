//! Resident memory, each figure from a new process. Linux only.

use std::time::{Duration, Instant};

use dogpile::{Config, cache_on_arguments};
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
    Fill { keys: u64, local_tier: bool },
    Wait { callers: u64 },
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
    if let Work::Fill { local_tier: false, .. } = work {
        dogpile::global().configure(Config::new().local_max_entries(0)).unwrap();
    }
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
    let per_entry =
        |local_tier| in_child(Work::Fill { keys: ENTRIES, local_tier }).0 / ENTRIES as f64;
    let rounds = [(); 3].map(|()| (per_entry(false), per_entry(true)));
    println!("| Where a `u64` to `u64` entry is | Overhead, bytes |\n|---|--:|");
    println!(
        "| The local tier, as on Redis | {:.0} |",
        Figure::of(rounds.map(|(backend, both)| both - backend - PAYLOAD))
    );
    println!(
        "| `MemoryBackend` | {:.0} |",
        Figure::of(rounds.map(|(backend, _)| backend - PAYLOAD))
    );
    println!(
        "| Both, as without Redis | {:.0} |",
        Figure::of(rounds.map(|(_, both)| both - PAYLOAD))
    );

    println!("\n| Distinct keys, default bounds | MiB | µs per miss |\n|--:|--:|--:|");
    for keys in [300_000, 1_000_000, 10_000_000] {
        let (bytes, seconds) = in_child(Work::Fill { keys, local_tier: true });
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
