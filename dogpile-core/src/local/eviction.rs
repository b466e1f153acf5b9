//! Which copy goes when the local tier is full: S3-FIFO (Yang and others, SOSP 2023).
//!
//! New copies queue in `trial`. Those used by the time they reach its front move to `main`, and
//! the others go, so a scan cannot flush the hot keys. A hit takes no lock: it only raises the
//! copy's own count of uses.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::clock::Tick;

/// A table, whatever its value type. Copies are named by their key's hash.
pub(super) trait Shelf: Send + Sync {
    /// Takes one use from the copy, or all. False if it had none, or has expired.
    fn spend(&self, hash: u64, all: bool, now: Tick) -> bool;

    /// Removes the copy and returns its size.
    fn evict(&self, hash: u64) -> usize;

    fn clear(&self);
}

#[derive(Clone, Copy)]
#[repr(Rust, packed(4))]
pub(super) struct Id {
    pub(super) hash: u64,
    pub(super) shelf: u32,
}

pub(super) struct Queues {
    pub(super) shelves: Vec<Arc<dyn Shelf>>,
    trial: VecDeque<Id>,
    main: VecDeque<Id>,
    /// Traces of copies that failed their trial. One that comes back skips it.
    ghosts: Vec<u16>,
    pub(super) bytes: usize,
    max_entries: usize,
    max_bytes: usize,
}

impl Queues {
    pub(super) fn new(max_entries: usize, max_bytes: usize) -> Self {
        let (trial, main) = Default::default();
        Self {
            shelves: Vec::new(),
            trial,
            main,
            ghosts: Vec::new(),
            bytes: 0,
            max_entries,
            max_bytes,
        }
    }

    pub(super) fn fits(&self, size: usize) -> bool {
        self.max_entries > 0 && size <= self.max_bytes
    }

    fn len(&self) -> usize {
        self.trial.len() + self.main.len()
    }

    fn ghost(&mut self, id: Id) -> Option<(&mut u16, u16)> {
        let hash = id.hash ^ u64::from(id.shelf).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let at = (hash as usize).checked_rem(self.ghosts.len())?;
        Some((&mut self.ghosts[at], (hash >> 48) as u16 | 1))
    }

    pub(super) fn admit(&mut self, id: Id) {
        let returning = self.ghost(id).is_some_and(|(ghost, trace)| *ghost == trace);
        if returning { &mut self.main } else { &mut self.trial }.push_back(id);
    }

    /// Evicts until `entries` more copies of `bytes` in all would be within the bounds.
    pub(super) fn make_room(&mut self, entries: usize, bytes: usize, now: Tick) {
        // Hits can add uses as fast as they are spent, so the search needs an end.
        let mut patience = 4 * self.len();
        while self.len() + entries > self.max_entries || self.bytes + bytes > self.max_bytes {
            let on_trial = self.trial.len() * 10 >= self.len();
            let queue = if on_trial { &mut self.trial } else { &mut self.main };
            let Some(id) = queue.pop_front() else { return };
            let shelf = &self.shelves[id.shelf as usize];
            patience = patience.saturating_sub(1);
            if patience > 0 && shelf.spend(id.hash, on_trial, now) {
                self.main.push_back(id);
                continue;
            }
            self.bytes -= shelf.evict(id.hash);
            if self.ghosts.len() < self.len() / 2 {
                self.ghosts = vec![0; self.len()];
            }
            if let Some((ghost, trace)) = self.ghost(id).filter(|_| on_trial) {
                *ghost = trace;
            }
        }
    }

    pub(super) fn clear(&mut self) {
        self.shelves.iter().for_each(|shelf| shelf.clear());
        (self.trial, self.main, self.ghosts, self.bytes) = Default::default();
    }
}
