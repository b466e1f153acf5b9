//! Which functions without entries have had their values go into a tracking load.
//!
//! Their invalidations go to no backend, unless an entry there may have been made from them.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::telemetry::Meter;

#[derive(Default)]
pub(crate) struct EntrylessDependencies {
    functions: Mutex<BTreeSet<String>>,
    are_in_entries: AtomicBool,
}

impl EntrylessDependencies {
    pub(crate) fn add(&self, function: &Meter, by_an_entry: bool) {
        let mut functions = self.functions.lock();
        if !functions.contains(function.function()) {
            functions.insert(function.function().to_owned());
        }
        self.are_in_entries.fetch_or(by_an_entry, SeqCst);
    }

    pub(crate) fn are_in_entries(&self) -> bool {
        self.are_in_entries.load(SeqCst)
    }

    /// Whether an entry may have been made from this function's values, through any others.
    pub(crate) fn include(&self, function: &Meter) -> bool {
        self.are_in_entries() && self.functions.lock().contains(function.function())
    }
}
