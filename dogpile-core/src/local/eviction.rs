//! Keeps a tier within its bounds, and frees what is gone.

use super::frequency::ByFrequency;
use super::queued::{Queued, seconds};
use super::recency::ByRecency;
use super::table::{AnyTable, Pinned};
use crate::changes::Changes;
use crate::clock::Tick;
use crate::telemetry::Event;

/// A sweep frees this many at least, or a share of all, before it lets others have the lock.
const SWEEP_AT_LEAST: usize = 1024;

/// Which copy goes when the tier is full.
pub(super) enum Order {
    Frequency(ByFrequency),
    Recency(ByRecency),
}

pub(super) struct Queues {
    order: Order,
    pub(super) bytes: usize,
    max_entries: usize,
    max_bytes: usize,
}

impl Queues {
    pub(super) fn new(order: Order, max_entries: usize, max_bytes: usize) -> Self {
        Self { order, bytes: 0, max_entries, max_bytes }
    }

    pub(super) fn fits(&self, size: usize) -> bool {
        self.max_entries > 0 && size <= self.max_bytes
    }

    fn len(&self) -> usize {
        match &self.order {
            Order::Frequency(order) => order.len(),
            Order::Recency(order) => order.len(),
        }
    }

    pub(super) fn admit(&mut self, copy: Queued, fingerprint: u64, changes: &Changes) {
        match &mut self.order {
            Order::Frequency(order) => order.admit(copy, fingerprint),
            Order::Recency(order) => order.admit(copy, changes.now()),
        }
    }

    /// Evicts until `entries` more copies of `bytes` in all would be within the bounds.
    pub(super) fn make_room(
        &mut self,
        (entries, bytes): (usize, usize),
        tables: &mut Pinned<'_>,
        changes: &Changes,
    ) {
        // Hits can add uses as fast as they are spent, so the search needs an end.
        let mut patience = 4 * self.len();
        while self.len() + entries > self.max_entries || self.bytes + bytes > self.max_bytes {
            patience = patience.saturating_sub(1);
            let Self { order, bytes, .. } = self;
            let evict = |table: &dyn AnyTable, hash| {
                let (size, fingerprint) = table.remove(hash);
                table.meter().count(Event::Eviction);
                *bytes -= size;
                fingerprint
            };
            let found_one = match order {
                Order::Frequency(order) => order.spare_or_evict(patience > 0, tables, evict),
                Order::Recency(order) => order.spare_or_evict(patience > 0, tables, changes, evict),
            };
            if found_one.is_none() {
                return;
            }
        }
    }

    /// Removes copies that are gone. True if it stopped early.
    pub(super) fn sweep(&mut self, now: Tick, tables: &mut Pinned<'_>) -> bool {
        let (mut budget, second) = (SWEEP_AT_LEAST.max(self.len() / 16), seconds(now));
        let stays = |copy: &mut Queued| {
            if copy.gone_at > second || budget == 0 {
                return true;
            }
            let table = tables.pin(copy.table);
            // It may have been replaced since it was queued.
            let gone_at = table.gone_at(copy.hash);
            copy.gone_at = seconds(gone_at);
            if gone_at <= now {
                self.bytes -= table.remove(copy.hash).0;
                budget -= 1;
            }
            gone_at > now
        };
        match &mut self.order {
            Order::Frequency(order) => order.retain(stays),
            Order::Recency(order) => order.retain(stays),
        }
        tables.flush_all = true;
        budget == 0
    }
}
