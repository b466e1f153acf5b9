//! Stored bytes with an expiry each, bounded by count and size; the least recently used go first.
//!
//! A slab with index links, and one allocation per item, takes half the memory of a linked map.

use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::clock::Tick;

/// The links form a ring through this slot, which holds no item.
const RING: u32 = 0;

#[derive(Default)]
struct Node {
    /// The key, then the value. `None` while the slot is free.
    data: Option<Arc<[u8]>>,
    expires: Tick,
    key_len: u32,
    newer: u32,
    older: u32,
}

impl Node {
    fn key(&self) -> &[u8] {
        self.data.as_ref().map_or(&[], |data| &data[..self.key_len as usize])
    }
}

pub(super) struct Lru {
    nodes: Vec<Node>,
    free: Vec<u32>,
    index: HashTable<u32>,
    hasher: RandomState,
    bytes: usize,
    max_entries: usize,
    max_bytes: usize,
}

impl Lru {
    pub(super) fn new(max_entries: usize, max_bytes: usize) -> Self {
        Self {
            nodes: vec![Node::default()],
            free: Vec::new(),
            index: HashTable::new(),
            hasher: RandomState::default(),
            bytes: 0,
            max_entries: max_entries.min(u32::MAX as usize - 1),
            max_bytes,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.index.len()
    }

    pub(super) fn fits(&self, key: &str, value: &[u8]) -> bool {
        key.len() + value.len() <= self.max_bytes
    }

    fn node(&mut self, at: u32) -> &mut Node {
        &mut self.nodes[at as usize]
    }

    fn find(&self, key: &[u8]) -> Option<u32> {
        self.index
            .find(self.hasher.hash_one(key), |at| self.nodes[*at as usize].key() == key)
            .copied()
    }

    fn unlink(&mut self, at: u32) {
        let Node { newer, older, .. } = *self.node(at);
        self.node(newer).older = older;
        self.node(older).newer = newer;
    }

    fn link_newest(&mut self, at: u32) {
        let newest = std::mem::replace(&mut self.node(RING).older, at);
        self.node(newest).newer = at;
        (self.node(at).older, self.node(at).newer) = (newest, RING);
    }

    fn free(&mut self, at: u32) {
        let hash = self.hasher.hash_one(self.nodes[at as usize].key());
        if let Ok(found) = self.index.find_entry(hash, |other| *other == at) {
            found.remove();
        }
        self.unlink(at);
        self.bytes -= self.node(at).data.take().map_or(0, |data| data.len());
        self.free.push(at);
    }

    fn touch(&mut self, key: &str, now: Tick) -> Option<&mut Node> {
        let at = self.find(key.as_bytes())?;
        if self.node(at).expires <= now {
            self.free(at);
            return None;
        }
        self.unlink(at);
        self.link_newest(at);
        Some(self.node(at))
    }

    /// The value and its expiry, which the caller may change.
    pub(super) fn get_mut(&mut self, key: &str, now: Tick) -> Option<(&[u8], &mut Tick)> {
        let node = self.touch(key, now)?;
        Some((&node.data.as_ref()?[key.len()..], &mut node.expires))
    }

    pub(super) fn get(&mut self, key: &str, now: Tick) -> Option<Bytes> {
        let data = self.touch(key, now)?.data.clone()?;
        Some(Bytes::from_owner(data).slice(key.len()..))
    }

    pub(super) fn remove(&mut self, key: &str) {
        if let Some(at) = self.find(key.as_bytes()) {
            self.free(at);
        }
    }

    pub(super) fn insert(&mut self, key: &str, value: &[u8], expires: Tick) {
        self.remove(key);
        if !self.fits(key, value) || self.max_entries == 0 {
            return;
        }
        let size = key.len() + value.len();
        while self.len() >= self.max_entries || self.bytes + size > self.max_bytes {
            let oldest = self.node(RING).newer;
            self.free(oldest);
        }
        let at = self.free.pop().unwrap_or_else(|| {
            // Doubling would leave up to half of the slab unused.
            if self.nodes.len() == self.nodes.capacity() {
                self.nodes.reserve_exact(self.nodes.len() / 8 + 16);
            }
            self.nodes.push(Node::default());
            (self.nodes.len() - 1) as u32
        });
        let data = Some([key.as_bytes(), value].concat().into());
        *self.node(at) =
            Node { data, expires, key_len: key.len() as u32, newer: RING, older: RING };
        self.bytes += size;
        self.link_newest(at);
        let Self { index, nodes, hasher, .. } = self;
        let hash = |at: &u32| hasher.hash_one(nodes[*at as usize].key());
        index.insert_unique(hash(&at), at, hash);
    }

    /// Frees what has expired in `count` slots from `start`, and passes on the other keys there.
    /// Returns where to go on.
    pub(super) fn sweep(
        &mut self,
        start: usize,
        count: usize,
        now: Tick,
        mut live: impl FnMut(&[u8]),
    ) -> Option<usize> {
        let end = start.saturating_add(count).min(self.nodes.len());
        for at in start..end {
            match &self.nodes[at] {
                Node { data: None, .. } => {}
                node if node.expires <= now => self.free(at as u32),
                node => live(node.key()),
            }
        }
        (end < self.nodes.len()).then_some(end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(lru: &mut Lru, keys: [&str; 3]) -> [bool; 3] {
        keys.map(|key| lru.get(key, Tick::PAST).is_some())
    }

    #[test]
    fn the_least_recently_used_goes_first() {
        let mut lru = Lru::new(2, 1000);
        lru.insert("a", b"1", Tick::NEVER);
        lru.insert("b", b"2", Tick::NEVER);
        assert_eq!(lru.get("a", Tick::PAST).unwrap(), &b"1"[..]);
        lru.insert("c", b"3", Tick::NEVER);
        assert_eq!(holds(&mut lru, ["a", "b", "c"]), [true, false, true]);
    }

    #[test]
    fn bytes_are_bounded_and_an_oversized_value_evicts_nothing() {
        let mut lru = Lru::new(100, 25);
        lru.insert("a", &[0; 10], Tick::NEVER);
        lru.insert("b", &[0; 10], Tick::NEVER);
        lru.insert("c", &[0; 10], Tick::NEVER);
        lru.insert("d", &[0; 30], Tick::NEVER);
        assert_eq!(holds(&mut lru, ["a", "b", "c"]), [false, true, true]);
        assert_eq!((lru.len(), lru.bytes), (2, 22));
    }
}
