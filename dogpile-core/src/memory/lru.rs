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
struct Slot {
    /// The key, then the value. `None` while the slot is free.
    data: Option<Arc<[u8]>>,
    expires: Tick,
    key_len: u32,
    newer: u32,
    older: u32,
}

impl Slot {
    fn key(&self) -> &[u8] {
        self.data.as_ref().map_or(&[], |data| &data[..self.key_len as usize])
    }
}

pub(super) struct Lru {
    slots: Vec<Slot>,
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
            slots: vec![Slot::default()],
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

    fn slot(&mut self, at: u32) -> &mut Slot {
        &mut self.slots[at as usize]
    }

    fn find(&self, key: &[u8]) -> Option<u32> {
        self.index
            .find(self.hasher.hash_one(key), |at| self.slots[*at as usize].key() == key)
            .copied()
    }

    fn unlink(&mut self, at: u32) {
        let Slot { newer, older, .. } = *self.slot(at);
        self.slot(newer).older = older;
        self.slot(older).newer = newer;
    }

    fn link_newest(&mut self, at: u32) {
        let newest = std::mem::replace(&mut self.slot(RING).older, at);
        self.slot(newest).newer = at;
        (self.slot(at).older, self.slot(at).newer) = (newest, RING);
    }

    fn free(&mut self, at: u32) {
        let hash = self.hasher.hash_one(self.slots[at as usize].key());
        if let Ok(found) = self.index.find_entry(hash, |other| *other == at) {
            found.remove();
        }
        self.unlink(at);
        self.bytes -= self.slot(at).data.take().map_or(0, |data| data.len());
        self.free.push(at);
    }

    fn touch(&mut self, key: &str, now: Tick) -> Option<&mut Slot> {
        let at = self.find(key.as_bytes())?;
        if self.slot(at).expires <= now {
            self.free(at);
            return None;
        }
        self.unlink(at);
        self.link_newest(at);
        Some(self.slot(at))
    }

    /// The value and its expiry, which the caller may change.
    pub(super) fn peek(&mut self, key: &str, now: Tick) -> Option<(&[u8], &mut Tick)> {
        let slot = self.touch(key, now)?;
        Some((&slot.data.as_ref()?[key.len()..], &mut slot.expires))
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
            let oldest = self.slot(RING).newer;
            self.free(oldest);
        }
        let at = self.free.pop().unwrap_or_else(|| {
            // Doubling would leave up to half of the slab unused.
            if self.slots.len() == self.slots.capacity() {
                self.slots.reserve_exact(self.slots.len() / 8 + 16);
            }
            self.slots.push(Slot::default());
            (self.slots.len() - 1) as u32
        });
        let data = Some([key.as_bytes(), value].concat().into());
        *self.slot(at) =
            Slot { data, expires, key_len: key.len() as u32, newer: RING, older: RING };
        self.bytes += size;
        self.link_newest(at);
        let Self { index, slots, hasher, .. } = self;
        let hash = |at: &u32| hasher.hash_one(slots[*at as usize].key());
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
        let end = start.saturating_add(count).min(self.slots.len());
        for at in start..end {
            match &self.slots[at] {
                Slot { data: None, .. } => {}
                slot if slot.expires <= now => self.free(at as u32),
                slot => live(slot.key()),
            }
        }
        (end < self.slots.len()).then_some(end)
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
