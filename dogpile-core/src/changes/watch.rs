//! The keys that copies and operations depend on, each with the moment of its last change.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::Mutex;

use crate::key::Key;

#[derive(Default)]
pub(super) struct Registry {
    keys: Mutex<HashTable<Arc<Watched>>>,
    hasher: RandomState,
}

pub(super) struct Watched {
    pub(super) changed: AtomicU64,
    watches: AtomicU32,
    key: Key,
    registry: Arc<Registry>,
}

/// While it lasts, every change to its key is remembered.
pub(crate) struct Watch(pub(super) Arc<Watched>);

impl Registry {
    pub(super) fn locked<R>(&self, work: impl FnOnce() -> R) -> R {
        let _keys = self.keys.lock();
        work()
    }

    /// Runs `work` with the registry locked, on the key's record if it is watched.
    pub(super) fn with<R>(&self, key: &str, work: impl FnOnce(Option<&Arc<Watched>>) -> R) -> R {
        let hash = self.hasher.hash_one(key);
        work(self.keys.lock().find(hash, |watched| watched.key.as_str() == key))
    }

    pub(super) fn watch(self: &Arc<Self>, key: &Key) -> Watch {
        let (hash, mut keys) = (self.hasher.hash_one(key), self.keys.lock());
        let entry = keys.entry(hash, |it| it.key == *key, |it| self.hasher.hash_one(&it.key));
        let entry = entry.or_insert_with(|| {
            let (changed, watches) = Default::default();
            Arc::new(Watched { changed, watches, key: key.clone(), registry: self.clone() })
        });
        Watch::new(entry.get())
    }
}

impl Watch {
    fn new(watched: &Arc<Watched>) -> Self {
        watched.watches.fetch_add(1, SeqCst);
        Self(watched.clone())
    }

    pub(crate) fn key(&self) -> &Key {
        &self.0.key
    }
}

impl Clone for Watch {
    fn clone(&self) -> Self {
        Self::new(&self.0)
    }
}

impl PartialEq for Watch {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Watched { watches, key, registry, .. } = &*self.0;
        if watches.fetch_sub(1, SeqCst) > 1 {
            return;
        }
        let (hash, mut keys) = (registry.hasher.hash_one(key), registry.keys.lock());
        // Someone may have begun to watch it since.
        let is_unwatched = |it: &_| Arc::ptr_eq(it, &self.0) && watches.load(SeqCst) == 0;
        if let Ok(entry) = keys.find_entry(hash, is_unwatched) {
            entry.remove();
        }
    }
}
