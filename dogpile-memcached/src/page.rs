//! One page of a server's names.
//!
//! A server can only list all its items at once, and may stall others while a listing is not read.
//! So each page is a whole listing, of which it keeps the names with the next lowest hashes.

use std::collections::BinaryHeap;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;

const NAMES: usize = 1 << 16;
/// A page takes this much of all hashes even if that is more names, so there are 16 pages at most.
const LEAST_SPAN: u64 = 1 << 60;

pub(crate) struct Page {
    start: u64,
    /// Where the next page starts, once this one is full.
    end: Option<u64>,
    names: BinaryHeap<(u64, Box<str>)>,
}

impl Page {
    pub(crate) fn starting_at(start: u64) -> Self {
        Self { start, end: None, names: BinaryHeap::new() }
    }

    pub(crate) fn offer(&mut self, name: &str) {
        let hash = FixedState::default().hash_one(name);
        if hash < self.start || self.end.is_some_and(|end| hash >= end) {
            return;
        }
        self.names.push((hash, name.into()));
        let can_wait = |(last, _): &(u64, _)| last - self.start >= LEAST_SPAN;
        while self.names.len() > NAMES && self.names.peek().is_some_and(can_wait) {
            self.end = self.names.pop().map(|(hash, _)| hash);
        }
    }

    pub(crate) fn finish(self) -> (impl Iterator<Item = Box<str>>, Option<u64>) {
        (self.names.into_iter().map(|(_, name)| name), self.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pages_have_each_name_once_and_none_has_too_many() {
        let all = Vec::from_iter((0..2 * NAMES + 5).map(|n| n.to_string()));
        let (mut found, mut sizes, mut next) = (Vec::new(), Vec::new(), Some(0));
        while let Some(mut page) = next.map(Page::starting_at) {
            all.iter().for_each(|name| page.offer(name));
            sizes.push(page.names.len());
            let (names, end) = page.finish();
            found.extend(names.map(|name| name.parse::<usize>().unwrap()));
            next = end;
        }
        found.sort_unstable();
        assert!(found.into_iter().eq(0..all.len()));
        assert_eq!(sizes, [NAMES, NAMES, 5]);
    }
}
