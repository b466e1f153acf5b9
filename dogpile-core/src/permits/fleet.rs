//! A pool's slots in the backend. Each is a lease, with a second one that reserves it.
//!
//! Only the process that has the reservation asks for the slot. So a slot passes on at once, and
//! neither to the nearest process nor back to its holder. Reservations go to whoever asks first,
//! and all ask at random times.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::{Claim, Holder, Key, Token};
use crate::clock::{Clock, Tick};
use crate::error::Error;
use crate::failover::{Breaker, unavailable};
use crate::host::Host;
use crate::lease::{Lease, LeaseRequest, Leases, SLOWEST_POLL};
use crate::options::MAX_DURATION;
use crate::telemetry::Meter;

/// For this long a slot may pass from caller to caller in one process, which spares quick loads
/// the round trips.
const REUSE: Duration = Duration::from_millis(50);
/// How often a reserved slot is asked for while no notices come.
const QUICK_POLL: Duration = Duration::from_millis(10);

/// A process may reserve every slot, so its death must not hold them up for long.
const RESERVATION_LOCK: Duration = Duration::from_millis(500);

/// What it takes to share permits with other processes.
#[derive(Clone)]
pub(crate) struct Fleet {
    host: Arc<Host>,
    pub(super) primary: Arc<Breaker>,
    leases: Arc<Leases>,
    /// Never a manual one, which the backend may not share.
    clock: Clock,
    hears_notices: Arc<AtomicBool>,
    last_refusal: Arc<Mutex<Option<Tick>>>,
}

/// One that this process holds. Dropping it gives it back.
pub(super) struct Slot {
    pub(super) number: usize,
    reusable_until: Tick,
    _lease: Lease,
}

/// Which slot is wanted, and on what terms.
pub(super) struct Wanted<'a> {
    pub(super) pool: &'a str,
    pub(super) number: usize,
    pub(super) meter: &'a Arc<Meter>,
    pub(super) lock: Duration,
    pub(super) wait: Duration,
}

impl Fleet {
    pub(crate) fn new(host: &Arc<Host>, primary: &Arc<Breaker>, leases: &Arc<Leases>) -> Self {
        let (clock, hears_notices, last_refusal) = Default::default();
        Self {
            host: host.clone(),
            primary: primary.clone(),
            leases: leases.clone(),
            clock,
            hears_notices,
            last_refusal,
        }
    }

    pub(super) fn key_of(&self, pool: &str) -> Key {
        let [slot, _] = self.host.names.permit(pool, 0);
        slot
    }

    pub(super) fn was_refused_within(&self, span: Duration) -> bool {
        self.last_refusal.lock().is_some_and(|at| self.clock.now() < at + span)
    }

    pub(super) fn can_reuse(&self, slot: &Slot) -> bool {
        self.clock.now() < slot.reusable_until
    }

    /// Makes [`seek`](Self::seek) ask whether this slot is still wanted.
    pub(super) fn interrupt(&self, pool: &str, number: usize) {
        self.host.wakeups.wake(self.host.names.permit(pool, number)[0].as_str());
    }

    /// Reserves the slot, and waits for it. `None` if another process is next, or if `go_on_waiting`,
    /// which is called when the slot is found taken and after each pause, says no.
    pub(super) async fn seek(
        &self,
        wanted: Wanted<'_>,
        go_on_waiting: impl Fn() -> bool,
    ) -> Result<Option<Slot>, Error> {
        let [slot, reservation] = self.host.names.permit(wanted.pool, wanted.number);
        let Some(_reservation) = self
            .claim(wanted.meter, &reservation, RESERVATION_LOCK.min(wanted.lock), MAX_DURATION)
            .await?
        else {
            return Ok(None);
        };
        let mut was_notified = None;
        loop {
            let (wakeup, reusable_until) =
                (self.host.wakeups.register(&slot), self.clock.now() + REUSE);
            if was_notified.is_some() && !go_on_waiting() {
                return Ok(None);
            }
            if let Some(_lease) =
                self.claim(wanted.meter, &slot, wanted.lock, wanted.wait + REUSE).await?
            {
                was_notified.inspect(|it| self.hears_notices.store(*it, Relaxed));
                return Ok(Some(Slot { number: wanted.number, reusable_until, _lease }));
            }
            if !go_on_waiting() {
                return Ok(None);
            }
            let poll = if self.hears_notices.load(Relaxed) { SLOWEST_POLL } else { QUICK_POLL };
            was_notified = Some(wakeup.or_after(poll).await);
        }
    }

    async fn claim(
        &self,
        meter: &Arc<Meter>,
        key: &Key,
        lock: Duration,
        wait: Duration,
    ) -> Result<Option<Lease>, Error> {
        self.primary.serves(key).then_some(()).ok_or_else(unavailable)?;
        let (token, origin) = (Token::random(), self.host.origin);
        let holder = Holder { key: key.clone(), token, origin, lock };
        let claim = Claim { holder, seen: None, has_stale: false, wait, new_fence: false };
        let terms = LeaseRequest {
            backend: self.primary.backend.clone(),
            claim,
            groups: [].into(),
            also_renewed: None,
            meter: meter.clone(),
        };
        let lease = Lease::prepare(&self.leases, terms).await;
        let acquire = self.primary.backend.acquire(&lease.terms.claim);
        let answer = self.primary.run(meter, key, acquire).await?;
        let refused = |_: &_| *self.last_refusal.lock() = Some(self.clock.now());
        Ok(lease.answered(answer, Vec::new()).inspect_err(refused).ok())
    }
}
