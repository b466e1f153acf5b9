//! Keeps a tier and its functions within their bounds, and frees what is gone.

use super::copy::LocalCopy;
use super::frequency::ByFrequency;
use super::key::LocalKey;
use super::queued::{Queued, seconds};
use super::recency::ByRecency;
use super::table::{AnyTable, Pinned};
use crate::clock::Tick;
use crate::erased::AnyValue;
use crate::telemetry::Event;

/// A sweep frees this many at least, or a share of all, before it lets others have the lock.
const SWEEP_AT_LEAST: usize = 1024;
/// How many places an order may waste, besides one for each copy.
const SPARE_PLACES: usize = 64;

/// Which copy goes when there is no room. It may also name some that have been removed.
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

    /// `copies` is how many it has, before this one.
    fn admit(
        &mut self,
        (copy, fingerprint): (Queued, u64),
        copies: usize,
        tables: &mut Pinned<'_>,
    ) {
        if self.len() > 2 * copies + SPARE_PLACES {
            self.retain(|copy| {
                let gone_at = tables.pin(copy.table).ask(*copy, LocalCopy::gone_at);
                copy.gone_at = gone_at.map_or(0, seconds);
                gone_at.is_some()
            });
        }
        match self {
            Self::Frequency(order) => order.admit(copy, fingerprint),
            Self::Recency(order) => order.admit(copy),
        }
    }

    fn evict_while(
        &mut self,
        is_too_much: impl Fn(&Usage) -> bool,
        usage: &mut Usage,
        tables: &mut Pinned<'_>,
    ) {
        // Hits can add uses as fast as they are spent, so the search needs an end.
        let mut patience = 4 * self.len();
        while is_too_much(usage) {
            patience = patience.saturating_sub(1);
            let evict = |table: &dyn AnyTable, hash| {
                usage
                    .take_out(table, hash)
                    .inspect(|_| table.header().owner.meter.count(Event::Eviction))
            };
            let found_one = match self {
                Self::Frequency(order) => order.spare_or_evict(patience > 0, tables, evict),
                Self::Recency(order) => order.spare_or_evict(patience > 0, tables, evict),
            };
            if found_one.is_none() {
                return;
            }
        }
    }
}

/// What a tier holds, or may hold.
#[derive(Clone, Copy, Default)]
pub(super) struct Amount {
    pub(super) entries: usize,
    pub(super) bytes: usize,
}

#[derive(Default)]
pub(super) struct Usage {
    pub(super) total: Amount,
    /// How many copies each bounded function has.
    by_function: Vec<usize>,
    /// Values to drop once the lock has been released.
    pub(super) released: Vec<AnyValue>,
}

impl Usage {
    pub(super) fn count_in(&mut self, table: &dyn AnyTable) {
        self.total.entries += 1;
        if let Some(function) = table.header().bounded {
            self.by_function[function] += 1;
        }
    }

    /// Removes the copy, if it is there, and returns its key's fingerprint.
    pub(super) fn take_out(&mut self, table: &dyn AnyTable, hash: u64) -> Option<u64> {
        let (size, fingerprint) = table.remove(hash, &mut self.released)?;
        self.total = Amount { entries: self.total.entries - 1, bytes: self.total.bytes - size };
        if let Some(function) = table.header().bounded {
            self.by_function[function] -= 1;
        }
        Some(fingerprint)
    }
}

/// A copy of a bounded function is in two orders: the tier's, and that function's own.
pub(super) struct Queues {
    order: Order,
    by_function: Vec<Order>,
    turn: u16,
    pub(super) usage: Usage,
}

impl Queues {
    pub(super) fn new(order: Order) -> Self {
        Self { order, by_function: Vec::new(), turn: 0, usage: Usage::default() }
    }

    /// Returns its number.
    pub(super) fn add_bounded_function(&mut self) -> usize {
        self.by_function.push(Order::Recency(ByRecency::default()));
        self.usage.by_function.push(0);
        self.by_function.len() - 1
    }

    /// Gives a copy a place at the end of each of its orders. One that it had no longer counts.
    pub(super) fn place(
        &mut self,
        (table, key): (&dyn AnyTable, &LocalKey),
        copy: &mut LocalCopy,
        tables: &mut Pinned<'_>,
    ) {
        self.turn = self.turn.wrapping_add(1);
        copy.turn = self.turn;
        let (hash, gone_at) = (key.hash_value(), seconds(copy.gone_at()));
        let place = (
            Queued { hash, table: table.header().number, turn: self.turn, gone_at },
            key.fingerprint(),
        );
        self.order.admit(place, self.usage.total.entries, tables);
        if let Some(function) = table.header().bounded {
            self.by_function[function].admit(place, self.usage.by_function[function], tables);
        }
    }

    /// `of_function` is a bounded function, and how many copies it may keep.
    pub(super) fn evict_down_to(
        &mut self,
        most: Amount,
        of_function: Option<(usize, usize)>,
        tables: &mut Pinned<'_>,
    ) {
        if let Some((function, most)) = of_function {
            let is_too_much = |usage: &Usage| usage.by_function[function] > most;
            self.by_function[function].evict_while(is_too_much, &mut self.usage, tables);
        }
        let is_too_much =
            |Usage { total, .. }: &Usage| total.entries > most.entries || total.bytes > most.bytes;
        self.order.evict_while(is_too_much, &mut self.usage, tables);
    }

    /// Each copy, and some that have been removed.
    pub(super) fn all(&mut self) -> Vec<Queued> {
        let mut all = Vec::with_capacity(self.order.len());
        self.order.retain(|copy| {
            all.push(*copy);
            true
        });
        all
    }

    /// Removes copies that are gone. True if it stopped early.
    pub(super) fn sweep(&mut self, now: Tick, tables: &mut Pinned<'_>) -> bool {
        let (mut budget, second) = (SWEEP_AT_LEAST.max(self.order.len() / 16), seconds(now));
        self.order.retain(|copy| {
            if copy.gone_at > second || budget == 0 {
                return true;
            }
            let table = tables.pin(copy.table);
            // It may have been used or replaced since it was queued.
            let Some(gone_at) = table.ask(*copy, LocalCopy::gone_at) else { return false };
            copy.gone_at = seconds(gone_at);
            if gone_at <= now {
                self.usage.take_out(table, copy.hash);
                budget -= 1;
            }
            gone_at > now
        });
        tables.flush_all = true;
        budget == 0
    }
}
