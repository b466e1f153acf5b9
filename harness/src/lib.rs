//! Real servers, a faulty network and child processes, for dogpile's tests and benchmark.
//!
//! Everything listens on loopback, and ends when its handle is dropped. Anything that goes wrong,
//! a missing `redis-server` included, is a panic.

mod certs;
mod gateway;
mod memcached;
mod process;
mod proxy;
mod resp;
mod server;
mod topologies;

use std::time::{Duration, Instant};

pub use certs::Certs;
pub use gateway::{Gateway, Service};
pub use memcached::Memcached;
pub use process::{Process, Signal};
pub use proxy::{Proxy, Traffic};
pub use resp::Reply;
pub use server::{Redis, free_port};
pub use topologies::{Cluster, Sentinels};

/// How long anything that should happen is waited for.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Blocks until `holds` does.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Waits until `holds` does.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(3)).await;
    }
}

/// The value that this share of the sorted samples do not exceed.
pub fn quantile<T: Copy + PartialOrd>(samples: &mut [T], share: f64) -> T {
    samples.sort_by(|a, b| a.partial_cmp(b).expect("samples are ordered"));
    samples[((samples.len() - 1) as f64 * share).round() as usize]
}
