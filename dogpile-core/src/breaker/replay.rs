//! The invalidations that a backend has missed, and must get before it is trusted again.

use foldhash::HashSet;

use crate::key::Key;

/// How many go in one operation, so that recovery is no flood.
const CHUNK: usize = 500;

pub(super) struct Replay {
    keys: HashSet<Key>,
    /// Chunks that are on their way.
    sending: usize,
    max_keys: usize,
    /// The root region's stamp. Removing it covers every other key.
    everything: Key,
}

impl Replay {
    pub(super) fn new(max_keys: usize, everything: Key) -> Self {
        Self { keys: HashSet::default(), sending: 0, max_keys, everything }
    }

    pub(super) fn is_done(&self) -> bool {
        self.keys.is_empty() && self.sending == 0
    }

    pub(super) fn add(&mut self, keys: impl IntoIterator<Item = Key>) {
        if !self.keys.contains(&self.everything) {
            self.keys.extend(keys);
        }
        if self.keys.len() > self.max_keys {
            self.keys = HashSet::from_iter([self.everything.clone()]);
        }
    }

    /// Hand every chunk back to `sent`.
    pub(super) fn take(&mut self) -> Option<Vec<Key>> {
        let chunk: Vec<_> = self.keys.extract_if(|_| true).take(CHUNK).collect();
        self.sending += usize::from(!chunk.is_empty());
        (!chunk.is_empty()).then_some(chunk)
    }

    pub(super) fn sent(&mut self, chunk: Vec<Key>, arrived: bool) {
        self.sending -= 1;
        if !arrived {
            self.add(chunk);
        }
    }
}
