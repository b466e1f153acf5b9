//! The local tier: decoded copies of entries, in one typed table per function, within one bound.

mod copy;
mod eviction;
mod key;
mod table;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use copy::{Details, LocalCopy};
use eviction::{Queued, Queues};
pub(crate) use key::LocalKey;
use parking_lot::Mutex;
use table::Pinned;
pub(crate) use table::{AnyTable, HasTable, Table};

use crate::clock::Tick;
use crate::codec::Cacheable;
use crate::telemetry::Meter;

/// How often copies that are gone should be freed.
pub(crate) const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Local(Mutex<State>);

struct State {
    queues: Queues,
    tables: Arc<[Arc<dyn HasTable>]>,
}

impl Local {
    pub(crate) fn new(max_entries: usize, max_bytes: usize) -> Self {
        Self(Mutex::new(State { queues: Queues::new(max_entries, max_bytes), tables: [].into() }))
    }

    /// Makes a table, inside whatever `owner` puts around it.
    pub(crate) fn add_table<T: Cacheable, O: HasTable>(
        &self,
        meter: Arc<Meter>,
        owner: impl FnOnce(Table<T>) -> O,
    ) -> Arc<O> {
        let tables = &mut self.0.lock().tables;
        let owner = Arc::new(owner(Table::new(meter, tables.len() as u32)));
        *tables = tables.iter().cloned().chain([owner.clone() as _]).collect();
        owner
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
    pub(crate) fn keep<T: Cacheable>(
        &self,
        table: &Table<T>,
        key: &LocalKey,
        copy: LocalCopy<T>,
        now: Tick,
    ) {
        let (size, mut copy) = (copy.details.size as usize, Some(copy));
        self.locked(|queues, pinned| {
            let Some(copy) = copy.take_if(|_| queues.fits(size)) else { return };
            pinned.pin(table.number);
            match table.with(key, |old| Some(old.pass_uses_to(&copy))) {
                Some(old_size) => queues.bytes -= old_size,
                None => {
                    queues.make_room(1, size, now, pinned);
                    let queued =
                        Queued::new(table.number, key.hash_value(), copy.details.life.gone_at);
                    queues.admit(queued, key.fingerprint());
                }
            }
            table.insert(key, copy);
            queues.bytes += size;
            queues.make_room(0, 0, now, pinned);
        });
    }

    /// Frees copies that are gone. True if there may be more.
    pub(crate) fn sweep(&self, now: Tick) -> bool {
        self.locked(|queues, pinned| queues.sweep(now, pinned))
    }

    pub(crate) fn clear(&self) {
        while self.sweep(Tick::NEVER) {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::changes::{Changes, Watches};
    use crate::clock::Clock;
    use crate::expiry::Life;
    use crate::telemetry::Telemetry;

    struct Owner(Table<Arc<()>>);

    impl HasTable for Owner {
        fn table(&self) -> &dyn AnyTable {
            &self.0
        }
    }

    fn at(secs: u64) -> Tick {
        Tick::PAST + Duration::from_secs(secs)
    }

    /// Keeps a clone of `value` under each key, gone at that many seconds.
    fn keep(local: &Local, keys: std::ops::Range<u64>, size: u32, value: &Arc<()>) {
        let changes = Changes::new(Clock::default(), Duration::ZERO);
        let owner = local.add_table(Telemetry::new("").meter(""), Owner);
        for key in keys {
            let (end, watch) = (at(key), changes.watch(&"".into()));
            let life = Life { halfway: end, fresh_until: end, gone_at: end, load_micros: 0 };
            let watches = Watches { key: watch, groups: [].into() };
            let details = Details { revision: Default::default(), size, life, watches };
            let copy = LocalCopy::new(value.clone(), details, end, changes.begin(), true);
            local.keep(&owner.0, &LocalKey::from(&[key][..]), copy, Tick::PAST);
        }
    }

    #[test]
    fn large_copies_are_freed_as_they_are_evicted_from_any_table() {
        let (local, value) = (Local::new(1000, 4 << 20), Arc::new(()));
        (0..10).for_each(|_| keep(&local, 1..8, 1 << 20, &value));
        assert_eq!(Arc::strong_count(&value) - 1, 4);
    }

    #[test]
    fn a_sweep_frees_just_what_is_gone() {
        let (local, value) = (Local::new(10_000, usize::MAX), Arc::new(()));
        keep(&local, 1..5001, 1, &value);
        while local.sweep(at(3000)) {}
        assert_eq!(Arc::strong_count(&value) - 1, 2000);
        local.clear();
        assert_eq!((Arc::strong_count(&value), local.0.lock().queues.bytes), (1, 0));
    }
}
