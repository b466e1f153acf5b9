//! Chooses between a region's backend and its fallback.
//!
//! This is no `Backend` itself, because a lease, its stamps and its entry's clock must all stay
//! with the backend that granted the lease.

mod guarded;
mod phase;
mod replay;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

pub(crate) use guarded::Guarded;
use parking_lot::Mutex;
pub use phase::BreakerState;
pub(crate) use phase::Thresholds;
use tokio::sync::watch;

use crate::backend::{Backend, Change, Key, Token};
use crate::clock::{Clock, Tick};
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::runtime;
use crate::telemetry::Meter;

/// While the backend works on and off, the fallback is emptied this often.
const FLAP_INTERVAL: Duration = Duration::from_secs(1);

/// The places that a call tries, in order. It never goes back to an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Primary,
    Fallback,
    /// Only flights and local copies are left.
    Nowhere,
}

impl Tier {
    pub(crate) fn next(self) -> Self {
        if self == Self::Primary { Self::Fallback } else { Self::Nowhere }
    }
}

/// The root region that a backend serves.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) origin: Token,
    pub(crate) root_stamp: Key,
    pub(crate) meter: Arc<Meter>,
}

pub(crate) struct Router {
    pub(crate) primary: Arc<Guarded>,
    pub(crate) fallback: Arc<Guarded>,
    pub(crate) identity: Identity,
    clock: Clock,
    fallback_missed_a_write: AtomicBool,
    /// When the last emptying began, and a channel that closes when it has ended.
    fallback_emptied: Mutex<(Tick, watch::Receiver<()>)>,
}

impl Router {
    pub(crate) fn new(
        primary: Arc<dyn Backend>,
        fallback: Arc<dyn Backend>,
        identity: Identity,
        config: &Config,
    ) -> Self {
        Self {
            primary: Guarded::new(primary, Tier::Primary, identity.clone(), config),
            fallback: Guarded::new(fallback, Tier::Fallback, identity.clone(), config),
            identity,
            clock: config.clock.clone(),
            // A shared fallback may hold entries from before this process began.
            fallback_missed_a_write: AtomicBool::new(true),
            fallback_emptied: Mutex::new((Tick::PAST, watch::channel(()).1)),
        }
    }

    /// The first backend from `tier` on that can be trusted. Moves `tier` to it.
    pub(crate) async fn route(&self, tier: &mut Tier) -> Option<&Arc<Guarded>> {
        if *tier == Tier::Primary && self.primary.is_trusted() {
            return Some(&self.primary);
        }
        if *tier != Tier::Nowhere && Box::pin(self.prepare_fallback()).await {
            *tier = Tier::Fallback;
            return Some(&self.fallback);
        }
        *tier = Tier::Nowhere;
        None
    }

    /// The backend, for an operation that means nothing anywhere else.
    pub(crate) fn primary_only(&self) -> Result<&Arc<Guarded>, Error> {
        self.primary.is_trusted().then_some(&self.primary).ok_or_else(unavailable)
    }

    pub(crate) fn fallback_missed_a_write(&self) {
        self.fallback_missed_a_write.store(true, SeqCst);
    }

    /// The fallback gets no invalidations while the backend works, so what it holds from an
    /// earlier outage must go before it serves again.
    async fn prepare_fallback(&self) -> bool {
        if let Some(mut emptying) = self.fallback.is_trusted().then(|| self.start_emptying_if_due())
        {
            let _ = emptying.changed().await;
        }
        self.fallback.is_trusted()
    }

    /// In a task of its own, so that no caller depends on another's being polled.
    fn start_emptying_if_due(&self) -> watch::Receiver<()> {
        let (now, mut last) = (self.clock.now(), self.fallback_emptied.lock());
        let outdated = self.primary.succeeded().load(SeqCst) && now >= last.0 + FLAP_INTERVAL;
        if !(self.fallback_missed_a_write.swap(false, SeqCst) || outdated) {
            return last.1.clone();
        }
        self.primary.succeeded().store(false, SeqCst);
        let (done, emptying) = watch::channel(());
        *last = (now, emptying.clone());
        drop(last);
        let (fallback, Identity { origin, root_stamp, meter }) =
            (self.fallback.clone(), self.identity.clone());
        runtime::spawn_eagerly(async move {
            let everything = [Change::Remove(root_stamp.clone())];
            if fallback.run(&meter, fallback.backend.apply(&everything, origin)).await.is_err() {
                fallback.owe([root_stamp]);
            }
            drop(done);
        });
        emptying
    }
}

pub(crate) fn unavailable() -> Error {
    Error::new(ErrorKind::Unavailable, "the backend has been failing, and has not yet recovered")
}
