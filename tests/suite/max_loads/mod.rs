//! `max_loads`.

mod fleet;
mod queue;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use dogpile::{Options, Region};

use crate::support::*;

fn limited(loads: usize) -> Options {
    lasting().max_loads(loads)
}

/// Counts the loads that are running.
#[derive(Default)]
struct Gauge {
    now: AtomicU64,
    peak: AtomicU64,
    total: AtomicU64,
}

impl Gauge {
    async fn load(&self) {
        self.peak.fetch_max(self.now.fetch_add(1, SeqCst) + 1, SeqCst);
        self.total.fetch_add(1, SeqCst);
        tokio::time::sleep(ms(3)).await;
        self.now.fetch_sub(1, SeqCst);
    }

    fn call(
        self: &Arc<Self>,
        host: &Region,
        key: usize,
        loads: usize,
    ) -> impl Future<Output = ()> + use<> {
        let (this, host) = (self.clone(), host.clone());
        async move { host.get_or_create(key.to_string(), &limited(loads), || this.load()).await }
    }

    fn peak_and_total(&self) -> (u64, u64) {
        (self.peak.load(SeqCst), self.total.load(SeqCst))
    }
}
