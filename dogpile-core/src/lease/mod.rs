//! Leases on one backend: asking for one, renewing it, and ending it in a commit or a release.

mod contention;
mod renewal;
mod wakeup;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use contention::{Contention, SLOWEST_POLL};
use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use renewal::Renewals;
pub(crate) use wakeup::{Wakeup, Wakeups};

use crate::backend::{Acquired, Claim, Commit, Holder, Monitored, Record, Release};
use crate::error::Error;
use crate::key::{Key, Token};
use crate::runtime::{self, Pending};
use crate::telemetry::Meter;

/// Stamps outlive their entries by this much, since the two expiries are not set at one moment.
pub(crate) const STAMP_MARGIN: Duration = Duration::from_secs(1);

/// This region's leases on one backend.
pub(crate) struct Leases {
    on: Arc<dyn Monitored>,
    renewals: Arc<Renewals>,
    /// Each key's last release that is on its way, by its lease's token.
    releases: Mutex<BTreeMap<Box<str>, (Token, Option<Pending<()>>)>>,
}

impl Leases {
    pub(crate) fn new(on: Arc<dyn Monitored>) -> Arc<Self> {
        Arc::new(Self { on, renewals: Arc::default(), releases: Mutex::default() })
    }

    /// The lease, or the backend's reason for refusing it. The stamps of `groups` are read too.
    pub(crate) async fn acquire(
        self: &Arc<Self>,
        claim: Claim,
        groups: &Arc<[Key]>,
        meter: &Arc<Meter>,
    ) -> Result<Result<Lease, Acquired>, Error> {
        let (backend, holder) = (self.on.backend(), &claim.holder);
        // Or this process could lose to its own old lease.
        let release = self.releases.lock().get(holder.key.as_str()).and_then(|(_, it)| it.clone());
        if let Some(release) = release {
            let _ = release.await;
        }
        let (leases, groups, meter) = (self.clone(), groups.clone(), meter.clone());
        let terms = Arc::new(Terms { leases, holder: holder.clone(), groups, meter });
        // Made first, so that a call dropped before the reply still gives the lease back.
        let on_drop = Some(Release::Abandoned);
        let mut lease = Lease { terms, fence: holder.token, stamps: Vec::new(), on_drop };
        let Terms { groups, meter, .. } = &*lease.terms;
        let both = async {
            let (acquired, stamps) =
                join(backend.acquire(&claim), backend.stamps(groups, holder.keep())).await;
            Ok((acquired?, stamps?))
        };
        Ok(match self.on.run(meter, both).await? {
            (Acquired::Won { fence }, stamps) => {
                (lease.fence, lease.stamps) = (fence, stamps);
                self.renewals.start(&lease.terms);
                Ok(lease)
            }
            (refusal, _) => {
                lease.on_drop = None;
                Err(refusal)
            }
        })
    }

    /// Gives up every lease.
    pub(crate) async fn release_all(&self) {
        self.renewals.stop_all().for_each(|terms| terms.release(Release::Abandoned));
        let releases =
            Vec::from_iter(self.releases.lock().values().filter_map(|(_, it)| it.clone()));
        join_all(releases).await;
    }
}

/// What it takes to renew or release a lease from another task.
struct Terms {
    leases: Arc<Leases>,
    holder: Holder,
    groups: Arc<[Key]>,
    meter: Arc<Meter>,
}

impl Terms {
    async fn renew(self: Arc<Self>) {
        let Self { leases, holder, groups, meter } = &*self;
        let backend = leases.on.backend();
        let both = async {
            let (renewed, stamps) =
                join(backend.renew(holder), backend.stamps(groups, holder.keep())).await;
            renewed.and(stamps)
        };
        let _ = leases.on.run(meter, both).await;
    }

