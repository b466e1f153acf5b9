//! `local`, `idle`, `max_entries`, and functions that are not async.

mod drops;
mod fleet;
mod idle;
mod max_entries;
mod plain;
mod threads;

use std::sync::Arc;

use dogpile::{Config, ManualClock, MemoryBackend, MemoryConfig, Region};

use crate::support::*;

/// No serde type. It is alive for as long as it holds its count.
#[derive(Clone)]
struct Handle(u64, #[expect(dead_code)] Arc<()>);

impl Handle {
    fn new(value: u64) -> Self {
        Self(value, Arc::default())
    }
}

/// A region on the default backend, where these values have no entries, and one where they do.
fn with_and_without_entries() -> [(Region, ManualClock); 2] {
    let clock = ManualClock::new();
    let backend = MemoryBackend::with_config(MemoryConfig::new().clock(clock.clone()));
    let shared = region(Config::new().backend(backend).clock(clock.clone()));
    [on_manual_clock(Config::new()), (shared, clock)]
}
