//! Keeps a tier within its bounds, and frees what is gone.

use foldhash::HashSet;

use super::frequency::ByFrequency;
use super::queued::{Queued, seconds};
use super::recency::ByRecency;
use super::table::{AnyTable, Pinned};
use crate::changes::Changes;
use crate::clock::Tick;
use crate::telemetry::Event;

/// A sweep frees this many at least, or a share of all, before it lets others have the lock.
const SWEEP_AT_LEAST: usize = 1024;

/// Which copy goes when the tier is full. It may also name some that have been removed.
pub(super) enum Order {
    Frequency(ByFrequency),
    Recency(ByRecency),
}

impl Order {
    fn len(&self) -> usize {
        match self {
            Self::Frequency(order) => order.len(),
            Self::Recency(order) => order.len(),
        }
    }

    fn retain(&mut self, stays: impl FnMut(&mut Queued) -> bool) {
        match self {
            Self::Frequency(order) => order.retain(stays),
            Self::Recency(order) => order.retain(stays),
        }
    }
}

/// What a tier holds, or may hold.
#[derive(Clone, Copy, Default)]
pub(super) struct Amount {
    pub(super) entries: usize,
    pub(super) bytes: usize,
}

impl Amount {
    /// Removes the copy, if it is there, and returns its key's fingerprint.
    fn take_out(&mut self, table: &dyn AnyTable, hash: u64) -> Option<u64> {
        let (size, fingerprint) = table.remove(hash)?;
        (self.entries, self.bytes) = (self.entries - 1, self.bytes - size);
        Some(fingerprint)
    }
}

pub(super) struct Queues {
    order: Order,
    pub(super) held: Amount,
}

impl Queues {
    pub(super) fn new(order: Order) -> Self {
        Self { order, held: Amount::default() }
    }

    pub(super) fn admit(&mut self, copy: Queued, fingerprint: u64, changes: &Changes) {
        self.held.entries += 1;
        match &mut self.order {
            Order::Frequency(order) => order.admit(copy, fingerprint),
            Order::Recency(order) => order.admit(copy, changes.now()),
        }
    }

    pub(super) fn evict_down_to(
        &mut self,
        most: Amount,
        tables: &mut Pinned<'_>,
        changes: &Changes,
    ) {
        let Self { order, held } = self;
        // Hits can add uses as fast as they are spent, so the search needs an end.
        let mut patience = 4 * order.len();
        while held.entries > most.entries || held.bytes > most.bytes {
            patience = patience.saturating_sub(1);
            let evict = |table: &dyn AnyTable, hash| {
                held.take_out(table, hash).inspect(|_| table.header().meter.count(Event::Eviction))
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

    /// Removes a copy out of turn. Its place in the order goes once there are many such.
    pub(super) fn remove(&mut self, table: u32, hash: u64, tables: &mut Pinned<'_>) {
        self.held.take_out(tables.pin(table), hash);
        if self.order.len() > 2 * self.held.entries + SWEEP_AT_LEAST {
            let mut seen = HashSet::default();
            self.order.retain(|copy| {
                tables.pin(copy.table).ask(copy.hash, |_| ()).is_some()
                    && seen.insert((copy.table, copy.hash))
            });
        }
    }

    /// Removes copies that are gone. True if it stopped early.
    pub(super) fn sweep(&mut self, now: Tick, tables: &mut Pinned<'_>) -> bool {
        let (mut budget, second) = (SWEEP_AT_LEAST.max(self.order.len() / 16), seconds(now));
        self.order.retain(|copy| {
            if copy.gone_at > second || budget == 0 {
                return true;
            }
            let table = tables.pin(copy.table);
            // It may have been replaced since it was queued.
            let gone_at = table.ask(copy.hash, |copy| copy.life.gone_at).unwrap_or(Tick::PAST);
            copy.gone_at = seconds(gone_at);
            if gone_at <= now {
                self.held.take_out(table, copy.hash);
                budget -= 1;
            }
            gone_at > now
        });
        tables.flush_all = true;
        budget == 0
    }
}
