//! Who may lead a flight. Pure functions of a time.

use std::time::Duration;

use smallvec::SmallVec;

use crate::clock::Tick;

/// A leader who has not begun to load by then is taken for a future that nobody polls.
const ASKING_TIME: Duration = Duration::from_secs(1);
/// How many may load at once while errors that cannot be shared keep coming.
const MAX_LEADERS: u64 = 16;

#[derive(Clone, Copy)]
struct Lead {
    id: u64,
    since: Tick,
    is_loading: bool,
}

impl Lead {
    fn overdue_at(self, wait: Duration) -> Tick {
        self.since + if self.is_loading { wait } else { wait.min(ASKING_TIME) }
    }
}

#[derive(Default)]
pub(super) struct State {
    /// Those who are overdue are taken off the list, and go on without counting.
    leaders: SmallVec<[Lead; 1]>,
    /// How many have led so far.
    pub(super) leads: u64,
    pub(super) followers: usize,
    /// Whoever comes first may fill a vacancy. Otherwise it is for the follower who was woken.
    pub(super) open_to_all: bool,
    pub(super) failures: u64,
}

impl State {
    /// One more for each failure after the first, which doubles every wave.
    fn limit(&self) -> usize {
        self.failures.clamp(1, MAX_LEADERS) as usize
    }

    pub(super) fn has_vacancy(&self) -> bool {
        self.leaders.len() < self.limit()
    }

    fn dismiss_overdue(&mut self, now: Tick, wait: Duration) {
        let before = self.leaders.len();
        self.leaders.retain(|lead| now < lead.overdue_at(wait));
        self.open_to_all |= self.leaders.len() < before;
    }

    /// The newcomer's id if it leads. Otherwise it follows.
    pub(super) fn join(&mut self, now: Tick, wait: Duration) -> Option<u64> {
        let lead = self.try_lead(self.followers == 0, now, wait).ok();
        self.followers += usize::from(lead.is_none());
        lead
    }

    /// The new leader's id, or when to try again unless woken.
    pub(super) fn try_lead(
        &mut self,
        is_next: bool,
        now: Tick,
        wait: Duration,
    ) -> Result<u64, Tick> {
        self.dismiss_overdue(now, wait);
        if !(self.has_vacancy() && (is_next || self.open_to_all)) {
            // A successor wakes nobody as it takes over, and may be overdue sooner than these.
            let overdue = self.leaders.iter().map(|lead| lead.overdue_at(wait));
            return Err(overdue.fold(now + ASKING_TIME, Tick::min));
        }
        self.leads += 1;
        self.leaders.push(Lead { id: self.leads, since: now, is_loading: false });
        self.open_to_all &= self.has_vacancy();
        Ok(self.leads)
    }

    /// For a flight that has only just been made.
    pub(super) fn lead_and_load(&mut self, now: Tick) -> u64 {
        self.leads += 1;
        self.leaders.push(Lead { id: self.leads, since: now, is_loading: true });
        self.leads
    }

    /// False if this leader was slow, and those who replaced it are loading already.
    pub(super) fn begin_load(&mut self, id: u64, now: Tick, wait: Duration) -> bool {
        self.dismiss_overdue(now, wait);
        if self.loading() >= self.limit() {
            return false;
        }
        self.resign(id);
        self.leaders.push(Lead { id, since: now, is_loading: true });
        self.open_to_all &= self.has_vacancy();
        true
    }

    pub(super) fn loading(&self) -> usize {
        self.leaders.iter().filter(|lead| lead.is_loading).count()
    }

    pub(super) fn resign(&mut self, id: u64) {
        self.leaders.retain(|lead| lead.id != id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WAIT: Duration = Duration::from_secs(30);

    fn at(secs: u64) -> Tick {
        Tick::PAST + Duration::from_secs(secs)
    }

    #[test]
    fn a_load_is_joined_by_one_more_for_each_wait() {
        let mut state = State::default();
        for start in [0, 30, 60] {
            let id = state.try_lead(start == 0, at(start), WAIT).unwrap();
            assert!(state.begin_load(id, at(start), WAIT));
            assert_eq!(state.try_lead(true, at(start + 29), WAIT), Err(at(start + 30)));
        }
    }

    #[test]
    fn a_leader_who_is_slow_to_ask_is_replaced_and_only_one_of_the_two_loads() {
        for slow_one_first in [true, false] {
            let mut state = State::default();
            let slow = state.try_lead(true, at(0), WAIT).unwrap();
            assert_eq!(state.try_lead(true, at(0), WAIT), Err(at(1)));
            let other = state.try_lead(false, at(1), WAIT).unwrap();
            let order = if slow_one_first { [slow, other] } else { [other, slow] };
            assert_eq!(order.map(|id| state.begin_load(id, at(1), WAIT)), [true, false]);
        }
    }

    #[test]
    fn a_newcomer_does_not_take_the_vacancy_of_a_follower_who_was_woken() {
        let mut state = State::default();
        let first = state.try_lead(true, at(0), WAIT).unwrap();
        state.resign(first);
        assert!(state.try_lead(false, at(0), WAIT).is_err());
        assert!(state.try_lead(true, at(0), WAIT).is_ok());
    }
}
