//! Which copy goes when the local tier is full: S3-FIFO (Yang and others, SOSP 2023).
//!
//! New copies queue in `trial`. Those used by the time they reach its front move to `main`, and
//! the others go, so a scan cannot flush the hot keys. A hit takes no lock: it only raises the
//! copy's own count of uses.

use std::collections::VecDeque;

use super::table::Pinned;
use crate::clock::Tick;
use crate::telemetry::Event;

/// A sweep frees this many at least, or a share of all, before it lets others have the lock.
const SWEEP_AT_LEAST: usize = 1024;

/// Each copy has one, in one of the queues.
#[derive(Clone, Copy)]
pub(super) struct Queued {
    hash: u64,
    table: u32,
    /// In whole seconds, so that a sweep need not look at copies that are far from gone.
    gone_at: u32,
}

fn seconds(tick: Tick) -> u32 {
    tick.since(Tick::PAST).as_secs().try_into().unwrap_or(u32::MAX)
}

impl Queued {
    pub(super) fn new(table: u32, hash: u64, gone_at: Tick) -> Self {
        Self { hash, table, gone_at: seconds(gone_at) }
    }
}

pub(super) struct Queues {
    trial: VecDeque<Queued>,
    main: VecDeque<Queued>,
    /// Traces of copies that failed their trial. One that comes back skips it.
    ghosts: Vec<u16>,
    pub(super) bytes: usize,
    max_entries: usize,
    max_bytes: usize,
}

impl Queues {
    pub(super) fn new(max_entries: usize, max_bytes: usize) -> Self {
        let (trial, main, ghosts) = Default::default();
        Self { trial, main, ghosts, bytes: 0, max_entries, max_bytes }
    }

    pub(super) fn fits(&self, size: usize) -> bool {
        self.max_entries > 0 && size <= self.max_bytes
    }

    fn len(&self) -> usize {
        self.trial.len() + self.main.len()
    }

    fn ghost(&mut self, table: u32, fingerprint: u64) -> Option<(&mut u16, u16)> {
        let hash = fingerprint ^ u64::from(table).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let at = (hash as usize).checked_rem(self.ghosts.len())?;
        Some((&mut self.ghosts[at], (hash >> 48) as u16 | 1))
    }

    pub(super) fn admit(&mut self, copy: Queued, fingerprint: u64) {
        let ghost = self.ghost(copy.table, fingerprint);
        let returning = ghost.is_some_and(|(ghost, trace)| *ghost == trace);
        if returning { &mut self.main } else { &mut self.trial }.push_back(copy);
    }

    /// Evicts until `entries` more copies of `bytes` in all would be within the bounds.
    pub(super) fn make_room(&mut self, entries: usize, bytes: usize, tables: &mut Pinned<'_>) {
        // Hits can add uses as fast as they are spent, so the search needs an end.
        let mut patience = 4 * self.len();
        while self.len() + entries > self.max_entries || self.bytes + bytes > self.max_bytes {
            let on_trial = self.trial.len() * 10 >= self.len();
            let queue = if on_trial { &mut self.trial } else { &mut self.main };
            let Some(copy) = queue.pop_front() else { return };
            let table = tables.pin(copy.table);
            patience = patience.saturating_sub(1);
            if patience > 0 && table.spend(copy.hash, on_trial) {
                self.main.push_back(copy);
                continue;
            }
            let (size, fingerprint) = table.remove(copy.hash);
            table.meter().count(Event::Eviction);
            self.bytes -= size;
            if self.ghosts.len() < self.len() / 2 {
                self.ghosts = vec![0; self.len()];
            }
            if let Some((ghost, trace)) = self.ghost(copy.table, fingerprint).filter(|_| on_trial) {
                *ghost = trace;
            }
        }
    }

    /// Removes copies that are gone. True if it stopped early.
    pub(super) fn sweep(&mut self, now: Tick, tables: &mut Pinned<'_>) -> bool {
        let (mut budget, second) = (SWEEP_AT_LEAST.max(self.len() / 16), seconds(now));
        let mut stays = |copy: &mut Queued| {
            if copy.gone_at > second || budget == 0 {
                return true;
            }
            let table = tables.pin(copy.table);
            // It may have been replaced since it was queued.
            let gone_at = table.gone_at(copy.hash);
            copy.gone_at = seconds(gone_at);
            if gone_at <= now {
                self.bytes -= table.remove(copy.hash).0;
                budget -= 1;
            }
            gone_at > now
        };
        self.trial.retain_mut(&mut stays);
        self.main.retain_mut(&mut stays);
        tables.flush_all = true;
        budget == 0
    }
}
