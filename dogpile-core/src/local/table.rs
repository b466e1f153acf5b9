//! One function's copies. Reading takes no lock.
//!
//! A table knows its value type, which keeps a hit short. All else goes through [`AnyTable`].
//!
//! A row that is removed is dropped later: when the thread that removed it flushes, and every
//! guard from before that has ended.

use std::cell::Cell;
use std::hash::BuildHasherDefault;
use std::sync::Arc;

use papaya::{Guard, HashMap, LocalGuard, ResizeMode};
use seize::Collector;
use smallvec::SmallVec;
use thread_local::ThreadLocal;

use super::copy::LocalCopy;
use super::key::{AlreadyHashed, ByHash, ByWords, LocalKey};
use super::queued::Queued;
use super::value_cell::{Lent, ValueCell};
use crate::changes::Changes;
use crate::erased::{AnyValue, Cacheable};
use crate::options::Storage;
use crate::telemetry::Meter;

/// A flush interrupts every core, so a thread waits until it has removed this many bytes.
const FLUSH_AFTER: usize = 64 << 10;
/// About what a row takes besides its value.
const ROW_SIZE: usize = 128;

#[repr(C)]
struct Row<T> {
    value: ValueCell<T>,
    copy: LocalCopy,
}

pub(crate) struct Table<T> {
    rows: HashMap<LocalKey, Row<T>, BuildHasherDefault<AlreadyHashed>>,
    header: Header,
}

/// Whose values a table holds.
pub(crate) struct Owner {
    pub(crate) meter: Arc<Meter>,
    /// The function's name in its keys. Tables with one name have the same keys.
    pub(crate) name: String,
    pub(crate) storage: Storage,
}

/// The part of a table that does not depend on its type.
pub(crate) struct Header {
    pub(crate) owner: Owner,
    pub(super) number: u16,
    /// Which of the tier's bounded functions it belongs to, if to any.
    pub(super) bounded: Option<usize>,
    /// Its values are to be dropped as soon as they are removed.
    pub(super) is_prompt: bool,
    /// How many bytes each thread has removed and not flushed.
    unflushed: ThreadLocal<Cell<usize>>,
}

impl Header {
    pub(super) fn new(owner: Owner, number: u16, bounded: Option<usize>, is_prompt: bool) -> Self {
        Self { owner, number, bounded, is_prompt, unflushed: ThreadLocal::new() }
    }

    fn note_removed(&self, copy: &LocalCopy) {
        self.unflushed
            .get_or_default()
            .update(|before| before.saturating_add(ROW_SIZE + copy.size as usize));
    }
}

impl<T: Cacheable> Table<T> {
    pub(super) fn new(header: Header) -> Self {
        let collector = Collector::new().batch_size(FLUSH_AFTER / ROW_SIZE);
        // An incremental resize keeps what is removed meanwhile until later writes have finished it.
        let rows = HashMap::builder()
            .hasher(Default::default())
            .collector(collector)
            .resize_mode(ResizeMode::Blocking)
            .build();
        Self { rows, header }
    }

    /// The whole of a local hit. Anything in doubt is left to the flow.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hit(
        &self,
        changes: &Changes,
        words: &[u64],
        is_allowed: impl FnOnce(&LocalCopy) -> bool,
    ) -> Option<T> {
        let (key, guard) = (ByWords::new(words), self.rows.guard());
        let Row { value, copy } = self.rows.get(&key, &guard)?;
        if !(copy.is_a_hit(changes, changes.clock.at_latest()) && is_allowed(copy)) {
            return None;
        }
        let value = value.get()?;
        copy.touch();
        self.header.owner.meter.local_hit();
        Some(value)
    }
}

/// A table, whatever its value type. An order of eviction names a copy by its key's hash.
pub(crate) trait AnyTable: Send + Sync {
    fn header(&self) -> &Header;

    fn guard(&self) -> LocalGuard<'_>;

