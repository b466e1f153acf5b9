//! The local tier: decoded copies of entries, in one typed table per function, within one bound.

mod copy;
mod eviction;
mod frequency;
mod idle;
mod key;
mod label;
mod queued;
mod recency;
mod table;
mod value_cell;

use std::mem::needs_drop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use copy::{Extras, LocalCopy};
use eviction::{Amount, Order, Queues};
pub(crate) use idle::Idle;
pub(crate) use key::LocalKey;
pub(crate) use label::Label;
use parking_lot::Mutex;
pub(crate) use table::{AnyTable, Owner, Table};
use table::{Header, Pinned};
pub(crate) use value_cell::Lent;

use crate::changes::{Changes, Validity};
use crate::clock::Tick;
use crate::erased::{AnyValue, Cacheable};
use crate::key::Key;
use crate::options::Storage;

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
    fn next_header(&mut self, owner: Owner, needs_drop: bool) -> Header {
        let Storage { is_local, is_bounded, .. } = owner.storage;
        let headers = self.tables.iter().map(|table| table.header());
        let shared = headers
            .filter(|it| Arc::ptr_eq(&it.owner.meter, &owner.meter))
            .find_map(|it| it.bounded);
        let bounded =
            is_bounded.then(|| shared.unwrap_or_else(|| self.queues.add_bounded_function()));
        // A `local` value has no known size, and `max_entries` is a promise about values.
        let is_prompt = needs_drop && (is_local || is_bounded);
        let number = self.tables.len().try_into().expect("no program has 65,536 cached functions");
        Header::new(owner, number, bounded, is_prompt)
    }

    fn add(&mut self, table: Arc<dyn AnyTable>) {
        self.tables = self.tables.iter().cloned().chain([table]).collect();
    }
}

impl Local {
    pub(crate) fn new(entries: usize, bytes: usize) -> Self {
        Self::with(Order::Frequency(Default::default()), Amount { entries, bytes })
    }

    /// One that keeps what was used last.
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
    pub(crate) fn add_table<T: Cacheable>(&self, owner: Owner) -> Arc<Table<T>> {
        let mut state = self.state.lock();
        let table = Arc::new(Table::new(state.next_header(owner, needs_drop::<T>())));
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
        let released = std::mem::take(&mut state.queues.usage.released);
        drop(state);
        for value in released {
            // It may be another call's, and must not fail this one.
            let _ = catch_unwind(AssertUnwindSafe(|| drop(value)));
        }
        result
    }

    /// Puts a value in the place of the key's old one, if `commit` makes a copy of it. That is called
    /// under the tier's lock, and the copy must [fit](Self::fits).
    ///
    /// One that is outdated already is kept too, unless the old one is later: the change may be a
    /// late notice of this very entry, which the next read will show.
    pub(crate) fn keep(
        &self,
        changes: &Changes,
        (table, key): (&dyn AnyTable, &LocalKey),
        value: &AnyValue,
        max_entries: Option<usize>,
        commit: impl FnOnce() -> Option<LocalCopy>,
    ) {
        let (number, of_function) =
            (table.header().number, table.header().bounded.zip(max_entries));
        let is_superseded = |new: &LocalCopy| {
            new.validity(changes) == Validity::Changed
                && table.with(key, |old, _| Some(old.began() > new.began())) == Some(true)
        };
        // What is not kept is dropped after the lock.
        let mut value = Some(value.unshared());
        self.locked(|queues, pinned| {
            pinned.pin(number);
            let Some(mut copy) = commit().filter(|copy| !is_superseded(copy)) else { return };
            let Some(value) = value.take() else { return };
            let size = copy.size as usize;
            match table.with(key, |old, _| Some((old.pass_on_to(&mut copy), old.gone_at()))) {
                Some((old_size, old_end)) => {
                    queues.usage.total.bytes -= old_size;
                    if table.header().is_prompt && copy.gone_at() + SWEEP_INTERVAL < old_end {
                        // So that a sweep comes to it at its new and earlier end.
                        queues.place((table, key), &mut copy, pinned);
                    }
                }
                None => {
                    let Amount { entries, bytes } = self.max;
                    let rest = Amount {
                        entries: entries.saturating_sub(1),
                        bytes: bytes.saturating_sub(size),
                    };
                    let but_one =
                        of_function.map(|(function, most)| (function, most.saturating_sub(1)));
                    queues.evict_down_to(rest, but_one, pinned);
                    queues.place((table, key), &mut copy, pinned);
                    queues.usage.count_in(table);
                }
            }
            table.insert(key, copy, value, &mut queues.usage.released);
            queues.usage.total.bytes += size;

            queues.evict_down_to(self.max, of_function, pinned);
        });
    }

    /// This table and the others with its keys. Each commit that has been seen is in them by now.
    pub(crate) fn tables_with_same_name(&self, table: &dyn AnyTable) -> Vec<Arc<dyn AnyTable>> {
        let has_its_name =
            |it: &&Arc<dyn AnyTable>| it.header().owner.name == table.header().owner.name;
        self.state.lock().tables.iter().filter(has_its_name).cloned().collect()
    }

    pub(crate) fn has_table(&self, test: impl Fn(&Owner) -> bool) -> bool {
        self.state.lock().tables.iter().any(|table| test(&table.header().owner))
    }

    /// How many copies it has, and their bytes.
    pub(crate) fn amount(&self) -> [usize; 2] {
        let Amount { entries, bytes } = self.state.lock().queues.usage.total;
        [entries, bytes]
    }

    /// Shows each copy at least once, with its words and any key that it has.
    pub(crate) fn for_each(
        &self,
        mut visit: impl FnMut(&Owner, (&[u64], Option<&Key>), &LocalCopy),
    ) {
        let mut state = self.state.lock();
        let (all, tables) = (state.queues.all(), state.tables.clone());
        drop(state);
        for queued in all {
            let table = &tables[queued.table as usize];
            if let Some((key, copy)) = table.by_hash(queued.hash, &table.guard()) {
                visit(&table.header().owner, (key.words(), copy.key()), copy);
            }
        }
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
                queues.usage.take_out(table, key.hash_value());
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
    use crate::entry::Entry;
    use crate::expiry::Life;
    use crate::telemetry::Telemetry;

    #[test]
    fn a_sweep_frees_just_what_is_gone() {
        let (local, value) = (Local::new(10_000, usize::MAX), Arc::new(()));
        let meter = Telemetry::new("").meter("");
        let owner = Owner { meter, name: String::new(), storage: Storage::default() };
        let table = local.add_table::<Arc<()>>(owner);
        let changes = Changes::new(Default::default(), Duration::ZERO);
        let at = |secs| Tick::PAST + Duration::from_secs(secs);
        for key in 1..=5000 {
            let life = Life {
                no_refresh_before: at(0),
                fresh_until: at(0),
                gone_at: at(key),
                load_micros: 0,
                fresh: Default::default(),
            };
            let entry = Entry::parse([&b"\x01dp\0\x01"[..], &[0; 38]].concat().into()).unwrap();

            let copy = LocalCopy::new(
                Label::new(&entry, life, 0),
                Default::default(),
                (Arc::default(), changes.begin()),
                true,
            );
            local.keep(
                &changes,
                (&*table, &LocalKey::from(&[key][..])),
                &AnyValue::new(value.clone()),
                None,
                || Some(copy),
            );
        }
        local.sweep(at(3000));
        assert_eq!(
            (Arc::strong_count(&value) - 1, local.state.lock().queues.usage.total.bytes),
            (2000, 2000 * 43)
        );
    }
}
