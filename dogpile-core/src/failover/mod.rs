//! Chooses between a region's backend and its fallback.
//!
//! This is no `Backend` itself, because a lease, its stamps and its entry's clock must all stay
//! with the backend that granted the lease.

mod breaker;
mod phase;
mod replay;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

pub(crate) use breaker::Breaker;
use breaker::Owner;
use parking_lot::Mutex;

use crate::backend::{Backend, Change};
use crate::changes::Changes;
use crate::clock::Tick;
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::key::{Key, Token};
use crate::runtime::{self, Pending};
use crate::telemetry::Meter;

/// While the backend works on and off, the fallback is emptied this often.
const FLAP_INTERVAL: Duration = Duration::from_secs(1);
/// The origin of the notice that a shared fallback was emptied, which outdates no value.
pub(crate) const EMPTYING: Token = Token(0);

/// Where a call's operations go. It never goes back to an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    Primary,
    Fallback,
    /// Only flights and local copies are left.
    Nowhere,
}

impl Route {
    pub(crate) fn next(self) -> Self {
        if self == Self::Primary { Self::Fallback } else { Self::Nowhere }
    }
}

/// The root region that a backend serves.
#[derive(Clone)]
pub(crate) struct Identity {
    /// Goes into its notices.
    pub(crate) origin: Token,
    pub(crate) root_stamp: Key,
    pub(crate) meter: Arc<Meter>,
    pub(crate) changes: Arc<Changes>,
}

/// Set when the fallback has missed a change, and must be emptied before it serves again.
#[derive(Clone)]
pub(crate) struct Outdated(Arc<AtomicBool>);

impl Outdated {
    pub(crate) fn set(&self) {
        self.0.store(true, SeqCst);
    }
}

pub(crate) struct Failover {
    pub(crate) primary: Arc<Breaker>,
    pub(crate) fallback: Arc<Breaker>,
    pub(crate) fallback_outdated: Outdated,
    region: Identity,
    /// When the last emptying began, and its end.
    emptied: Mutex<(Tick, Option<Pending<()>>)>,
}

impl Failover {
    pub(crate) fn new(
        [primary, fallback]: [Arc<dyn Backend>; 2],
        region: Identity,
        config: &Config,
    ) -> Self {
        Self {
            primary: Breaker::new(primary, Route::Primary, region.clone(), config),
            fallback: Breaker::new(fallback, Route::Fallback, region.clone(), config),
            // A shared fallback may hold entries from before this process began.
            fallback_outdated: Outdated(Arc::new(AtomicBool::new(true))),
            region,
            emptied: Mutex::default(),
        }
    }

    /// The first usable backend from `route` on. Moves `route` to it.
    pub(crate) async fn pick(&self, route: &mut Route) -> Option<&Breaker> {
        if *route == Route::Primary && self.primary.is_usable() {
            return Some(&self.primary);
        }
        if *route != Route::Nowhere && Box::pin(self.prepare_fallback()).await {
            *route = Route::Fallback;
            return Some(&self.fallback);
        }
        *route = Route::Nowhere;
        None
    }

    /// The backend, for an operation that means nothing anywhere else.
    pub(crate) fn primary_only(&self) -> Result<&Breaker, Error> {
        self.primary.is_usable().then_some(&*self.primary).ok_or_else(unavailable)
    }

    /// The fallback gets no invalidations while the backend works, so what it holds from an
    /// earlier outage must go before it serves again.
    async fn prepare_fallback(&self) -> bool {
        if let Some(emptying) = self.fallback.is_usable().then(|| self.empty_if_due()).flatten() {
            let _ = emptying.await;
        }
        self.fallback.is_usable()
    }

    /// In a task of its own, so that no caller depends on another's being polled.
    fn empty_if_due(&self) -> Option<Pending<()>> {
        let (now, mut last) = (self.region.changes.clock.now(), self.emptied.lock());
        let may_have_missed = self.primary.succeeded.load(SeqCst) && now >= last.0 + FLAP_INTERVAL;
        if self.fallback_outdated.0.swap(false, SeqCst) || may_have_missed {
            self.primary.succeeded.store(false, SeqCst);
            let (fallback, Identity { root_stamp, meter, .. }) =
                (self.fallback.clone(), self.region.clone());
            let emptying = runtime::start_on(runtime::handle(), async move {
                let everything = [Change::Remove(root_stamp.clone())];
                let emptied = fallback.backend.apply(&everything, EMPTYING);
                if fallback.run(&meter, emptied).await.is_err() {
                    fallback.replay_later([&root_stamp]);
                }
            });
            *last = (now, Some(emptying));
        }
        last.1.clone()
    }

    pub(crate) async fn close(&self) {
        self.primary.close().await;
        self.fallback.close().await;
    }
}

impl Drop for Failover {
    fn drop(&mut self) {
        self.primary.retire(Owner::Gone);
        self.fallback.retire(Owner::Gone);
    }
}

pub(crate) fn unavailable() -> Error {
    Error::new(ErrorKind::Unavailable, "the backend has been failing, and has not yet recovered")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::Monitored;
    use crate::changes::{Validity, Watches};
    use crate::clock::Clock;
    use crate::memory::MemoryBackend;
    use crate::telemetry::Telemetry;

    #[tokio::test(start_paused = true)]
    async fn a_failing_backend_is_passed_over_until_it_recovers_and_then_copies_are_rechecked() {
        runtime::simulate(0);
        let changes = Arc::new(Changes::new(Clock::default(), 100 * FLAP_INTERVAL));
        let (origin, meter) = (Token::random(), Telemetry::new("").meter(""));
        let region =
            Identity { origin, root_stamp: "root".into(), meter, changes: changes.clone() };
        let backends = [(); 2].map(|()| Arc::new(MemoryBackend::new()) as _);
        let failover = Failover::new(backends, region, &Config::new().breaker_failures(1));
        let watches = Watches { key: changes.watch(&"key".into()), groups: [].into() };
        failover.primary.report(false);
        let observed = changes.begin();
        for expected in
            [(Route::Fallback, Validity::Current), (Route::Primary, Validity::Unconfirmed)]
        {
            let mut route = Route::Primary;
            failover.pick(&mut route).await;
            assert_eq!((route, changes.validity(&watches, observed)), expected);
            tokio::time::sleep(3 * FLAP_INTERVAL).await;
        }
    }
}
