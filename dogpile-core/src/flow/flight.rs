//! Flights: one per key per process, shared by everyone who wants that key loaded.
//!
//! A flight has seats, at first one. Whoever has a seat may load; the others queue for a seat or
//! for the landing. A seat that is dropped, by a cancellation, a panic or an error, passes to the
//! next in the queue.

use std::any::Any;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::call::Call;
use super::look::Sight;
use super::nesting;
use super::proof::Proof;
use crate::clock::{AtomicTick, Tick};
use crate::function::Cacheable;
use crate::key::Key;

/// How many callers may load at once while errors that cannot be shared keep coming.
const MAX_RAMP: u32 = 16;

pub(super) type SharedError = Arc<dyn Any + Send + Sync>;

pub(super) enum Landing<T> {
    Value(T),
    Error(SharedError),
}

struct Flight<T> {
    seats: Semaphore,
    landed: OnceLock<(Landing<T>, Proof)>,
    /// When a leader last showed signs of life.
    progress: AtomicTick,
    failures: AtomicU32,
    /// Changes only with the map locked.
    members: AtomicUsize,
}

impl<T> Flight<T> {
    /// Adds one seat if the leader is stuck, however many callers notice.
    fn relieve(&self, now: Tick, wait: Duration) {
        let progress = self.progress.get();
        if now >= progress + wait && self.progress.replace(progress, now) {
            self.seats.add_permits(1);
        }
    }
}

type Map<T> = Arc<Mutex<HashMap<Key, Arc<Flight<T>>>>>;

pub(crate) struct Flights<T>(Map<T>);

impl<T> Default for Flights<T> {
    fn default() -> Self {
        Self(Map::default())
    }
}

impl<T> Flights<T> {
    fn board(&self, key: &Key, now: Tick) -> Member<T> {
        let mut map = self.0.lock();
        let flight = map.entry(key.clone()).or_insert_with(|| {
            Arc::new(Flight {
                seats: Semaphore::new(1),
                landed: OnceLock::new(),
                progress: AtomicTick::new(now),
                failures: AtomicU32::new(0),
                members: AtomicUsize::new(0),
            })
        });
        flight.members.fetch_add(1, SeqCst);
        Member { map: self.0.clone(), key: key.clone(), flight: flight.clone() }
    }
}

struct Member<T> {
    map: Map<T>,
    key: Key,
    flight: Arc<Flight<T>>,
}

impl<T> Member<T> {
    fn unlist(&self, map: &mut HashMap<Key, Arc<Flight<T>>>) {
        if map.get(&self.key).is_some_and(|listed| Arc::ptr_eq(listed, &self.flight)) {
            map.remove(&self.key);
            if map.is_empty() {
                map.shrink_to(64);
            }
        }
    }
}

impl<T> Drop for Member<T> {
    fn drop(&mut self) {
        let mut map = self.map.lock();
        if self.flight.members.fetch_sub(1, SeqCst) == 1 {
            self.unlist(&mut map);
        }
    }
}

/// The right to load, in this process.
pub(super) struct Seat<T>(Member<T>);

impl<T> Seat<T> {
    pub(super) fn show_progress(&self, now: Tick) {
        self.0.flight.progress.raise(now);
    }

    /// Several callers are loading side by side, so the lease must not hold them off.
    pub(super) fn is_ramping(&self) -> bool {
        self.0.flight.failures.load(SeqCst) > 1
    }

    /// Each waiter needs a result of its own. One more seat per failure doubles every wave.
    pub(super) fn fail(self) {
        let flight = &self.0.flight;
        if (1..MAX_RAMP).contains(&flight.failures.fetch_add(1, SeqCst)) {
            flight.seats.add_permits(1);
        }
    }

    /// Ends the flight. `result` is called only if anyone is there to take it.
    pub(super) fn land(self, result: impl FnOnce() -> (Landing<T>, Proof)) {
        let Member { map, flight, .. } = &self.0;
        self.0.unlist(&mut map.lock());
        if flight.members.load(SeqCst) > 1 {
            let _ = flight.landed.set(result());
        }
        flight.seats.close();
    }
}

impl<T> Drop for Seat<T> {
    fn drop(&mut self) {
        self.0.flight.seats.add_permits(1);
    }
}

pub(super) enum Turn<T> {
    Lead(Seat<T>),
    Value(T),
    Error(SharedError),
    /// The flight's result may predate an invalidation that this caller has seen.
    Again,
    /// The caller is inside the very load that it would wait for.
    Nested,
}

impl<T: Cacheable> Call<T> {
    pub(super) async fn join(&mut self, sight: &mut Sight<T>) -> Turn<T> {
        if sight.found.is_none() && nesting::is_loading(&self.engine, self.key()) {
            return Turn::Nested;
        }
        let (clock, wait) = (self.engine.local.clock.clone(), self.policy.wait());
        let member = self.table.flights.board(self.key(), clock.now());
        let flight = member.flight.clone();
        flight.relieve(clock.now(), wait);
        if flight.seats.try_acquire().map(|seat| seat.forget()).is_ok() {
            return Turn::Lead(Seat(member));
        }
        if let Some(stale) = sight.found.take() {
            return Turn::Value(self.serve(stale, None));
        }
        self.begin_waiting();
        let mut seat = pin!(flight.seats.acquire());
        loop {
            tokio::select! {
                biased;
                seat = &mut seat => match seat {
                    Ok(seat) => {
                        seat.forget();
                        return Turn::Lead(Seat(member));
                    }
                    Err(_landed) => break,
                },
                () = clock.sleep_until(flight.progress.get() + wait) => flight.relieve(clock.now(), wait),
            }
        }
        match flight
            .landed
            .get()
            .filter(|(_, proof)| proof.covers(self.arrived, &self.engine.local))
        {
            Some((Landing::Value(value), _)) => Turn::Value(value.clone()),
            Some((Landing::Error(error), _)) => Turn::Error(error.clone()),
            None => Turn::Again,
        }
    }
}
