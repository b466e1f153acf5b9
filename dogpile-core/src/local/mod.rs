//! The local tier: decoded copies of entries, in one typed table per function, within one bound.

mod copy;
mod eviction;
mod frequency;
mod idle;
mod key;
mod queued;
mod recency;
mod slot;
mod table;

use std::mem::needs_drop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use copy::{Label, LocalCopy};
use eviction::{Amount, Order, Queues};
pub(crate) use idle::Idle;
pub(crate) use key::LocalKey;
use parking_lot::Mutex;
use queued::Queued;
pub(crate) use slot::Lent;
pub(crate) use table::{AnyTable, Table};
use table::{Header, Pinned};

use crate::changes::{Changes, Validity};
use crate::clock::Tick;
use crate::erased::{AnyValue, Cacheable};
use crate::options::Keeping;
use crate::telemetry::Meter;

/// How often copies that are gone should be freed.
pub(crate) const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Local {
    state: Mutex<State>,
    max: Amount,
}

struct State {
    queues: Queues,
    tables: Arc<[Arc<dyn AnyTable>]>,
}

impl State {
    fn next_header(&mut self, meter: Arc<Meter>, keeping: Keeping, needs_drop: bool) -> Header {
        let Keeping { is_local, is_bounded, .. } = keeping;
        let headers = self.tables.iter().map(|table| table.header());
        let shared = headers.filter(|it| Arc::ptr_eq(&it.meter, &meter)).find_map(|it| it.bounded);
        let bounded =
            is_bounded.then(|| shared.unwrap_or_else(|| self.queues.add_bounded_function()));
        // A `local` value has no known size, and `max_entries` is a promise about values.
        let is_prompt = needs_drop && (is_local || is_bounded);
        Header::new(meter, self.tables.len() as u32, bounded, is_prompt)
    }

    fn add(&mut self, table: Arc<dyn AnyTable>) {
        self.tables = self.tables.iter().cloned().chain([table]).collect();
    }
}

impl Local {
    pub(crate) fn new(entries: usize, bytes: usize) -> Self {
        Self::with(Order::Frequency(Default::default()), Amount { entries, bytes })
    }

    /// One that evicts as `MemoryBackend` does.
    pub(crate) fn by_recency(entries: usize, bytes: usize) -> Self {
        Self::with(Order::Recency(Default::default()), Amount { entries, bytes })
    }

    fn with(order: Order, max: Amount) -> Self {
        Self { state: Mutex::new(State { queues: Queues::new(order), tables: [].into() }), max }
    }

    pub(crate) fn fits(&self, size: u32) -> bool {
        self.max.entries > 0 && size as usize <= self.max.bytes
    }

    /// Bounded tables with one meter are one function's, and share its bound.
    pub(crate) fn add_table<T: Cacheable>(
        &self,
        meter: Arc<Meter>,
        keeping: Keeping,
    ) -> Arc<Table<T>> {
        let mut state = self.state.lock();
        let table = Arc::new(Table::new(state.next_header(meter, keeping, needs_drop::<T>())));
        state.add(table.clone());
        table
    }

