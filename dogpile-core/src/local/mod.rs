//! The local tier: decoded copies of entries, in one typed table per function.

mod directory;
mod eviction;
mod marks;
mod table;

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use directory::Directory;
pub(crate) use directory::Instance;
use eviction::Queues;
use marks::Marks;
pub(crate) use marks::{Slots, Tripwire};
use parking_lot::Mutex;
pub(crate) use table::{LocalCopy, LocalKey, Provenance, Table, Trust};

use crate::clock::{AtomicTick, Clock, Tick};
use crate::config::Config;
use crate::engine::Engine;
use crate::function::{Cacheable, Name};
use crate::key::RegionPath;
use crate::telemetry::DIRECT;

type TablesByName = HashMap<(Option<Name>, TypeId), Arc<dyn Any + Send + Sync>>;

pub(crate) struct Local {
    pub(crate) clock: Clock,
    pub(crate) marks: Marks,
    pub(crate) ttl: Duration,
    /// Trust that ends by this time was given before notices were lost, and is void.
    void_until: AtomicTick,
    directory: Directory,
    /// A function and its companions are separate sites with one table.
    by_name: Mutex<TablesByName>,
    queues: Mutex<Queues>,
}

impl Local {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            clock: config.clock.clone(),
            marks: Marks::new(),
            ttl: config.local_ttl,
            void_until: AtomicTick::default(),
            directory: Directory::new(),
            by_name: Mutex::default(),
            queues: Mutex::new(Queues::new(config.local_max_entries, config.local_max_bytes)),
        }
    }

    /// Whether nothing is known to have changed since `trust` was given, however long ago.
    #[inline]
    pub(crate) fn is_intact(&self, slots: &[u16], trust: Trust) -> bool {
        self.marks.sum(slots) == trust.sum
    }

    #[inline]
    pub(crate) fn trusts(&self, slots: &[u16], trust: Trust, now: Tick) -> bool {
        now < trust.until && self.void_until.get() < trust.until && self.is_intact(slots, trust)
    }

    /// Take this *before* the operation whose answer it is to vouch for.
    pub(crate) fn trust_from_now(&self, slots: &[u16]) -> Trust {
        let until = if self.ttl.is_zero() { Tick::PAST } else { self.clock.now() + self.ttl };
        Trust { sum: self.marks.sum(slots), until }
    }

    /// Has every copy checked before its next use. They still serve in an outage.
    pub(crate) fn doubt_all(&self) {
        self.void_until.raise(self.clock.now() + self.ttl);
        self.marks.new_epoch();
    }

    pub(crate) fn clear(&self) {
        self.queues.lock().clear();
    }
}

impl Engine {
    /// The whole of a local hit. Anything in doubt is left to the flow.
    #[inline(always)]
    pub(crate) fn hit<T: Cacheable>(&self, instance: Instance, key: &[u64]) -> Option<T> {
        self.local.directory.get::<Table<T>>(instance)?.hit(&self.local, key)
    }

    pub(crate) fn table<T: Cacheable>(
        &self,
        instance: Instance,
        name: impl Fn() -> Option<Name>,
    ) -> Arc<Table<T>> {
        self.local.directory.get_or_insert(instance, || self.table_named(name()))
    }

    #[cold]
    fn table_named<T: Cacheable>(&self, name: Option<Name>) -> Arc<Table<T>> {
        let mut by_name = self.local.by_name.lock();
        let id = (name.clone(), TypeId::of::<T>());
        if let Some(table) = by_name.get(&id).and_then(|table| table.clone().downcast().ok()) {
            return table;
        }
        let function = name.as_ref().map(|name| name.function.as_str());
        let meter = self.telemetry.meter(function.unwrap_or(DIRECT));
        let group = function.map(|function| self.names.function_stamp(RegionPath::ROOT, function));
        let shelves = &mut self.local.queues.lock().shelves;
        let table = Arc::new(Table::new(name, group, meter, shelves.len() as u32));
        shelves.push(table.clone());
        by_name.insert(id, table.clone());
        table
    }
}
