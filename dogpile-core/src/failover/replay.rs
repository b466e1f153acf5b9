//! The invalidations that a backend has missed, and must get before it is used again.

use std::collections::{BTreeMap, BTreeSet};

use crate::key::Key;

/// How many go in one operation, so that recovery is no flood.
const CHUNK: usize = 500;

/// Keys, each with the number of the last write that it missed.
pub(super) type Chunk = Vec<(Key, u64)>;

pub(super) struct Replay {
    keys: BTreeMap<Key, u64>,
    /// Of all keys since it was last done, also those that an overflow has replaced.
    slots: BTreeSet<u16>,
    missed: u64,
    max_keys: usize,
    /// The root region's stamp. Removing it covers every other key.
    everything: Key,
}

impl Replay {
    pub(super) fn new(max_keys: usize, everything: Key) -> Self {
        Self { keys: BTreeMap::new(), slots: BTreeSet::new(), missed: 0, max_keys, everything }
    }

    pub(super) fn is_done(&self) -> bool {
        self.keys.is_empty()
    }

    pub(super) fn may_have(&self, key: &Key) -> bool {
        !self.is_done() && self.slots.contains(&key.slot())
    }

    pub(super) fn into_keys(self) -> impl Iterator<Item = Key> {
        self.keys.into_keys()
    }

    pub(super) fn add<'a>(&mut self, keys: impl IntoIterator<Item = &'a Key>) {
        self.missed += 1;
        for key in keys {
            self.slots.insert(key.slot());
            self.keys.insert(key.clone(), self.missed);
        }
        if self.keys.len() > self.max_keys || self.keys.contains_key(&self.everything) {
            self.keys = BTreeMap::from([(self.everything.clone(), self.missed)]);
        }
    }

    /// They stay until they have [`arrived`](Self::arrived), so a sender that is dropped loses none.
    pub(super) fn next_chunk(&self) -> Chunk {
        self.keys.iter().take(CHUNK).map(|(key, write)| (key.clone(), *write)).collect()
    }

    pub(super) fn arrived(&mut self, chunk: &Chunk) {
        for (key, write) in chunk {
            if self.keys.get(key) == Some(write) {
                self.keys.remove(key);
            }
        }
        if self.is_done() {
            self.slots.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_is_written_again_while_it_is_being_sent_is_sent_again() {
        for max_keys in [0, 10] {
            let mut replay = Replay::new(max_keys, "root".into());
            replay.add(&["key".into()]);
            let chunk = replay.next_chunk();
            replay.add(&["key".into()]);
            replay.arrived(&chunk);
            assert!(!replay.is_done());
            replay.arrived(&replay.next_chunk());
            assert!(replay.is_done());
        }
    }
}