    fn by_key<'a>(
        &self,
        key: &LocalKey,
        guard: &'a LocalGuard<'_>,
    ) -> Option<(&'a LocalCopy, Lent<'a>)>;

    fn by_hash<'a>(
        &self,
        hash: u64,
        guard: &'a LocalGuard<'_>,
    ) -> Option<(&'a LocalKey, &'a LocalCopy)>;

    /// The value must not be shared, since it would be cloned under the tier's lock. An old one that
    /// is to be dropped once that is released goes into `released`.
    fn insert(
        &self,
        key: &LocalKey,
        copy: LocalCopy,
        value: AnyValue,
        released: &mut Vec<AnyValue>,
    );

    /// Returns the copy's size and its key's fingerprint.
    fn remove(&self, hash: u64, released: &mut Vec<AnyValue>) -> Option<(usize, u64)>;
}

impl<T: Cacheable> AnyTable for Table<T> {
    fn header(&self) -> &Header {
        &self.header
    }

    fn guard(&self) -> LocalGuard<'_> {
        self.rows.guard()
    }

    fn by_key<'a>(
        &self,
        key: &LocalKey,
        guard: &'a LocalGuard<'_>,
    ) -> Option<(&'a LocalCopy, Lent<'a>)> {
        loop {
            let row = self.rows.get(&ByWords::new(key.words()), guard)?;
            if let Some(value) = row.value.lend() {
                return Some((&row.copy, value));
            }
        }
    }

    fn by_hash<'a>(
        &self,
        hash: u64,
        guard: &'a LocalGuard<'_>,
    ) -> Option<(&'a LocalKey, &'a LocalCopy)> {
        self.rows.get_key_value(&ByHash(hash), guard).map(|(key, row)| (key, &row.copy))
    }

    fn insert(
        &self,
        key: &LocalKey,
        copy: LocalCopy,
        value: AnyValue,
        released: &mut Vec<AnyValue>,
    ) {
        let row = Row { value: ValueCell::new(value, self.header.is_prompt), copy };
        if let Some(old) = self.rows.insert(key.clone(), row, &self.rows.guard()) {
            self.header.note_removed(&old.copy);
            released.extend(old.value.release());
        }
    }

    fn remove(&self, hash: u64, released: &mut Vec<AnyValue>) -> Option<(usize, u64)> {
        let guard = self.rows.guard();
        let (key, Row { value, copy }) = self.rows.remove_entry(&ByHash(hash), &guard)?;
        self.header.note_removed(copy);
        released.extend(value.release());
        Some((copy.size as usize, key.fingerprint()))
    }
}

impl dyn AnyTable + '_ {
    pub(crate) fn with<R>(
        &self,
        key: &LocalKey,
        read: impl FnOnce(&LocalCopy, &Lent<'_>) -> Option<R>,
    ) -> Option<R> {
        self.by_key(key, &self.guard()).and_then(|(copy, value)| read(copy, &value))
    }

    /// `None` if the copy that had this place is gone.
    pub(super) fn ask<R>(
        &self,
        place: Queued,
        question: impl FnOnce(&LocalCopy) -> R,
    ) -> Option<R> {
        let guard = self.guard();
        let (_, copy) = self.by_hash(place.hash, &guard)?;
        (copy.turn == place.turn).then(|| question(copy))
    }
}

/// Holds a guard on each table that is used through it, so that no copy is dropped before it is.
pub(super) struct Pinned<'a> {
    tables: &'a [Arc<dyn AnyTable>],
    guards: SmallVec<[(u16, LocalGuard<'a>); 2]>,
    /// Flush however little was removed.
    pub(super) flush_all: bool,
}

impl<'a> Pinned<'a> {
    pub(super) fn new(tables: &'a [Arc<dyn AnyTable>]) -> Self {
        Self { tables, guards: SmallVec::new(), flush_all: false }
    }

    pub(super) fn pin(&mut self, number: u16) -> &'a dyn AnyTable {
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
            let unflushed = self.tables[*number as usize].header().unflushed.get_or_default();
            if unflushed.get() > if self.flush_all { 0 } else { FLUSH_AFTER } {
                unflushed.set(0);
                guard.flush();
            }
        }
    }
}
