//! Hashes of nested data, in which the order of a group's members may or may not count.
//!
//! They compare a value with its own round trip, so they need not resist an attacker.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use smallvec::SmallVec;

/// The same in every build.
#[inline]
pub(super) fn mix(hash: u64, word: u64) -> u64 {
    let spread = |n: u64| {
        let product = u128::from(n ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    };
    spread(hash ^ spread(word))
}

/// The same in every build, and slow for anything longer than a name.
pub(super) fn of_name(name: &[u8]) -> u64 {
    name.iter().fold(0, |hash, byte| mix(hash, (*byte).into()))
}

/// Not to be stored.
#[inline]
pub(super) fn of_bytes(bytes: &[u8]) -> u64 {
    FixedState::default().hash_one(bytes)
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Order {
    #[default]
    Counts,
    Any,
}

#[derive(Clone, Copy, Default)]
struct Group {
    order: Order,
    ended_members: u64,
    member: u64,
}

#[derive(Default)]
pub(super) struct Tree {
    innermost: Group,
    outer: SmallVec<[Group; 4]>,
}

impl Tree {
    pub(super) fn depth(&self) -> usize {
        self.outer.len()
    }

    #[inline]
    pub(super) fn put(&mut self, word: u64) {
        self.innermost.member = mix(self.innermost.member, word);
    }

    pub(super) fn open(&mut self, order: Order) {
        self.outer
            .push(std::mem::replace(&mut self.innermost, Group { order, ..Group::default() }));
    }

    #[inline]
    pub(super) fn end_member(&mut self) {
        let Group { order, ended_members, member } = &mut self.innermost;
        *ended_members = match order {
            Order::Counts => mix(*ended_members, *member),
            Order::Any => ended_members.wrapping_add(*member),
        };
        *member = 0;
    }

    pub(super) fn close(&mut self) {
        self.end_member();
        if let Some(outer) = self.outer.pop() {
            let inner = std::mem::replace(&mut self.innermost, outer);
            self.put(inner.ended_members);
        }
    }

    pub(super) fn finish(mut self) -> u64 {
        (0..=self.depth()).for_each(|_| self.close());
        self.innermost.ended_members
    }
}
