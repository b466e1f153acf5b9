//! How the local tier learns of changes without knowing which copies they touch.
//!
//! Every key and group hashes to a counter, which goes up after each change. A copy remembers the
//! sum of its counters from *before* the read that confirmed it, and is doubted once that differs.
//! So a reply that arrives after an invalidation is doubted from the start, and a hash collision
//! costs only one more read.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::key::Key;

const COUNTERS: usize = 1 << 15;

pub(crate) type Slots = SmallVec<[u16; 8]>;

pub(crate) struct Marks {
    /// Goes up after any counter. While it stands still, no sum needs working out again.
    epoch: AtomicU32,
    counters: Box<[AtomicU32]>,
    hasher: RandomState,
    watched: Watched,
}

type Watched = Arc<Mutex<HashMap<Key, Watch>>>;

#[derive(Default)]
struct Watch {
    changes: u64,
    tripwires: usize,
}

/// Tells exactly whether any of some keys has changed. A load uses this, because there a
/// collision would cost more than a read.
pub(crate) struct Tripwire {
    watched: Watched,
    keys: SmallVec<[Key; 3]>,
    changes: u64,
}

impl Tripwire {
    pub(crate) fn is_tripped(&self) -> bool {
        let watched = self.watched.lock();
        self.keys.iter().filter_map(|key| watched.get(key)).map(|watch| watch.changes).sum::<u64>()
            != self.changes
    }
}

impl Drop for Tripwire {
    fn drop(&mut self) {
        let mut watched = self.watched.lock();
        for key in &self.keys {
            if let Some(watch) = watched.get_mut(key) {
                watch.tripwires -= 1;
                if watch.tripwires == 0 {
                    watched.remove(key);
                }
            }
        }
    }
}

impl Marks {
    pub(super) fn new() -> Self {
        let counters = std::iter::repeat_with(AtomicU32::default).take(COUNTERS).collect();
        Self {
            epoch: AtomicU32::new(0),
            counters,
            hasher: RandomState::default(),
            watched: Watched::default(),
        }
    }

    pub(crate) fn slot(&self, key: &str) -> u16 {
        (self.hasher.hash_one(key) as usize % COUNTERS) as u16
    }

    pub(crate) fn tripwire(&self, keys: &[Key]) -> Tripwire {
        let mut watched = self.watched.lock();
        let watch = |key: &Key| {
            let watch = watched.entry(key.clone()).or_default();
            watch.tripwires += 1;
            watch.changes
        };
        Tripwire {
            changes: keys.iter().map(watch).sum(),
            watched: self.watched.clone(),
            keys: keys.into(),
        }
    }

    pub(crate) fn bump(&self, key: &str) {
        // First, so that whoever sums the counters and then finds no wire tripped has the old sum.
        if let Some(watch) = self.watched.lock().get_mut(key) {
            watch.changes += 1;
        }
        self.counters[usize::from(self.slot(key))].fetch_add(1, SeqCst);
        self.new_epoch();
    }

    pub(super) fn new_epoch(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }

    #[inline]
    pub(super) fn epoch(&self) -> u32 {
        self.epoch.load(SeqCst)
    }

    #[inline]
    pub(crate) fn sum(&self, slots: &[u16]) -> u32 {
        slots
            .iter()
            .fold(0, |sum, slot| sum.wrapping_add(self.counters[usize::from(*slot)].load(SeqCst)))
    }
}
