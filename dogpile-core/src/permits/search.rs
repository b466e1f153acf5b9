//! Which of a pool's slots this process asks the backend for next.
//!
//! It has a little credit for each round, and earns more with each slot that it wins. So it soon
//! has many slots if they are free, and costs the backend little while none is.

use std::collections::BTreeMap;

const CREDIT_PER_ROUND: usize = 8;
/// After a slot that is taken, it asks for this many more at once, so that the answer comes soon.
const WIDENING: usize = 3;

/// What this process knows of a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Asking,
    /// Another process has it, and this one is next.
    Reserved,
    Held,
    /// Not to be asked for again in this round.
    Tried,
}

pub(super) struct Search {
    limit: usize,
    slots: BTreeMap<usize, Use>,
    asking: usize,
    credit: usize,
    /// How many were taken since it last won one, in this round.
    misses: usize,
    /// It is free unless another process has reserved it, so it is the best to try.
    last_freed: Option<usize>,
}

impl Search {
    pub(super) fn new(limit: usize) -> Self {
        let (slots, asking, misses, last_freed) = Default::default();
        Self { limit, slots, asking, credit: CREDIT_PER_ROUND, misses, last_freed }
    }

    pub(super) fn is_asking(&self) -> bool {
        self.asking > 0
    }

    /// The next slot to ask for, if more are needed. `draw` is any random number.
    pub(super) fn next(&mut self, demand: usize, draw: fn() -> usize) -> Option<usize> {
        if demand == 0 || self.credit == 0 || self.asking >= demand.max(1 + WIDENING * self.misses)
        {
            return None;
        }
        let start = self.last_freed.take().unwrap_or_else(draw) % self.limit;
        let slot =
            (start..self.limit).chain(0..start).find(|slot| !self.slots.contains_key(slot))?;
        self.slots.insert(slot, Use::Asking);
        (self.asking, self.credit) = (self.asking + 1, self.credit - 1);
        Some(slot)
    }

    pub(super) fn set(&mut self, slot: usize, now: Use) {
        let is_answer = self.slots.insert(slot, now) == Some(Use::Asking);
        self.asking -= usize::from(is_answer);
        if now == Use::Held {
            (self.credit, self.misses) = (self.credit + 2, 0);
        } else {
            self.misses += usize::from(is_answer);
        }
    }

    pub(super) fn free(&mut self, slot: usize) {
        self.slots.remove(&slot);
        (self.last_freed, self.credit) = (Some(slot), self.credit + 1);
    }

    pub(super) fn reserved(&self) -> impl Iterator<Item = usize> {
        self.slots.iter().filter(|(_, it)| **it == Use::Reserved).map(|(slot, _)| *slot)
    }

    /// Not before the last one's answers are in, or a caller might never hear that none is free.
    pub(super) fn begin_round(&mut self) {
        if !self.is_asking() {
            self.slots.retain(|_, it| *it != Use::Tried);
            (self.credit, self.misses) = (CREDIT_PER_ROUND, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many slots it asks for in one round, if each ends this way.
    fn asked(search: &mut Search, outcome: Use) -> usize {
        let ask = || search.next(100, || 7).inspect(|slot| search.set(*slot, outcome));
        std::iter::from_fn(ask).count()
    }

    #[test]
    fn a_round_asks_for_few_busy_slots_and_for_all_free_ones() {
        let mut search = Search::new(100);
        assert_eq!(asked(&mut search, Use::Tried), CREDIT_PER_ROUND);
        search.begin_round();
        assert_eq!(asked(&mut search, Use::Held), 100);
        search.free(42);
        assert_eq!([(); 2].map(|()| search.next(100, || 7)), [Some(42), None]);
    }
}