    fn release(self: Arc<Self>, why: Release) {
        let (Holder { key, token, .. }, terms) = (&self.holder, self.clone());
        self.leases.releases.lock().insert(key.as_str().into(), (*token, None));
        let release = runtime::before_exit(async move {
            let Self { leases, holder, meter, .. } = &*terms;
            let _ = leases.on.run(meter, leases.on.backend().release(holder, why)).await;
            let (key, mut releases) = (holder.key.as_str(), leases.releases.lock());
            if releases.get(key).is_some_and(|(last, _)| *last == holder.token) {
                releases.remove(key);
            }
        });
        let pending = runtime::start_on(runtime::handle(), release);
        let mut releases = self.leases.releases.lock();
        if let Some((_, slot)) = releases.get_mut(key.as_str()).filter(|(last, _)| last == token) {
            *slot = Some(pending);
        }
    }
}

/// A lease that is held, or has been asked for. Dropping it gives it back.
pub(crate) struct Lease {
    terms: Arc<Terms>,
    fence: Token,
    /// As they were before the load began.
    stamps: Vec<Token>,
    /// `None` once the backend has nothing of it left to release.
    on_drop: Option<Release>,
}

impl Lease {
    pub(crate) fn stamps(&self) -> &[Token] {
        &self.stamps
    }

    /// The time on the backend that granted it.
    pub(crate) fn now(&self) -> Duration {
        self.terms.leases.on.backend().now()
    }

    /// Gives it back with nothing stored. Those who have a stale value are held off for `pause`.
    pub(crate) fn fail(mut self, pause: Duration) {
        self.on_drop = Some(Release::Failed { pause });
    }

    /// True if neither the key nor any of its groups has changed since the load began.
    ///
    /// An entry stored under a changed stamp is dead from the start, so the commit and the second
    /// read of the stamps need not be one operation. In Cluster they could not be.
    pub(crate) async fn commit(mut self, record: Option<Record>) -> Result<bool, Error> {
        let Terms { leases, holder, groups, meter } = &*self.terms;
        let keep = STAMP_MARGIN + record.as_ref().map(|record| record.keep).unwrap_or_default();
        let commit = Commit { holder: holder.clone(), fence: self.fence, record };
        let both = async {
            let backend = leases.on.backend();
            let (stamps, fenced) =
                join(backend.stamps(groups, keep), backend.commit(&commit)).await;
            Ok(fenced? & (stamps? == self.stamps))
        };
        let accepted = leases.on.run(meter, both).await?;
        self.on_drop = None;
        Ok(accepted)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.terms.leases.renewals.stop(&self.terms);
        if let Some(why) = self.on_drop {
            self.terms.clone().release(why);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::Backend;
    use crate::memory::MemoryBackend;
    use crate::telemetry::Telemetry;

    const LOCK: Duration = Duration::from_secs(1);

    impl Monitored for MemoryBackend {
        fn backend(&self) -> &dyn Backend {
            self
        }

        fn report(&self, _: bool) {}
    }

    async fn acquire(leases: &Arc<Leases>) -> Option<Lease> {
        let (token, origin) = (Token::random(), Token::random());
        let holder = Holder { key: "key".into(), token, origin, lock: LOCK };
        let claim =
            Claim { holder, seen: None, has_stale: false, wait: 100 * LOCK, new_fence: false };
        leases.acquire(claim, &[].into(), &Telemetry::new("").meter("")).await.unwrap().ok()
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_is_renewed_until_it_is_dropped_or_all_are_released() {
        runtime::simulate(0);
        let leases = Leases::new(Arc::new(MemoryBackend::new()));
        let first = acquire(&leases).await.unwrap();
        tokio::time::sleep(10 * LOCK).await;
        assert!(acquire(&leases).await.is_none());
        drop(first);
        let second = acquire(&leases).await.unwrap();
        leases.release_all().await;
        let third = acquire(&leases).await.unwrap();
        assert!(third.commit(None).await.unwrap() && !second.commit(None).await.unwrap());
    }
}
