//! `max_loads`: a pool of permits for each function, which all processes share.
//!
//! Callers queue in their own process, and the housekeeper asks the backend for them. A permit that
//! its caller does not take, or holds for too long, goes to the next.

mod fleet;
mod pool;
mod queue;
mod search;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub(crate) use fleet::Fleet;
use foldhash::HashMap;
use parking_lot::Mutex;
use pool::Pool;
use queue::{Position, Status};
use tokio::sync::Notify;

use crate::changes::Moment;
use crate::clock::Clock;
use crate::telemetry::Meter;

/// How long a waiter has to take a permit. It doubles with each miss, for a runtime that is busy.
const FIRST_GRACE: Duration = Duration::from_millis(50);
/// It may take this long, or `lock`, to get from a permit to its load.
const TIME_TO_BEGIN: Duration = Duration::from_secs(1);

/// Pools with one name have the same slots in the backend, each as many as its limit.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct PoolId {
    pub(crate) name: String,
    pub(crate) limit: usize,
    /// False if the function uses no backend.
    pub(crate) is_shared: bool,
}

/// What a call asks of a pool.
pub(crate) struct Request<'a> {
    pub(crate) pool: PoolId,
    pub(crate) meter: &'a Arc<Meter>,
    pub(crate) lock: Duration,
    pub(crate) wait: Duration,
    /// Its place in the queue, however often it leaves that.
    pub(crate) arrived: Moment,
    /// The backend has just failed this call, and is not to cost it another timeout.
    pub(crate) has_failed: bool,
}

pub(crate) struct Pools {
    all: Mutex<HashMap<PoolId, Arc<Pool>>>,
    tickets: AtomicU64,
    clock: Clock,
    fleet: Option<Fleet>,
}

impl Pools {
    pub(crate) fn new(clock: Clock, fleet: Option<Fleet>) -> Self {
        Self { all: Mutex::default(), tickets: AtomicU64::new(0), clock, fleet }
    }

    /// Whether another process has had a permit that this one wanted, in this last span or just before.
    pub(crate) fn was_contended_during(&self, span: Duration) -> bool {
        self.fleet.as_ref().is_some_and(|fleet| fleet.was_refused_within(span + TIME_TO_BEGIN))
    }

    pub(crate) fn enter(&self, request: Request<'_>) -> Ticket {
        let Request { pool, meter, lock, wait, arrived, has_failed } = request;
        let open = |id: &PoolId| {
            let fleet = self.fleet.clone().filter(|_| id.is_shared);
            Arc::new(Pool::new(id, meter.clone(), self.clock.clone(), fleet))
        };
        let pool = self.all.lock().entry(pool).or_insert_with_key(open).clone();
        let (place, wake) = ((arrived, self.tickets.fetch_add(1, Relaxed)), Arc::default());
        let is_cut_off = has_failed && pool.is_failing();
        pool.update(|state, now| {
            state.lock_and_wait = (lock, wait);
            state.enter(place, &wake, FIRST_GRACE, now);
            if is_cut_off {
                state.queue.offer(None, now);
            }
        });
        let permit = Permit { pool, place, wait };
        Ticket { permit, wake, grace: FIRST_GRACE, time_to_begin: lock.max(TIME_TO_BEGIN) }
    }
}

/// A place in a queue. Dropping it leaves that.
pub(crate) struct Ticket {
    permit: Permit,
    wake: Arc<Notify>,
    grace: Duration,
    time_to_begin: Duration,
}

impl Ticket {
    /// A permit, if one is free. It waits for the backend's answer, and for no load.
    pub(crate) async fn take_if_free(mut self) -> Result<Permit, Self> {
        if self.wait(false).await { Ok(self.permit) } else { Err(self) }
    }

    pub(crate) async fn take(mut self) -> Permit {
        self.wait(true).await;
        self.permit
    }

    async fn wait(&mut self, may_queue: bool) -> bool {
        let Permit { pool, place, .. } = &self.permit;
        loop {
            let overdue_at = pool.real_clock.now() + self.time_to_begin;
            match pool.with_queue(|queue| queue.status(*place, overdue_at)) {
                Status::Granted => return true,
                Status::Queued if !may_queue => return false,
                Status::Queued | Status::Undecided => self.wake.notified().await,
                Status::Missed => {
                    self.grace = (2 * self.grace).min(self.time_to_begin);
                    pool.update(|state, now| state.enter(*place, &self.wake, self.grace, now));
                }
            }
        }
    }
}

/// The right to one load. Dropping it gives it back.
pub(crate) struct Permit {
    pool: Arc<Pool>,
    place: Position,
    wait: Duration,
}

impl Permit {
    /// False if its holder took so long to get here that it has gone to another.
    pub(crate) fn begin_load(&self) -> bool {
        let overdue_at = self.pool.regions_clock.now() + self.wait;
        self.pool.with_queue(|queue| queue.begin_load(self.place, overdue_at))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.pool.update(|state, _| state.leave(self.place));
    }
}
