//! Flights: one per key per process, shared by everyone who wants that key loaded.
//!
//! A leader may load; followers wait for its result `R`. A leader that is dropped, by a
//! cancellation, a panic or an error, leaves a vacancy. No follower is handed anything that others
//! need, since it may be a future that nobody polls: it is only woken, and must come and take it.

mod state;

use std::collections::hash_map::Entry;
use std::pin::pin;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::select;
use parking_lot::{Mutex, MutexGuard};
use state::State;
use tokio::sync::Notify;

use crate::clock::{Clock, Tick};
use crate::key::Key;
use crate::runtime;

/// How long a woken follower has to fill a vacancy before all are woken.
const GRACE: Duration = Duration::from_millis(10);

/// The part of a flight that does not depend on its result.
#[derive(Default)]
struct Queue {
    state: Mutex<State>,
    wake: Notify,
}

impl Queue {
    /// Wakes one follower if there is a vacancy. Waking all would be quadratic when loads fail.
    fn offer(self: &Arc<Self>, state: MutexGuard<'_, State>) {
        if state.followers == 0 || !state.has_vacancy() {
            return;
        }
        let (leads, queue) = (state.leads, self.clone());
        drop(state);
        self.wake.notify_one();
        runtime::spawn(async move {
            runtime::sleep(GRACE).await;
            let mut state = queue.state.lock();
            if state.leads == leads && state.followers > 0 {
                state.open_to_all = true;
                drop(state);
                queue.wake.notify_waiters();
            }
        });
    }
}

type Map<R, N> = Arc<Mutex<HashMap<Key, Weak<Flight<R, N>>>>>;

/// It lasts for as long as it has a leader or a follower.
struct Flight<R, N> {
    map: Map<R, N>,
    key: Key,
    queue: Arc<Queue>,
    /// Set when the flight ends. It holds `None` if nobody else was in it, or it was disbanded.
    result: OnceLock<Option<R>>,
    /// What its leaders pass on to one another.
    notes: Mutex<N>,
}

impl<R, N> Flight<R, N> {
    fn state(&self) -> MutexGuard<'_, State> {
        self.queue.state.lock()
    }

    fn unlist(&self) {
        let mut map = self.map.lock();
        if let Entry::Occupied(listed) = map.entry(self.key.clone())
            && std::ptr::eq(listed.get().as_ptr(), self)
        {
            listed.remove();
            if map.is_empty() {
                map.shrink_to(64);
            }
        }
    }
}

impl<R, N> Drop for Flight<R, N> {
    fn drop(&mut self) {
        if self.result.get().is_none() {
            self.unlist();
        }
    }
}

pub(crate) struct Flights<R, N>(Map<R, N>);

impl<R, N: Default> Flights<R, N> {
    pub(crate) fn new() -> Self {
        Self(Map::default())
    }

    pub(crate) fn join(
        &self,
        key: &Key,
        now: Tick,
        wait: Duration,
    ) -> Result<Leader<R, N>, Follower<R, N>> {
        let mut map = self.0.lock();
        let flight =
            map.get(key).and_then(Weak::upgrade).unwrap_or_else(|| self.open(&mut map, key));
        drop(map);
        let lead = flight.state().join(now, wait);
        match lead {
            Some(id) => Ok(Leader { flight, id }),
            None => Err(Follower(flight)),
        }
    }

    /// Leads a new flight, which later callers join, and counts as loading. An earlier one goes on
    /// for those who are in it.
    pub(crate) fn supersede(&self, key: &Key, now: Tick) -> Leader<R, N> {
        let mut map = self.0.lock();
        let flight = self.open(&mut map, key);
        let id = flight.state().lead_and_load(now);
        Leader { flight, id }
    }

    /// As [`supersede`](Self::supersede), unless the key has a flight.
    pub(crate) fn lead_if_none(&self, key: &Key, now: Tick) -> Option<Leader<R, N>> {
        let mut map = self.0.lock();
        let Entry::Vacant(place) = map.entry(key.clone()) else { return None };
        let flight = self.new_flight(key);
        place.insert(Arc::downgrade(&flight));
        let id = flight.state().lead_and_load(now);
        Some(Leader { flight, id })
    }

    pub(crate) fn is_loading(&self, key: &Key) -> bool {
        // Dropped after the lock, which it takes if it is the last.
        let flight = self.0.lock().get(key).and_then(Weak::upgrade);
        flight.is_some_and(|flight| flight.state().loading() > 0)
    }

    pub(crate) fn has(&self, key: &Key) -> bool {
        self.0.lock().contains_key(key)
    }

    /// Whether a newcomer would follow, as far as is known without the time.
    pub(crate) fn is_led(&self, key: &Key) -> bool {
        let flight = self.0.lock().get(key).and_then(Weak::upgrade);
        flight.is_some_and(|flight| !flight.state().has_vacancy())
    }

    fn open(&self, map: &mut HashMap<Key, Weak<Flight<R, N>>>, key: &Key) -> Arc<Flight<R, N>> {
        let flight = self.new_flight(key);
        map.insert(key.clone(), Arc::downgrade(&flight));
        flight
    }

    fn new_flight(&self, key: &Key) -> Arc<Flight<R, N>> {
        let (queue, result, notes) = Default::default();
        Arc::new(Flight { map: self.0.clone(), key: key.clone(), queue, result, notes })
    }
}

/// The right to ask for the lease and then to load, in this process.
pub(crate) struct Leader<R, N> {
    flight: Arc<Flight<R, N>>,
    id: u64,
}

