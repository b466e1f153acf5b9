//! How an eviction order names a copy.

use crate::clock::Tick;

/// Each copy has one in each of its orders. It stays there for a while if the copy is removed.
#[derive(Clone, Copy)]
pub(super) struct Queued {
    pub(super) hash: u64,
    pub(super) table: u16,
    /// Tells it from the places of the key's earlier copies.
    pub(super) turn: u16,
    /// In whole seconds, so that a sweep need not look at copies that are far from gone.
    pub(super) gone_at: u32,
}

pub(super) fn seconds(tick: Tick) -> u32 {
    tick.since(Tick::PAST).as_secs().try_into().unwrap_or(u32::MAX)
}
