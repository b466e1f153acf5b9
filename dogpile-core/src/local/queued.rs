//! How an eviction order names a copy.

use crate::clock::Tick;

/// Each copy has at least one.
#[derive(Clone, Copy)]
pub(super) struct Queued {
    pub(super) hash: u64,
    pub(super) table: u32,
    /// In whole seconds, so that a sweep need not look at copies that are far from gone.
    pub(super) gone_at: u32,
}

pub(super) fn seconds(tick: Tick) -> u32 {
    tick.since(Tick::PAST).as_secs().try_into().unwrap_or(u32::MAX)
}

impl Queued {
    pub(super) fn new(table: u32, hash: u64, gone_at: Tick) -> Self {
        Self { hash, table, gone_at: seconds(gone_at) }
    }
}
