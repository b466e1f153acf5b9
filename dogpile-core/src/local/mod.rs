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
use eviction::{Order, Queues};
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

pub(crate) struct Local(Mutex<State>);

struct State {
    queues: Queues,
    tables: Arc<[Arc<dyn AnyTable>]>,
}

impl Local {
    pub(crate) fn new(max_entries: usize, max_bytes: usize) -> Self {
        Self::with(Queues::new(Order::Frequency(Default::default()), max_entries, max_bytes))
    }

    /// One that evicts as `MemoryBackend` does.
    pub(crate) fn by_recency(max_entries: usize, max_bytes: usize) -> Self {
        Self::with(Queues::new(Order::Recency(Default::default()), max_entries, max_bytes))
    }

    fn with(queues: Queues) -> Self {
        Self(Mutex::new(State { queues, tables: [].into() }))
    }

    pub(crate) fn add_table<T: Cacheable>(&self, meter: Arc<Meter>) -> Arc<Table<T>> {
        let tables = &mut self.0.lock().tables;
        let table = Arc::new(Table::new(meter, tables.len() as u32));
        *tables = tables.iter().cloned().chain([table.clone() as _]).collect();
        table
    }

    /// A value that `change` removes is dropped only after the lock has been released, since its
    /// `Drop` may call the cache.
    fn locked<R>(&self, change: impl FnOnce(&mut Queues, &mut Pinned<'_>) -> R) -> R {
        let tables;
        let mut pinned;
        let mut state = self.0.lock();
        tables = state.tables.clone();
        pinned = Pinned::new(&tables);
        change(&mut state.queues, &mut pinned)
    }

    /// Puts the copy in the place of the key's old one, unless it is too large for the tier.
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
            let Some(copy) = copy.take_if(|new| queues.fits(size) && !is_superseded(new)) else {
                return;
            };
            match table.with(key, |old| Some(old.pass_uses_to(&copy))) {
                Some(old_size) => queues.bytes -= old_size,
                None => {
                    queues.make_room((1, size), pinned, changes);
                    let queued = Queued::new(table.number, key.hash_value(), copy.life.gone_at);
                    queues.admit(queued, key.fingerprint(), changes);
                }
            }
            table.insert(key, copy);
            queues.bytes += size;
            queues.make_room((0, 0), pinned, changes);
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
            let life =
                Life { halfway: at(0), fresh_until: at(0), gone_at: at(key), load_micros: 0 };
            let entry = Entry::parse([&b"\x01dp\0\x01"[..], &[0; 38]].concat().into()).unwrap();
            let watches = Watches { key: changes.watch(&"".into()), groups: [].into() };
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
        assert_eq!((Arc::strong_count(&value) - 1, local.0.lock().queues.bytes), (2000, 2000 * 43));
    }
}
