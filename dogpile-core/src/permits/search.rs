//! Which of a pool's slots this process asks the backend for next.
//!
//! It has a little credit for each round, and earns more with each slot that it wins. So it soon
//! has many slots if they are free, and costs the backend little while none is.

use std::collections::BTreeMap;

const CREDIT_PER_ROUND: usize = 8;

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
    slots: BTreeMap<usize, Use>,
    asking: usize,
    credit: usize,
    /// It is free unless another process has reserved it, so it is the best to try.
    last_freed: Option<usize>,
}

impl Search {
    pub(super) fn new() -> Self {
        Self { slots: BTreeMap::new(), asking: 0, credit: CREDIT_PER_ROUND, last_freed: None }
    }

    pub(super) fn is_asking(&self) -> bool {
        self.asking > 0
    }

    /// The next slot to ask for, if more are needed. `draw` is any random number.
    pub(super) fn next(
        &mut self,
        limit: usize,
        demand: usize,
        draw: fn() -> usize,
    ) -> Option<usize> {
        if self.asking >= demand || self.credit == 0 {
            return None;
        }
        let start = self.last_freed.take().unwrap_or_else(draw) % limit;
        let slot = (start..limit).chain(0..start).find(|slot| !self.slots.contains_key(slot))?;
        self.slots.insert(slot, Use::Asking);
        (self.asking, self.credit) = (self.asking + 1, self.credit - 1);
        Some(slot)
    }

    pub(super) fn set(&mut self, slot: usize, now: Use) {
        self.asking -= usize::from(self.slots.insert(slot, now) == Some(Use::Asking));
        self.credit += if now == Use::Held { 2 } else { 0 };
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
            self.credit = CREDIT_PER_ROUND;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many slots it asks for in one round, if each ends this way.
    fn asked(search: &mut Search, outcome: Use) -> usize {
        let ask = || search.next(100, 100, || 7).inspect(|slot| search.set(*slot, outcome));
        std::iter::from_fn(ask).count()
    }

    #[test]
    fn a_round_asks_for_few_busy_slots_and_for_all_free_ones() {
        let mut search = Search::new();
        assert_eq!(asked(&mut search, Use::Tried), CREDIT_PER_ROUND);
        search.begin_round();
        assert_eq!(asked(&mut search, Use::Held), 100);
        search.free(42);
        assert_eq!([(); 2].map(|()| search.next(100, 100, || 7)), [Some(42), None]);
    }
}
