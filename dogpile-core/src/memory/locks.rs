//! Lock records in memory. They are never evicted, since there is at most one per running load.

use foldhash::HashMap;

use crate::backend::{Key, LockRecord};
use crate::clock::Tick;

#[derive(Default)]
pub(super) struct Locks {
    records: HashMap<Key, LockRecord>,
    sweep_at_len: usize,
}

impl Locks {
    pub(super) fn with<R>(
        &mut self,
        key: &Key,
        now: Tick,
        change: impl FnOnce(&mut LockRecord) -> R,
    ) -> R {
        if self.records.len() >= self.sweep_at_len {
            self.sweep(now);
        }
        let record = self.records.entry(key.clone()).or_default();
        let result = change(record);
        if !record.is_live(now) {
            self.destroy(key);
        }
        result
    }

    pub(super) fn sweep(&mut self, now: Tick) {
        self.records.retain(|_, record| record.is_live(now));
        self.sweep_at_len = 2 * self.records.len() + 64;
    }

    pub(super) fn destroy(&mut self, key: &Key) {
        self.records.remove(key);
    }
}