impl<R: Send + Sync + 'static, N: Send + 'static> Leader<R, N> {
    pub(crate) fn notes(&self) -> MutexGuard<'_, N> {
        self.flight.notes.lock()
    }

    /// Several callers are loading side by side, so the lease must not hold them off.
    pub(crate) fn is_ramping(&self) -> bool {
        self.flight.state().failures > 1
    }

    /// False if this leader took so long to get here that another is loading in its place.
    pub(crate) fn begin_load(&self, now: Tick, wait: Duration) -> bool {
        self.flight.state().begin_load(self.id, now, wait)
    }

    /// Each follower needs a result of its own, so more of them may load at once.
    pub(crate) fn fail(self) {
        self.flight.state().failures += 1;
    }

    /// Ends the flight. `result` is called only if anyone is there to take it.
    pub(crate) fn finish(&self, result: impl FnOnce() -> R) {
        self.end(|| Some(result()));
    }

    fn end(&self, result: impl FnOnce() -> Option<R>) {
        self.flight.unlist();
        // Once it is unlisted, nobody can join.
        let has_company = Arc::strong_count(&self.flight) > 1;
        let _ = self.flight.result.set(has_company.then(result).flatten());
        if has_company {
            self.flight.queue.wake.notify_waiters();
        }
    }

    /// As `finish`, for a result that was found and not loaded. A load under way keeps its flight.
    pub(crate) fn share(self, result: impl FnOnce() -> R) {
        if self.flight.state().loading() == 0 {
            self.finish(result);
        }
    }

    /// As `share`, with no result: all followers go round at once.
    pub(crate) fn disband(self) {
        if self.flight.state().loading() == 0 {
            self.end(|| None);
        }
    }

    /// Becomes a follower, and leaves a vacancy once `event` has come. So waiting for another
    /// process does not depend on this caller's being polled.
    pub(crate) fn step_down_until(self, event: impl Future + Send + 'static) -> Follower<R, N> {
        self.flight.state().followers += 1;
        let follower = Follower(self.flight.clone());
        runtime::spawn(event.map(|_| drop(self)));
        follower
    }
}

impl<R, N> Drop for Leader<R, N> {
    fn drop(&mut self) {
        if self.flight.result.get().is_none() {
            let mut state = self.flight.state();
            state.resign(self.id);
            self.flight.queue.offer(state);
        }
    }
}

/// Counted in its flight's `followers`.
pub(crate) struct Follower<R, N>(Arc<Flight<R, N>>);

impl<R, N> Follower<R, N> {
    /// Waits until this caller is to lead the flight, or that has ended. `wait` is how long a load
    /// may take before it counts as stuck.
    pub(crate) async fn wait(
        &self,
        clock: &Clock,
        wait: Duration,
    ) -> Result<Leader<R, N>, Option<&R>> {
        let (Flight { queue, result, .. }, mut was_woken) = (&*self.0, false);
        loop {
            let woken = queue.wake.notified();
            if let Some(result) = result.get() {
                return Err(result.as_ref());
            }
            let retry_at = {
                let mut state = queue.state.lock();
                let is_next = was_woken || state.followers == 1;
                match state.try_lead(is_next, clock.now(), wait) {
                    Err(retry_at) => retry_at,
                    Ok(id) => {
                        queue.offer(state);
                        return Ok(Leader { flight: self.0.clone(), id });
                    }
                }
            };
            select(pin!(woken), pin!(clock.sleep_until(retry_at))).await;
            was_woken = true;
        }
    }
}

impl<R, N> Drop for Follower<R, N> {
    fn drop(&mut self) {
        self.0.state().followers -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WAIT: Duration = Duration::from_secs(3600);

    #[tokio::test]
    async fn a_vacancy_goes_past_a_follower_that_is_not_polled_and_the_result_reaches_it() {
        let (flights, clock) = (Flights::<u8, ()>::new(), Clock::default());
        let join = || flights.join(&"key".into(), clock.now(), WAIT);
        let (Ok(leader), Err(first), Err(second)) = (join(), join(), join()) else {
            panic!("one leads")
        };
        assert!(leader.begin_load(clock.now(), WAIT));
        let [mut unpolled, mut live] = [&first, &second].map(|it| Box::pin(it.wait(&clock, WAIT)));
        assert!((&mut unpolled).now_or_never().is_none() && (&mut live).now_or_never().is_none());
        drop(leader);
        tokio::time::timeout(WAIT / 100, live).await.unwrap().ok().unwrap().finish(|| 7);
        assert_eq!(unpolled.await.err(), Some(Some(&7)));
        assert!(flights.0.lock().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn a_successor_that_is_not_polled_is_replaced_long_before_wait() {
        runtime::simulate(0);
        let (flights, clock) = (Flights::<u8, ()>::new(), Clock::default());
        let join = || flights.join(&"key".into(), clock.now(), WAIT);
        let (Ok(leader), Err(first), Err(second)) = (join(), join(), join()) else {
            panic!("one leads")
        };
        assert!(leader.begin_load(clock.now(), WAIT));
        let [mut next, mut live] = [&first, &second].map(|it| Box::pin(it.wait(&clock, WAIT)));
        assert!((&mut next).now_or_never().is_none() && (&mut live).now_or_never().is_none());
        drop(leader);
        let _unpolled = next.await.ok().unwrap();
        assert!(tokio::time::timeout(WAIT / 100, live).await.unwrap().is_ok());
    }
}