    /// A value that `change` removes is dropped only after the lock has been released, since its
    /// `Drop` may call the cache.
    fn locked<R>(&self, change: impl FnOnce(&mut Queues, &mut Pinned<'_>) -> R) -> R {
        let tables;
        let mut pinned;
        let mut state = self.state.lock();
        tables = state.tables.clone();
        pinned = Pinned::new(&tables);
        let result = change(&mut state.queues, &mut pinned);
        let released = std::mem::take(&mut state.queues.held.released);
        drop(state);
        for value in released {
            // It may be another call's, and must not fail this one.
            let _ = catch_unwind(AssertUnwindSafe(|| drop(value)));
        }
        result
    }

    /// Puts a copy that [fits](Self::fits) in the place of the key's old one, if `commit` agrees.
    ///
    /// One that is outdated already is kept too, unless the old one is later: the change may be a
    /// late notice of this very entry, which the next read will show.
    pub(crate) fn keep(
        &self,
        changes: &Changes,
        (table, key): (&dyn AnyTable, &LocalKey),
        (copy, value): (LocalCopy, &AnyValue),
        max_entries: Option<usize>,
        commit: impl FnOnce(&LocalCopy) -> bool,
    ) {
        let (number, size) = (table.header().number, copy.size as usize);
        let of_function = table.header().bounded.zip(max_entries);
        let is_superseded = |new: &LocalCopy| {
            let is_later = |old: &LocalCopy| old.observed.get().began > new.observed.get().began;
            new.validity(changes) == Validity::Changed
                && table.with(key, |old, _| Some(is_later(old))) == Some(true)
        };
        let mut new = Some((copy, value.unshared()));
        self.locked(|queues, pinned| {
            pinned.pin(number);
            let Some((copy, value)) = new.take_if(|(copy, _)| commit(copy) && !is_superseded(copy))
            else {
                return;
            };
            let queued = (Queued::new(number, key.hash_value(), copy.gone_at()), key.fingerprint());
            let mut ends_earlier = false;
            match table.with(key, |old, _| Some((old.pass_uses_to(&copy), old.gone_at()))) {
                Some((old_size, old_end)) => {
                    queues.held.total.bytes -= old_size;
                    ends_earlier = copy.gone_at() + SWEEP_INTERVAL < old_end;
                }
                None => {
                    let Amount { entries, bytes } = self.max;
                    let rest = Amount {
                        entries: entries.saturating_sub(1),
                        bytes: bytes.saturating_sub(size),
                    };
                    let but_one =
                        of_function.map(|(function, most)| (function, most.saturating_sub(1)));
                    queues.evict_down_to(rest, but_one, pinned, changes);
                    queues.admit(queued, pinned, changes);
                }
            }
            table.insert(key, copy, value, &mut queues.held.released);
            queues.held.total.bytes += size;
            if ends_earlier && table.header().is_prompt {
                queues.admit_again(queued, pinned, changes);
            }
            queues.evict_down_to(self.max, of_function, pinned, changes);
        });
    }

    /// Afterwards each copy whose commit has been seen is in its table.
    pub(crate) fn wait_for_commits(&self) {
        drop(self.state.lock());
    }

    /// Frees the key's copy if it passes the test.
    pub(crate) fn remove_if(
        &self,
        (table, key): (&dyn AnyTable, &LocalKey),
        test: impl FnOnce(&LocalCopy) -> bool,
    ) {
        self.locked(|queues, pinned| {
            pinned.pin(table.header().number);
            if table.with(key, |copy, _| Some(test(copy))) == Some(true) {
                queues.held.take_out(table, key.hash_value());
            }
        });
    }

    /// Frees the copies that are gone by then.
    pub(crate) fn sweep(&self, now: Tick) {
        while self.locked(|queues, pinned| queues.sweep(now, pinned)) {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::changes::Watches;
    use crate::entry::Entry;
    use crate::expiry::Life;
    use crate::telemetry::Telemetry;

    #[test]
    fn a_sweep_frees_just_what_is_gone() {
        let (local, value) = (Local::new(10_000, usize::MAX), Arc::new(()));
        let table = local.add_table::<Arc<()>>(Telemetry::new("").meter(""), Keeping::default());
        let changes = Changes::new(Default::default(), Duration::ZERO);
        let at = |secs| Tick::PAST + Duration::from_secs(secs);
        for key in 1..=5000 {
            let life = Life {
                no_refresh_before: at(0),
                fresh_until: at(0),
                gone_at: at(key),
                load_micros: 0,
            };
            let entry = Entry::parse([&b"\x01dp\0\x01"[..], &[0; 38]].concat().into()).unwrap();
            let watches = Watches { key: changes.watch(&"".into()), groups: Arc::default() };
            let copy = LocalCopy::new(
                Label::new(&entry, life, 0),
                (0.0, None),
                (watches, changes.begin()),
                true,
            );
            local.keep(
                &changes,
                (&*table, &LocalKey::from(&[key][..])),
                (copy, &AnyValue::new(value.clone())),
                None,
                |_| true,
            );
        }
        local.sweep(at(3000));
        assert_eq!(
            (Arc::strong_count(&value) - 1, local.state.lock().queues.held.total.bytes),
            (2000, 2000 * 43)
        );
    }
}
