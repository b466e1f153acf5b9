//! The order of eviction for values whose entries are in the default backend.
//!
//! Such a value is of use only while its entry lasts, and that backend evicts what it was least
//! recently asked about. Any other order here would leave fewer pairs than either has room for.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::queued::Queued;
use super::table::{AnyTable, Pinned};
use crate::changes::{Changes, Moment};

/// With its last use as far as is known here. Later ones are noticed when its turn comes.
struct Ranked(Moment, Queued);

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        other.0.cmp(&self.0)
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ranked {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Ranked {}

#[derive(Default)]
pub(super) struct ByRecency(BinaryHeap<Ranked>);

impl ByRecency {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn admit(&mut self, copy: Queued, now: Moment) {
        self.0.push(Ranked(now, copy));
    }

    /// Deals with the next copy, if there is one.
    pub(super) fn spare_or_evict(
        &mut self,
        may_spare: bool,
        tables: &mut Pinned<'_>,
        changes: &Changes,
        evict: impl FnOnce(&dyn AnyTable, u64) -> Option<u64>,
    ) -> Option<()> {
        let Ranked(known, copy) = self.0.pop()?;
        let table = tables.pin(copy.table);
        let last_use = table.ask(copy.hash, |copy| copy.last_use(changes));
        match last_use.filter(|used| may_spare && *used > known) {
            Some(used) => self.admit(copy, used),
            None => drop(evict(table, copy.hash)),
        }
        Some(())
    }

    pub(super) fn retain(&mut self, mut stays: impl FnMut(&mut Queued) -> bool) {
        let mut all = std::mem::take(&mut self.0).into_vec();
        all.retain_mut(|Ranked(_, copy)| stays(copy));
        self.0 = all.into();
    }
}
