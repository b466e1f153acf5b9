//! Who has one of a pool's permits in this process, and who is next. Pure functions of a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use crate::changes::Moment;
use crate::clock::Tick;

/// When the call arrived, and a number that is this place's alone.
pub(super) type Position = (Moment, u64);

struct Waiter {
    wake: Arc<Notify>,
    /// How long it has to take a permit that is offered. It may be a future that nobody polls.
    grace: Duration,
}

struct Holder<S> {
    /// `None` if the permit counts in this process alone.
    slot: Option<S>,
    deadline: Deadline,
}

/// When a holder stops counting.
#[derive(Clone, Copy)]
enum Deadline {
    /// For beginning its load, on the real clock.
    ToBegin(Tick),
    /// For ending it, on the region's, which may be manual.
    ToEnd(Tick),
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Status {
    Granted,
    /// A permit may be free, and is being asked for.
    Undecided,
    /// None was free.
    Queued,
    /// It was offered one, and came too late.
    Missed,
}

/// `S` is a permit's slot in the backend.
pub(super) struct Queue<S> {
    limit: usize,
    waiting: BTreeMap<Position, Waiter>,
    /// The waiters who have not been told that they must queue.
    undecided: BTreeMap<Position, Arc<Notify>>,
    holders: BTreeMap<Position, Holder<S>>,
}

impl<S> Queue<S> {
    pub(super) fn new(limit: usize) -> Self {
        let (waiting, undecided, holders) = Default::default();
        Self { limit, waiting, undecided, holders }
    }

    fn room(&self) -> usize {
        self.limit.saturating_sub(self.holders.len())
    }

    /// How many more permits it could hand out now.
    pub(super) fn demand(&self) -> usize {
        self.waiting.len().min(self.room())
    }

    /// Nobody waits, and nobody may turn out to be holding a permit for nothing.
    pub(super) fn is_settled(&self) -> bool {
        self.waiting.is_empty()
            && self.holders.values().all(|it| matches!(it.deadline, Deadline::ToEnd(_)))
    }

    pub(super) fn enter(
        &mut self,
        place: Position,
        wake: &Arc<Notify>,
        grace: Duration,
        may_be_free: bool,
    ) {
        if may_be_free && self.waiting.len() < self.room() {
            self.undecided.insert(place, wake.clone());
        }
        self.waiting.insert(place, Waiter { wake: wake.clone(), grace });
    }

    /// Offers a permit to the first in line. Returns its slot if nobody can have it.
    pub(super) fn offer(&mut self, slot: Option<S>, now: Tick) -> Option<S> {
        let first = (self.room() > 0).then(|| self.waiting.pop_first()).flatten();
        let Some((place, Waiter { wake, grace })) = first else { return slot };
        self.undecided.remove(&place);
        self.holders.insert(place, Holder { slot, deadline: Deadline::ToBegin(now + grace) });
        wake.notify_one();
        None
    }

    /// Tells those who hoped for a free permit that there is none. True if there were any.
    pub(super) fn refuse_undecided(&mut self) -> bool {
        let refused = std::mem::take(&mut self.undecided);
        refused.values().for_each(|wake| wake.notify_one());
        !refused.is_empty()
    }

    /// A permit that was offered is taken with this, and kept until `overdue_at`.
    pub(super) fn status(&mut self, place: Position, overdue_at: Tick) -> Status {
        match self.holders.get_mut(&place) {
            Some(holder) => {
                holder.deadline = Deadline::ToBegin(overdue_at);
                Status::Granted
            }
            None if self.undecided.contains_key(&place) => Status::Undecided,
            None if self.waiting.contains_key(&place) => Status::Queued,
            None => Status::Missed,
        }
    }

    /// False if the permit has been taken away.
    pub(super) fn begin_load(&mut self, place: Position, overdue_at: Tick) -> bool {
        let Some(holder) = self.holders.get_mut(&place) else { return false };
        holder.deadline = Deadline::ToEnd(overdue_at);
        true
    }

    /// Returns the slot that this frees.
    pub(super) fn leave(&mut self, place: Position) -> Option<S> {
        self.waiting.remove(&place);
        self.undecided.remove(&place);
        self.holders.remove(&place)?.slot
    }

    /// Those who are overdue go on without counting. Returns their slots.
    pub(super) fn dismiss_overdue(&mut self, now: Tick, regions_now: Tick) -> Vec<S> {
        let overdue = self.holders.extract_if(.., |_, holder| match holder.deadline {
            Deadline::ToBegin(at) => now >= at,
            Deadline::ToEnd(at) => regions_now >= at,
        });
        overdue.filter_map(|(_, holder)| holder.slot).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Status::{Granted, Missed, Queued, Undecided};
    use super::*;
    use crate::changes::Changes;

    const SECOND: Duration = Duration::from_secs(1);

    fn at(secs: u32) -> Tick {
        Tick::PAST + SECOND * secs
    }

    /// One permit, and three who entered in the reverse order of their arrival.
    fn three_in_line() -> (Queue<char>, [Position; 3]) {
        let (mut queue, changes) = (Queue::new(1), Changes::new(Default::default(), SECOND));
        let places = [(); 3].map(|()| (changes.begin().began, 0));

        places.iter().rev().for_each(|place| queue.enter(*place, &Arc::default(), SECOND, true));
        (queue, places)
    }

    #[test]
    fn the_earliest_call_is_served_first_and_no_more_than_the_limit() {
        let (mut queue, places) = three_in_line();
        assert_eq!(
            [queue.offer(Some('a'), at(0)), queue.offer(Some('b'), at(0))],
            [None, Some('b')]
        );
        assert_eq!(places.map(|place| queue.status(place, at(9))), [Granted, Queued, Undecided]);
        assert_eq!((queue.leave(places[0]), queue.demand()), (Some('a'), 1));
    }

    #[test]
    fn an_offer_that_is_not_taken_and_a_load_that_hangs_are_dismissed() {
        let (mut queue, [unpolled, hung, _]) = three_in_line();
        queue.offer(Some('a'), at(0));
        assert_eq!(queue.dismiss_overdue(at(1), at(0)), ['a']);
        queue.offer(Some('b'), at(1));
        assert_eq!([unpolled, hung].map(|place| queue.status(place, at(5))), [Missed, Granted]);
        assert!(queue.begin_load(hung, at(30)) && !queue.begin_load(unpolled, at(30)));
        assert_eq!(
            [29, 30].map(|secs| queue.dismiss_overdue(at(99), at(secs))),
            [vec![], vec!['b']]
        );
    }
}
