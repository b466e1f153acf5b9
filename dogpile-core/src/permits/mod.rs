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
use queue::{Place, Status};
use tokio::sync::Notify;

use crate::changes::Moment;
use crate::clock::Clock;
use crate::telemetry::Meter;

/// How long a waiter has to take a permit. It doubles with each miss, for a runtime that is busy.
const FIRST_GRACE: Duration = Duration::from_millis(50);
/// It may take this long, or `lock`, to get from a permit to its load.
const ASKING_TIME: Duration = Duration::from_secs(1);

/// What a call asks of a pool.
pub(crate) struct Request<'a> {
    pub(crate) pool: String,
    pub(crate) limit: usize,
    pub(crate) meter: &'a Arc<Meter>,
    pub(crate) lock: Duration,
    pub(crate) wait: Duration,
    /// Its place in the queue, however often it leaves that.
    pub(crate) arrived: Moment,
    /// False if the function uses no backend.
    pub(crate) is_shared: bool,
    /// The backend has just failed this call, and is not to cost it another timeout.
    pub(crate) is_cut_off: bool,
}

pub(crate) struct Pools {
    /// By name, and whether they are shared.
    all: Mutex<HashMap<(String, bool), Arc<Pool>>>,
    tickets: AtomicU64,
    clock: Clock,
    fleet: Option<Fleet>,
}

impl Pools {
    pub(crate) fn new(clock: Clock, fleet: Option<Fleet>) -> Self {
        Self { all: Mutex::default(), tickets: AtomicU64::new(0), clock, fleet }
    }

    pub(crate) fn enter(&self, request: Request<'_>) -> Ticket {
        let Request { pool, limit, meter, lock, wait, arrived, is_shared, is_cut_off } = request;
        let open = |(name, _): &(String, bool)| {
            let fleet = self.fleet.clone().filter(|_| is_shared);
            Arc::new(Pool::new(name.clone(), meter.clone(), self.clock.clone(), fleet))
        };
        let pool = self.all.lock().entry((pool, is_shared)).or_insert_with_key(open).clone();
        let (place, wake) = ((arrived, self.tickets.fetch_add(1, Relaxed)), Arc::default());
        pool.update(|state, now| {
            (state.queue.limit, state.lock_and_wait) = (limit, (lock, wait));
            state.queue.enter(place, &wake, FIRST_GRACE);
            if is_cut_off {
                state.queue.offer(None, now);
            }
        });
        let permit = Permit { pool, place, wait };
        Ticket { permit, wake, grace: FIRST_GRACE, asking_time: lock.max(ASKING_TIME) }
    }
}

/// A place in a queue. Dropping it leaves that.
pub(crate) struct Ticket {
    permit: Permit,
    wake: Arc<Notify>,
    grace: Duration,
    asking_time: Duration,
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
            let overdue_at = pool.clock.now() + self.asking_time;
            match pool.with_queue(|queue| queue.status(*place, overdue_at)) {
                Status::Granted => return true,
                Status::Queued if !may_queue => return false,
                Status::Queued | Status::Asking => self.wake.notified().await,
                Status::Missed => {
                    self.grace = (2 * self.grace).min(self.asking_time);
                    pool.update(|state, _| state.queue.enter(*place, &self.wake, self.grace));
                }
            }
        }
    }
}

/// The right to one load. Dropping it gives it back.
pub(crate) struct Permit {
    pool: Arc<Pool>,
    place: Place,
    wait: Duration,
}

impl Permit {
    /// False if its holder took so long to get here that it has gone to another.
    pub(crate) fn begin_load(&self) -> bool {
        let overdue_at = self.pool.clock.now() + self.wait;
        self.pool.with_queue(|queue| queue.begin_load(self.place, overdue_at))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.pool.update(|state, _| {
            let slot = state.queue.leave(self.place);
            state.spare.extend(slot);
        });
    }
}
