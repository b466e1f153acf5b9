//! One function's copies. Reading takes no lock.
//!
//! A copy that is removed is dropped later: when the thread that removed it flushes, and every
//! guard from before that has ended.

use std::cell::Cell;
use std::hash::BuildHasherDefault;
use std::sync::Arc;

use papaya::{Guard, HashMap, LocalGuard, ResizeMode};
use smallvec::SmallVec;
use thread_local::ThreadLocal;

use super::copy::LocalCopy;
use super::key::{AlreadyHashed, ByHash, ByWords, LocalKey};
use crate::changes::{Changes, Moment};
use crate::clock::Tick;
use crate::codec::Cacheable;
use crate::entry::Revision;
use crate::telemetry::Meter;

/// A flush interrupts every core, so a thread waits until it has removed this many bytes.
const FLUSH_AFTER: usize = 16 << 10;

pub(crate) struct Table<T> {
    copies: HashMap<LocalKey, LocalCopy<T>, BuildHasherDefault<AlreadyHashed>>,
    pub(crate) meter: Arc<Meter>,
    pub(super) number: u32,
    unflushed: ThreadLocal<Cell<usize>>,
}

impl<T: Cacheable> Table<T> {
    pub(super) fn new(meter: Arc<Meter>, number: u32) -> Self {
        // An incremental resize keeps what is removed meanwhile until later writes have finished it.
        let copies =
            HashMap::builder().hasher(Default::default()).resize_mode(ResizeMode::Blocking).build();
        Self { copies, meter, number, unflushed: ThreadLocal::new() }
    }

    /// The whole of a local hit. Anything in doubt is left to the flow.
    #[inline(always)]
    pub(crate) fn hit(
        &self,
        changes: &Changes,
        words: &[u64],
        is_allowed: impl FnOnce(&Revision) -> bool,
    ) -> Option<T> {
        let (key, guard) = (ByWords::new(words), self.copies.guard());
        let copy = self.copies.get(&key, &guard)?;
        if !(copy.is_a_hit(changes) && is_allowed(&copy.revision)) {
            return None;
        }
        copy.touch();
        self.meter.local_hit();
        Some(copy.value.clone())
    }

    pub(crate) fn with<R>(
        &self,
        key: &LocalKey,
        read: impl FnOnce(&LocalCopy<T>) -> Option<R>,
    ) -> Option<R> {
        self.copies.get(key, &self.copies.guard()).and_then(read)
    }

    pub(super) fn insert(&self, key: &LocalKey, copy: LocalCopy<T>) {
        if let Some(old) = self.copies.pin().insert(key.clone(), copy) {
            self.note_removed(old.size as usize);
        }
    }

    fn note_removed(&self, bytes: usize) {
        self.unflushed.get_or_default().update(|before| before.saturating_add(bytes));
    }
}

/// A table, whatever its value type. Copies are named by their key's hash.
pub(super) trait AnyTable: Send + Sync {
    /// Takes one use from the copy, or all. False if it had none.
    fn spend(&self, hash: u64, all: bool) -> bool;

    fn last_use(&self, hash: u64, changes: &Changes) -> Option<Moment>;

    fn gone_at(&self, hash: u64) -> Option<Tick>;

    /// Returns the copy's size and its key's fingerprint.
    fn remove(&self, hash: u64) -> Option<(usize, u64)>;

    fn meter(&self) -> &Meter;

    fn guard(&self) -> LocalGuard<'_>;

    /// How many bytes this thread has removed and not flushed.
    fn unflushed(&self) -> &Cell<usize>;
}

impl<T: Cacheable> AnyTable for Table<T> {
    fn spend(&self, hash: u64, all: bool) -> bool {
        self.copies.pin().get(&ByHash(hash)).is_some_and(|copy| copy.spend(all))
    }

    fn last_use(&self, hash: u64, changes: &Changes) -> Option<Moment> {
        self.copies.pin().get(&ByHash(hash)).map(|copy| copy.last_use(changes))
    }

    fn gone_at(&self, hash: u64) -> Option<Tick> {
        self.copies.pin().get(&ByHash(hash)).map(|copy| copy.life.gone_at)
    }

    fn remove(&self, hash: u64) -> Option<(usize, u64)> {
        let copies = self.copies.pin();
        let (key, copy) = copies.remove_entry(&ByHash(hash))?;
        self.note_removed(copy.size as usize);
        Some((copy.size as usize, key.fingerprint()))
    }

    fn meter(&self) -> &Meter {
        &self.meter
    }

    fn guard(&self) -> LocalGuard<'_> {
        self.copies.guard()
    }

    fn unflushed(&self) -> &Cell<usize> {
        self.unflushed.get_or_default()
    }
}

/// Holds a guard on each table that is used through it, so that no copy is dropped before it is.
pub(super) struct Pinned<'a> {
    tables: &'a [Arc<dyn AnyTable>],
    guards: SmallVec<[(u32, LocalGuard<'a>); 2]>,
    /// Flush however little was removed.
    pub(super) flush_all: bool,
}

impl<'a> Pinned<'a> {
    pub(super) fn new(tables: &'a [Arc<dyn AnyTable>]) -> Self {
        Self { tables, guards: SmallVec::new(), flush_all: false }
    }

    pub(super) fn pin(&mut self, number: u32) -> &'a dyn AnyTable {
        let table = &*self.tables[number as usize];
        if self.guards.iter().all(|(pinned, _)| *pinned != number) {
            self.guards.push((number, table.guard()));
        }
        table
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        for (number, guard) in &self.guards {
            let unflushed = self.tables[*number as usize].unflushed();
            if unflushed.get() > if self.flush_all { 0 } else { FLUSH_AFTER } {
                unflushed.set(0);
                guard.flush();
            }
        }
    }
}
