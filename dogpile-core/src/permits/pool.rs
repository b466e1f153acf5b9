//! The permits of one function. It joins this process's queue to the backend's slots.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::PoolId;
use super::fleet::{Fleet, Slot, Wanted};
use super::queue::{Position, Queue};
use super::search::{Search, Use};
use crate::clock::{Clock, Tick};
use crate::key::Key;
use crate::runtime;
use crate::telemetry::Meter;

/// While anyone waits, a new round of the search begins after 1 to 4 times this.
const ROUND: Duration = Duration::from_millis(10);
/// For this long after a search has found nothing, nobody waits for the next to say the same.
const STAYS_FULL: Duration = Duration::from_millis(200);

pub(super) struct Pool {
    name: String,
    meter: Arc<Meter>,
    pub(super) real_clock: Clock,
    pub(super) regions_clock: Clock,
    /// `None` if its permits count in this process alone.
    fleet: Option<Fleet>,
    /// One of its keys, which are all on one shard.
    key: Option<Key>,
    state: Mutex<State>,
}

pub(super) struct State {
    pub(super) queue: Queue<Slot>,
    search: Search,
    /// Those of the latest caller.
    pub(super) lock_and_wait: (Duration, Duration),
    /// Slots to pass on or give back.
    spare: Vec<Slot>,
    full_until: Tick,
    had_demand: bool,
    has_timer: bool,
}

impl State {
    pub(super) fn enter(
        &mut self,
        place: Position,
        wake: &Arc<Notify>,
        grace: Duration,
        now: Tick,
    ) {
        self.queue.enter(place, wake, grace, now >= self.full_until);
    }

    pub(super) fn leave(&mut self, place: Position) {
        self.spare.extend(self.queue.leave(place));
    }

    /// Offers what permits it has. Returns the slots that are to be given back.
    fn hand_out(&mut self, fleet: Option<&Fleet>, now: Tick) -> Vec<Slot> {
        let pass_on = |slot| match fleet {
            Some(fleet) if fleet.can_reuse(&slot) => self.queue.offer(Some(slot), now),
            _ => Some(slot),
        };
        let released = Vec::from_iter(self.spare.drain(..).filter_map(pass_on));
        for slot in &released {
            self.search.free(slot.number);
            self.full_until = Tick::PAST;
        }
        while fleet.is_none() && self.queue.demand() > 0 {
            self.queue.offer(None, now);
        }
        released
    }

    /// The slots to ask for. If there is none to hope for, says so to those who hoped.
    fn search_on(&mut self, now: Tick) -> Vec<usize> {
        let (demand, draw) = (self.queue.demand(), || runtime::random::<u32>() as usize);
        let wanted = Vec::from_iter(std::iter::from_fn(|| self.search.next(demand, draw)));
        if !self.search.is_asking() && self.queue.refuse_undecided() {
            self.full_until = now + STAYS_FULL;
        }
        wanted
    }

    /// The reservations to give up, if the last who could use one has just gone.
    fn unwanted(&mut self) -> Vec<usize> {
        let has_demand = self.queue.demand() > 0;
        let has_ended = std::mem::replace(&mut self.had_demand, has_demand) && !has_demand;
        if has_ended { self.search.reserved().collect() } else { Vec::new() }
    }
}

impl Pool {
    pub(super) fn new(
        id: &PoolId,
        meter: Arc<Meter>,
        regions_clock: Clock,
        fleet: Option<Fleet>,
    ) -> Self {
        let (lock_and_wait, spare, full_until, had_demand, has_timer) = Default::default();
        let (queue, search) = (Queue::new(id.limit), Search::new(id.limit));
        let state = Mutex::new(State {
            queue,
            search,
            lock_and_wait,
            spare,
            full_until,
            had_demand,
            has_timer,
        });
        Self {
            name: id.name.clone(),
            meter,
            real_clock: Clock::default(),
            regions_clock,
            key: fleet.as_ref().map(|fleet| fleet.key_of(&id.name)),
            fleet,
            state,
        }
    }

    fn shard(&self) -> Option<(&Fleet, &Key)> {
        self.fleet.as_ref().zip(self.key.as_ref())
    }

    pub(super) fn is_failing(&self) -> bool {
        self.shard().is_some_and(|(fleet, key)| fleet.primary.is_failing(key))
    }

    /// For what frees no permit, and needs none.
    pub(super) fn with_queue<R>(&self, work: impl FnOnce(&mut Queue<Slot>) -> R) -> R {
        work(&mut self.state.lock().queue)
    }

    /// A caller's change. A backend that answers at once has done so when this returns.
    pub(super) fn update(self: &Arc<Self>, change: impl FnOnce(&mut State, Tick)) {
        for slot in self.settle(change) {
            drop(runtime::start_on(runtime::handle(), self.clone().seek(slot)));
        }
    }

    /// A change by one of the pool's own tasks. Were they to start others at once, they would nest.
    fn update_later(self: &Arc<Self>, change: impl FnOnce(&mut State, Tick)) {
        self.settle(change).into_iter().for_each(|slot| runtime::spawn(self.clone().seek(slot)));
    }

    /// Makes the change, and does what follows from it. Returns the slots to ask for.
    fn settle(self: &Arc<Self>, change: impl FnOnce(&mut State, Tick)) -> Vec<usize> {
        let (mut state, now) = (self.state.lock(), self.real_clock.now());
        if !state.has_timer {
            self.begin_round(&mut state, now);
        }
        change(&mut state, now);
        let released = state.hand_out(
            self.shard().and_then(|(fleet, key)| fleet.primary.serves(key).then_some(fleet)),
            now,
        );
        let (wanted, unwanted) = (state.search_on(now), state.unwanted());
        let needs_timer = !state.has_timer && !state.queue.is_settled();
        state.has_timer |= needs_timer;
        drop(state);

        drop(released);
        if let Some(fleet) = &self.fleet {
            unwanted.into_iter().for_each(|slot| fleet.interrupt(&self.name, slot));
        }
        if needs_timer {
            runtime::spawn(self.clone().next_round());
        }
        wanted
    }

    fn begin_round(&self, state: &mut State, now: Tick) {
        state.spare.extend(state.queue.dismiss_overdue(now, self.regions_clock.now()));
        state.search.begin_round();
    }

    async fn next_round(self: Arc<Self>) {
        runtime::sleep(ROUND.mul_f64(1.0 + 3.0 * runtime::random::<f64>())).await;
        self.update_later(|state, now| {
            self.begin_round(state, now);
            state.has_timer = false;
        });
    }

    async fn seek(self: Arc<Self>, number: usize) {
        let Some(fleet) = &self.fleet else { return };
        let (lock, wait) = self.state.lock().lock_and_wait;
        let go_on_waiting = || {
            self.update_later(|state, _| state.search.set(number, Use::Reserved));
            self.with_queue(|queue| queue.demand() > 0)
        };
        let wanted = Wanted { pool: &self.name, number, meter: &self.meter, lock, wait };
        let found = fleet.seek(wanted, go_on_waiting).await;
        self.update_later(|State { queue, search, spare, .. }, now| {
            search.set(number, if matches!(found, Ok(Some(_))) { Use::Held } else { Use::Tried });
            match found {
                Ok(None) => {}
                Ok(slot) => spare.extend(queue.offer(slot, now)),
                // The backend must not hold a call up, so this one counts here alone.
                Err(_) => drop(queue.offer(None, now)),
            }
        });
    }
}
