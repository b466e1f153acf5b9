//! Flights: one per key per process, shared by everyone who wants that key loaded.
//!
//! A leader may load; followers wait for its result `R`. A leader that is dropped, by a
//! cancellation, a panic or an error, leaves a vacancy. No follower is handed anything that others
//! need, since it may be a future that nobody polls: it is only woken, and must come and take it.

mod state;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::HashMap;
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

struct Flight<R, N> {
    queue: Arc<Queue>,
    /// Set when the flight ends. It holds `None` if nobody was following.
    result: OnceLock<Option<R>>,
    /// What its leaders pass on to one another.
    notes: Mutex<N>,
    /// Changes only with the map locked.
    members: AtomicUsize,
}

type Map<R, N> = Arc<Mutex<HashMap<Key, Arc<Flight<R, N>>>>>;

pub(crate) struct Flights<R, N>(Map<R, N>);

pub(crate) enum Role<R, N> {
    Leader(Leader<R, N>),
    Follower(Follower<R, N>),
}

impl<R, N: Default> Flights<R, N> {
    pub(crate) fn new() -> Self {
        Self(Map::default())
    }

    pub(crate) fn join(&self, key: &Key, now: Tick, wait: Duration) -> Role<R, N> {
        let mut map = self.0.lock();
        let flight = map.entry(key.clone()).or_insert_with(|| {
            let (queue, result, notes, members) = Default::default();
            Arc::new(Flight { queue, result, notes, members })
        });
        let member = Member::new(&self.0, key, flight);
        drop(map);
        let mut state = member.flight.queue.state.lock();
        let is_next = state.followers == 0;
        let lead = state.try_lead(is_next, now, wait);
        state.followers += usize::from(lead.is_err());
        drop(state);
        match lead {
            Ok(id) => Role::Leader(Leader { member, id }),
            Err(_) => Role::Follower(Follower(member)),
        }
    }
}

/// Keeps a flight on the map.
struct Member<R, N> {
    map: Map<R, N>,
    key: Key,
    flight: Arc<Flight<R, N>>,
}

impl<R, N> Member<R, N> {
    /// Call with the map locked, or for a flight that has a member.
    fn new(map: &Map<R, N>, key: &Key, flight: &Arc<Flight<R, N>>) -> Self {
        flight.members.fetch_add(1, SeqCst);
        Self { map: map.clone(), key: key.clone(), flight: flight.clone() }
    }

    fn another(&self) -> Self {
        Self::new(&self.map, &self.key, &self.flight)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.flight.queue.state.lock()
    }

    fn unlist(&self, map: &mut HashMap<Key, Arc<Flight<R, N>>>) {
        if map.get(&self.key).is_some_and(|listed| Arc::ptr_eq(listed, &self.flight)) {
            map.remove(&self.key);
            if map.is_empty() {
                map.shrink_to(64);
            }
        }
    }
}

impl<R, N> Drop for Member<R, N> {
    fn drop(&mut self) {
        let mut map = self.map.lock();
        if self.flight.members.fetch_sub(1, SeqCst) == 1 {
            self.unlist(&mut map);
        }
    }
}

/// The right to ask for the lease and then to load, in this process.
pub(crate) struct Leader<R, N> {
    member: Member<R, N>,
    id: u64,
}

impl<R, N> Leader<R, N> {
    pub(crate) fn notes(&self) -> MutexGuard<'_, N> {
        self.member.flight.notes.lock()
    }

    /// Several callers are loading side by side, so the lease must not hold them off.
    pub(crate) fn is_ramping(&self) -> bool {
        self.member.state().failures > 1
    }

    /// False if this leader took so long to get here that another is loading in its place.
    pub(crate) fn begin_load(&self, now: Tick, wait: Duration) -> bool {
        self.member.state().begin_load(self.id, now, wait)
    }

    /// Each follower needs a result of its own, so more of them may load at once.
    pub(crate) fn fail(self) {
        let mut state = self.member.state();
        state.failures = state.failures.saturating_add(1);
    }

    /// Ends the flight. `result` is called only if anyone is there to take it.
    pub(crate) fn finish(self, result: impl FnOnce() -> R) {
        let Member { map, flight, .. } = &self.member;
        self.member.unlist(&mut map.lock());
        // Leaders too, since one may yet turn into a follower.
        let _ = flight.result.set((flight.members.load(SeqCst) > 1).then(result));
        flight.queue.wake.notify_waiters();
    }

    /// As `finish`, for a result that was found and not loaded. A load under way keeps its flight.
    pub(crate) fn share(self, result: impl FnOnce() -> R) {
        if !self.member.state().is_anyone_loading() {
            self.finish(result);
        }
    }

    /// Becomes a follower, and leaves a vacancy once `event` has come. So waiting for another
    /// process does not depend on this caller's being polled.
    pub(crate) fn step_down_until(
        self,
        event: impl Future<Output = ()> + Send + 'static,
    ) -> Follower<R, N>
    where
        R: Send + Sync + 'static,
        N: Send + 'static,
    {
        self.member.state().followers += 1;
        let follower = Follower(self.member.another());
        runtime::spawn(async move {
            event.await;
            drop(self);
        });
        follower
    }
}

