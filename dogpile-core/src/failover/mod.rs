//! Chooses between a region's backend and its fallback.
//!
//! This is no `Backend` itself, because a lease, its stamps and its entry's clock must all stay
//! with the backend that granted the lease.

mod breaker;
mod dependents;
mod known;
mod phase;
mod recovery;
mod replay;
mod shards;
mod stamps;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub(crate) use breaker::Breaker;
use breaker::RegionState;
pub(crate) use dependents::Dependents;
use parking_lot::Mutex;
pub(crate) use stamps::{Reuse, Reused};

use crate::backend::{Backend, Change, Key};
use crate::clock::Tick;
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::host::{EMPTYING, Host};
use crate::runtime::{self, Pending};

/// While the backend works on and off, the fallback is emptied this often.
const FLAP_INTERVAL: Duration = Duration::from_secs(1);

/// Where a call's operations go. It never goes back to an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Route {
    Primary,
    Fallback,
    /// Only flights and local copies are left.
    Nowhere,
}

pub(crate) struct Failover {
    pub(crate) primary: Arc<Breaker>,
    pub(crate) fallback: Arc<Breaker>,
    host: Arc<Host>,
    /// When the last emptying began, and its end.
    emptied: Mutex<(Tick, Option<Pending<()>>)>,
}

impl Failover {
    pub(crate) fn new(
        primary: Arc<dyn Backend>,
        fallback: Arc<dyn Backend>,
        host: &Arc<Host>,
        config: &Config,
    ) -> Self {
        let primary = Breaker::new(primary, Route::Primary, host, config);
        let fallback = Breaker::new(fallback, Route::Fallback, host, config);
        Self { primary, fallback, host: host.clone(), emptied: Mutex::default() }
    }

    pub(crate) fn breaker(&self, route: Route) -> Option<&Arc<Breaker>> {
        match route {
            Route::Primary => Some(&self.primary),
            Route::Fallback => Some(&self.fallback),
            Route::Nowhere => None,
        }
    }

    /// The backend, for an operation that means nothing anywhere else.
    pub(crate) fn primary_for(&self, key: &Key) -> Result<&Breaker, Error> {
        self.primary.serves(key).then_some(&*self.primary).ok_or_else(unavailable)
    }

    /// Whether the fallback can be used. It gets no invalidations while the backend works, so what
    /// it holds from an earlier outage must go first.
    pub(crate) async fn prepare_fallback(&self) -> bool {
        if let Some(emptying) = self.fallback.is_usable().then(|| self.empty_if_due()).flatten() {
            let _ = emptying.await;
        }
        self.fallback.is_usable()
    }

    /// In a task of its own, so that no caller depends on another's being polled.
    fn empty_if_due(&self) -> Option<Pending<()>> {
        let (now, mut last) = (self.host.changes.clock.now(), self.emptied.lock());
        let may_have_missed = self.primary.succeeded.load(SeqCst) && now >= last.0 + FLAP_INTERVAL;
        if self.host.fallback_outdated.swap(false, SeqCst) || may_have_missed {
            self.primary.succeeded.store(false, SeqCst);
            let (fallback, host) = (self.fallback.clone(), self.host.clone());
            let emptying = async move {
                let everything = [Change::Remove(host.root_stamp.clone())];
                let emptied = fallback.backend.apply(&everything, EMPTYING);
                if fallback.run(&host.meter, &host.root_stamp, emptied).await.is_err() {
                    fallback.replay_later([&host.root_stamp]);
                }
            };
            *last = (now, Some(runtime::start_on(runtime::handle(), emptying)));
        }
        last.1.clone()
    }
}

impl Drop for Failover {
    fn drop(&mut self) {
        self.primary.retire(RegionState::Gone);
        self.fallback.retire(RegionState::Gone);
    }
}

pub(crate) fn unavailable() -> Error {
    Error::new(ErrorKind::Unavailable, "the backend has been failing, and has not yet recovered")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::changes::{Changes, Validity, Watches};
    use crate::key::Names;
    use crate::memory::MemoryBackend;
    use crate::telemetry::Telemetry;

    #[tokio::test(start_paused = true)]
    async fn a_failing_backend_is_out_of_use_until_it_recovers_and_then_copies_are_rechecked() {
        runtime::simulate(0);
        let changes = Changes::new(Default::default(), 100 * FLAP_INTERVAL);
        let host = Host::new(Names::new("", ""), Telemetry::new("").meter(""), changes);
        let (memory, config) = (Arc::new(MemoryBackend::new()), Config::new().breaker_failures(1));
        let Failover { primary, .. } = &Failover::new(memory.clone(), memory, &host, &config);
        let watches = Watches { key: host.changes.watch(&"key".into()), groups: Arc::default() };
        primary
            .run(&host.meter, &host.root_stamp, async { Err::<(), _>(unavailable()) })
            .await
            .unwrap_err();
        let observed = host.changes.begin();
        for expected in [(false, Validity::Current), (true, Validity::Unconfirmed)] {
            assert_eq!((primary.is_usable(), host.changes.validity(&watches, observed)), expected);
            tokio::time::sleep(3 * FLAP_INTERVAL).await;
        }
    }
}
