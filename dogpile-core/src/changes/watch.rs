//! The keys that copies and operations depend on, each with the moment of its last change.
//!
//! A key is known by a secret 64-bit hash, since its text would be a fifth of a copy's memory. Two
//! keys with one hash would cost each other a recheck, and no more.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use foldhash::quality::RandomState;
use parking_lot::Mutex;

use super::{GroupChange, Moment};

#[derive(Default)]
pub(super) struct Registry {
    keys: Mutex<HashMap<u64, Weak<Watched>>>,
    hasher: RandomState,
}

pub(super) struct Watched {
    pub(super) changed: AtomicU64,
    /// The last change that was more than an expiry.
    pub(super) removed: AtomicU64,
    /// The last change that copies must heed. That is any but a [fence](super::Changes::fence).
    pub(super) for_copies: AtomicU64,
    id: u64,
    registry: Arc<Registry>,
}

/// While it lasts, every change to its key is remembered.
#[derive(Clone)]
pub(crate) struct Watch(pub(super) Arc<Watched>);

impl Registry {
    pub(super) fn locked<R>(&self, work: impl FnOnce() -> R) -> R {
        let _keys = self.keys.lock();
        work()
    }

    /// Runs `work` with the registry locked, on the key's record if it is watched.
    pub(super) fn with<R>(&self, key: &str, work: impl FnOnce(Option<&Watched>) -> R) -> R {
        // Dropped after the lock, which it takes if it is the last.
        let watched;
        let (id, keys) = (self.hasher.hash_one(key), self.keys.lock());
        watched = keys.get(&id).and_then(Weak::upgrade);
        work(watched.as_deref())
    }

    pub(super) fn watch(self: &Arc<Self>, key: &str) -> Watch {
        let (id, mut keys) = (self.hasher.hash_one(key), self.keys.lock());
        let listed = keys.entry(id).or_default();
        Watch(listed.upgrade().unwrap_or_else(|| {
            let (changed, removed, for_copies) = Default::default();
            let new =
                Arc::new(Watched { changed, removed, for_copies, id, registry: self.clone() });
            *listed = Arc::downgrade(&new);
            new
        }))
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.keys.lock().len()
    }
}

impl Watched {
    pub(super) fn change(&self, changed: &AtomicU64, since: Moment) -> GroupChange {
        // In this order, since a removal is marked as one before it is marked as a change.
        match [changed, &self.removed].map(|it| it.load(SeqCst) > since.0) {
            [_, true] => GroupChange::Removal,
            [true, false] => GroupChange::Expiry,
            [false, false] => GroupChange::None,
        }
    }
}

impl Watch {
    /// For a copy of this key.
    pub(crate) fn change_since(&self, began: Moment) -> GroupChange {
        self.0.change(&self.0.for_copies, began)
    }
}

impl PartialEq for Watch {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Watch {}

impl Drop for Watched {
    fn drop(&mut self) {
        let mut keys = self.registry.keys.lock();
        // Someone may have begun to watch the key since.
        if keys.get(&self.id).is_some_and(|listed| listed.strong_count() == 0) {
            keys.remove(&self.id);
        }
    }
}
