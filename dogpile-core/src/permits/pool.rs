//! The permits of one function. It joins this process's queue to the backend's slots.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::fleet::{Fleet, Slot, Wanted};
use super::queue::Queue;
use super::search::{Search, Use};
use crate::clock::{Clock, Tick};
use crate::runtime;
use crate::telemetry::Meter;

/// While anyone waits, a new round of the search begins after 1 to 4 times this.
const ROUND: Duration = Duration::from_millis(10);

pub(super) struct Pool {
    name: String,
    meter: Arc<Meter>,
    pub(super) clock: Clock,
    /// `None` if its permits count in this process alone.
    fleet: Option<Fleet>,
    state: Mutex<State>,
}

pub(super) struct State {
    pub(super) queue: Queue<Slot>,
    search: Search,
    /// Those of the latest caller.
    pub(super) lock_and_wait: (Duration, Duration),
    /// Slots to pass on or give back.
    pub(super) spare: Vec<Slot>,
    had_demand: bool,
    has_timer: bool,
}

impl Pool {
    pub(super) fn new(name: String, meter: Arc<Meter>, clock: Clock, fleet: Option<Fleet>) -> Self {
        let (lock_and_wait, spare, had_demand, has_timer) = Default::default();
        let (queue, search) = (Queue::new(), Search::new());
        let state =
            Mutex::new(State { queue, search, lock_and_wait, spare, had_demand, has_timer });
        Self { name, meter, clock, fleet, state }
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

    /// Makes the change, and hands out what can be. Returns the slots to ask for.
    fn settle(self: &Arc<Self>, change: impl FnOnce(&mut State, Tick)) -> Vec<usize> {
        let (mut guard, now) = (self.state.lock(), self.clock.now());
        if !guard.has_timer {
            guard.begin_round(now);
        }
        change(&mut guard, now);
        let State { queue, search, spare, had_demand, has_timer, .. } = &mut *guard;
        let fleet = self.fleet.as_ref().filter(|fleet| fleet.is_usable());
        let pass_on = |slot| match fleet {
            Some(fleet) if fleet.can_reuse(&slot) => queue.offer(Some(slot), now),
            _ => Some(slot),
        };
        let released = Vec::from_iter(spare.drain(..).filter_map(pass_on));
        released.iter().for_each(|slot| search.free(slot.number));
        while fleet.is_none() && queue.demand() > 0 {
            queue.offer(None, now);
        }
        let (limit, demand) = (queue.limit, queue.demand());
        let draw = || runtime::random::<u32>() as usize;
        let wanted = Vec::from_iter(std::iter::from_fn(|| search.next(limit, demand, draw)));
        if !search.is_asking() {
            queue.stop_asking();
        }
        let is_sated = std::mem::replace(had_demand, demand > 0) && demand == 0;
        let unwanted = if is_sated { search.reserved().collect() } else { Vec::new() };
        let needs_timer = !*has_timer && !queue.is_settled();
        *has_timer |= needs_timer;
        drop(guard);

        drop(released);
        if let Some(fleet) = &self.fleet {
            unwanted.into_iter().for_each(|slot| fleet.interrupt(&self.name, slot));
        }
        if needs_timer {
            runtime::spawn(self.clone().next_round());
        }
        wanted
    }

    async fn next_round(self: Arc<Self>) {
        runtime::sleep(ROUND.mul_f64(1.0 + 3.0 * runtime::random::<f64>())).await;
        self.update_later(|state, now| {
            state.begin_round(now);
            state.has_timer = false;
        });
    }

    async fn seek(self: Arc<Self>, number: usize) {
        let Some(fleet) = &self.fleet else { return };
        let (lock, wait) = self.state.lock().lock_and_wait;
        let is_wanted = || {
            self.update_later(|state, _| state.search.set(number, Use::Reserved));
            self.with_queue(|queue| queue.demand() > 0)
        };
        let wanted = Wanted { pool: &self.name, number, meter: &self.meter, lock, wait };
        let found = fleet.seek(wanted, is_wanted).await;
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

impl State {
    fn begin_round(&mut self, now: Tick) {
        self.spare.extend(self.queue.dismiss_overdue(now));
        self.search.begin_round();
    }
}
