//! The local tier: decoded copies of entries, in one typed table per function, within one bound.

mod copy;
mod eviction;
mod frequency;
mod key;
mod queued;
mod recency;
mod table;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use copy::{Label, LocalCopy};
use eviction::{Amount, Order, Queues};
pub(crate) use key::LocalKey;
use parking_lot::Mutex;
use queued::Queued;
pub(crate) use table::Table;
use table::{AnyTable, Pinned};

use crate::changes::{Changes, Validity};
use crate::clock::Tick;
use crate::codec::Cacheable;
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

    pub(crate) fn add_table<T: Cacheable>(&self, meter: Arc<Meter>) -> Arc<Table<T>> {
        let tables = &mut self.state.lock().tables;
        let table = Arc::new(Table::new(meter, tables.len() as u32));
        *tables = tables.iter().cloned().chain([table.clone() as _]).collect();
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
        change(&mut state.queues, &mut pinned)
    }

    /// Puts a copy that [fits](Self::fits) in the place of the key's old one.
    ///
    /// One that is outdated already is kept too, unless the old one is later: the change may be a
    /// late notice of this very entry, which the next read will show.
    pub(crate) fn keep<T: Cacheable>(
        &self,
        changes: &Changes,
        table: &Table<T>,
        key: &LocalKey,
        copy: LocalCopy<T>,
    ) {
        let (size, mut copy) = (copy.size as usize, Some(copy));
        let is_superseded = |new: &LocalCopy<T>| {
            let is_later =
                |old: &LocalCopy<T>| Some(old.observed.get().began > new.observed.get().began);
            new.validity(changes) == Validity::Changed && table.with(key, is_later) == Some(true)
        };
        self.locked(|queues, pinned| {
            pinned.pin(table.number);
            let Some(copy) = copy.take_if(|new| !is_superseded(new)) else {
                return;
            };
            match table.with(key, |old| Some(old.pass_uses_to(&copy))) {
                Some(old_size) => queues.held.bytes -= old_size,
                None => {
                    let Amount { entries, bytes } = self.max;
                    let rest = Amount {
                        entries: entries.saturating_sub(1),
                        bytes: bytes.saturating_sub(size),
                    };
                    queues.evict_down_to(rest, pinned, changes);
                    let queued = Queued::new(table.number, key.hash_value(), copy.life.gone_at);
                    queues.admit(queued, key.fingerprint(), changes);
                }
            }
            table.insert(key, copy);
            queues.held.bytes += size;
            queues.evict_down_to(self.max, pinned, changes);
        });
    }

    /// Frees the key's copy if it has changed.
    pub(crate) fn remove_changed<T: Cacheable>(
        &self,
        changes: &Changes,
        table: &Table<T>,
        key: &LocalKey,
    ) {
        self.locked(|queues, pinned| {
            pinned.pin(table.number);
            if table.with(key, |copy| Some(copy.validity(changes))) == Some(Validity::Changed) {
                queues.remove(table.number, key.hash_value(), pinned);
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
        let table = local.add_table(Telemetry::new("").meter(""));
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
                value.clone(),
                Label::new(&entry, life, 0),
                0.0,
                (watches, changes.begin()),
                true,
            );
            local.keep(&changes, &table, &LocalKey::from(&[key][..]), copy);
        }
        local.sweep(at(3000));
        assert_eq!(
            (Arc::strong_count(&value) - 1, local.state.lock().queues.held.bytes),
            (2000, 2000 * 43)
        );
    }
}
