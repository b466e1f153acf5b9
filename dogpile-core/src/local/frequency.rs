//! The local tier's order of eviction: S3-FIFO (Yang and others, SOSP 2023).
//!
//! New copies queue in `trial`. Those used by the time they reach its front move to `main`, and
//! the others go, so a scan cannot flush the hot keys. A hit takes no lock: it only raises the
//! copy's own count of uses.

use std::collections::VecDeque;

use super::queued::Queued;
use super::table::{AnyTable, Pinned};

#[derive(Default)]
pub(super) struct ByFrequency {
    trial: VecDeque<Queued>,
    main: VecDeque<Queued>,
    /// Traces of copies that failed their trial. One that comes back skips it.
    ghosts: Vec<u16>,
}

impl ByFrequency {
    pub(super) fn len(&self) -> usize {
        self.trial.len() + self.main.len()
    }

    fn ghost(&mut self, table: u16, fingerprint: u64) -> Option<(&mut u16, u16)> {
        let hash = fingerprint ^ u64::from(table).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let at = (hash as usize).checked_rem(self.ghosts.len())?;
        Some((&mut self.ghosts[at], (hash >> 48) as u16 | 1))
    }

    pub(super) fn admit(&mut self, copy: Queued, fingerprint: u64) {
        let ghost = self.ghost(copy.table, fingerprint);
        let returning = ghost.is_some_and(|(ghost, trace)| *ghost == trace);
        if returning { &mut self.main } else { &mut self.trial }.push_back(copy);
    }

    /// Deals with the next copy, if there is one. `evict` returns its key's fingerprint.
    pub(super) fn spare_or_evict(
        &mut self,
        may_spare: bool,
        tables: &mut Pinned<'_>,
        evict: impl FnOnce(&dyn AnyTable, u64) -> Option<u64>,
    ) -> Option<()> {
        let on_trial = self.trial.len() * 10 >= self.len();
        let copy = if on_trial { &mut self.trial } else { &mut self.main }.pop_front()?;
        let table = tables.pin(copy.table);
        let Some(is_spared) = table.ask(copy, |copy| may_spare && copy.spend(on_trial)) else {
            return Some(());
        };
        if is_spared {
            self.main.push_back(copy);
            return Some(());
        }
        let Some(fingerprint) = evict(table, copy.hash) else { return Some(()) };
        if self.ghosts.len() < self.len() / 2 {
            self.ghosts = vec![0; self.len()];
        }
        if let Some((ghost, trace)) = self.ghost(copy.table, fingerprint).filter(|_| on_trial) {
            *ghost = trace;
        }
        Some(())
    }

    pub(super) fn retain(&mut self, mut stays: impl FnMut(&mut Queued) -> bool) {
        self.trial.retain_mut(&mut stays);
        self.main.retain_mut(&mut stays);
    }
}