impl<R, N> Drop for Leader<R, N> {
    fn drop(&mut self) {
        let flight = &self.member.flight;
        if flight.result.get().is_none() {
            let mut state = self.member.state();
            state.resign(self.id);
            flight.queue.offer(state);
        }
    }
}

/// Counted in its flight's `followers`.
pub(crate) struct Follower<R, N>(Member<R, N>);

impl<R, N> Follower<R, N> {
    /// Waits until the flight has ended, or this caller is to lead it. `wait` is how long a load
    /// may take before it counts as stuck.
    pub(crate) async fn wait(&self, clock: &Clock, wait: Duration) -> Option<Leader<R, N>> {
        let (Flight { queue, result, .. }, mut was_woken) = (&*self.0.flight, false);
        loop {
            let woken = queue.wake.notified();
            if result.get().is_some() {
                return None;
            }
            let lead = {
                let mut state = queue.state.lock();
                let is_next = was_woken || state.followers == 1;
                let lead = state.try_lead(is_next, clock.now(), wait);
                if lead.is_ok() {
                    queue.offer(state);
                }
                lead
            };
            match lead {
                Ok(id) => return Some(Leader { member: self.0.another(), id }),
                Err(retry_at) => tokio::select! {
                    biased;
                    () = woken => was_woken = true,
                    () = clock.sleep_until(retry_at) => was_woken = true,
                },
            }
        }
    }

    pub(crate) fn result(&self) -> Option<&R> {
        self.0.flight.result.get()?.as_ref()
    }
}

impl<R, N> Drop for Follower<R, N> {
    fn drop(&mut self) {
        self.0.state().followers -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    const WAIT: Duration = Duration::from_secs(3600);

    fn leader_and_followers<const N: usize>(
        flights: &Flights<u8, ()>,
    ) -> (Leader<u8, ()>, [Follower<u8, ()>; N]) {
        let join = || flights.join(&"key".into(), Clock::default().now(), WAIT);
        let Role::Leader(leader) = join() else { panic!("the first leads") };
        assert!(leader.begin_load(Clock::default().now(), WAIT));
        let follow = |()| match join() {
            Role::Follower(follower) => follower,
            Role::Leader(_) => panic!("the others follow"),
        };
        (leader, [(); N].map(follow))
    }

    #[tokio::test]
    async fn followers_get_the_result_and_the_next_caller_a_new_flight() {
        let flights = Flights::new();
        let (leader, [follower]) = leader_and_followers(&flights);
        leader.finish(|| 7);
        assert!(follower.wait(&Clock::default(), WAIT).await.is_none());
        assert_eq!(follower.result(), Some(&7));
        drop(leader_and_followers::<1>(&flights));
        assert!(flights.0.lock().is_empty());
    }

    #[tokio::test]
    async fn a_vacancy_goes_past_a_follower_that_is_not_polled() {
        let (flights, clock) = (Flights::new(), Clock::default());
        let (leader, [first, second]) = leader_and_followers(&flights);
        let (mut unpolled, mut live) =
            (pin!(first.wait(&clock, WAIT)), pin!(second.wait(&clock, WAIT)));
        assert!(
            unpolled.as_mut().now_or_never().is_none() && live.as_mut().now_or_never().is_none()
        );
        drop(leader);
        let lead = tokio::time::timeout(Duration::from_secs(30), live).await.unwrap();
        assert!(lead.is_some() && unpolled.now_or_never().is_none());
    }
}
