//! The order of eviction that spares what has been used lately, however seldom: CLOCK.

use std::collections::VecDeque;

use super::queued::Queued;
use super::table::{AnyTable, Pinned};

#[derive(Default)]
pub(super) struct ByRecency(VecDeque<Queued>);

impl ByRecency {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn admit(&mut self, copy: Queued) {
        self.0.push_back(copy);
    }

    /// Deals with the next copy, if there is one.
    pub(super) fn spare_or_evict(
        &mut self,
        may_spare: bool,
        tables: &mut Pinned<'_>,
        evict: impl FnOnce(&dyn AnyTable, u64) -> Option<u64>,
    ) -> Option<()> {
        let copy = self.0.pop_front()?;
        let table = tables.pin(copy.table);
        match table.ask(copy, |copy| may_spare && copy.spend(true)) {
            Some(true) => self.admit(copy),
            Some(false) => _ = evict(table, copy.hash),
            None => {}
        }
        Some(())
    }

    pub(super) fn retain(&mut self, stays: impl FnMut(&mut Queued) -> bool) {
        self.0.retain_mut(stays);
    }
}
