//! Leases: asking for one, and ending it in a commit or a release.

mod contention;
mod held;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use contention::{Contention, SLOWEST_POLL};
use futures_util::future::join;
pub(crate) use held::{Leases, Terms};

use crate::backend::{Acquired, Claim, Commit, Key, Record, Release, Token};
use crate::error::Error;

/// Stamps outlive their entries by this much, since the two expiries are not set at one moment.
pub(crate) const STAMP_MARGIN: Duration = Duration::from_secs(1);

/// What has become of a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Committed {
    Stored,
    /// It is stored, but one of its groups has been expired since the load began.
    Expired,
    /// The key or one of its groups has been invalidated since then.
    Refused,
}

/// A lease that is held, or has been asked for. Dropping it gives it back.
pub(crate) struct Lease {
    all: Arc<Leases>,
    pub(crate) terms: Arc<Terms>,
    fence: Token,
    /// At first those of its terms.
    groups: Arc<[Key]>,
    /// As they were before the load began.
    pub(crate) stamps: Vec<Token>,
    /// `None` once the backend has nothing of it left to release.
    on_drop: Option<Release>,
}

impl Lease {
    /// The lease, or the backend's reason for refusing it.
    pub(crate) async fn acquire(
        all: &Arc<Leases>,
        terms: Terms,
    ) -> Result<Result<Self, Acquired>, Error> {
        all.released(&terms).await;
        // Made first, so that a call dropped before the reply still gives the lease back.
        let (fence, on_drop) = (terms.claim.holder.token, Some(Release::Abandoned));
        let groups = terms.groups.clone();
        let mut lease = Self {
            all: all.clone(),
            terms: terms.into(),
            fence,
            groups,
            stamps: Vec::new(),
            on_drop,
        };
        let Terms { backend, claim: claim @ Claim { holder, .. }, groups, .. } = &*lease.terms;
        let (acquired, stamps) =
            join(backend.acquire(claim), backend.stamps(groups, holder.keep())).await;
        Ok(match (acquired?, stamps?) {
            (Acquired::Won { fence }, stamps) => {
                (lease.fence, lease.stamps) = (fence, stamps);
                all.keep_renewing(&lease.terms);
                Ok(lease)
            }
            (refusal, _) => {
                lease.on_drop = None;
                Err(refusal)
            }
        })
    }

    /// Whether it shares its fence with no earlier claim.
    pub(crate) fn has_new_fence(&self) -> bool {
        self.fence == self.terms.claim.holder.token
    }

    /// For groups that the load has turned out to be in.
    pub(crate) fn extend_to(&mut self, groups: Arc<[Key]>, stamps: Vec<Token>) {
        (self.groups, self.stamps) = (groups, stamps);
    }

    /// Gives it back with nothing stored. Those who have a stale value are held off for `pause`.
    pub(crate) fn fail(mut self, pause: Duration) {
        self.on_drop = Some(Release::Failed { pause });
    }

    /// An entry stored under a changed stamp is dead from the start, so the commit and the second
    /// read of the stamps need not be one operation. In Cluster they could not be.
    pub(crate) async fn commit(mut self, record: Option<Record>) -> Result<Committed, Error> {
        let (Terms { backend, claim, .. }, groups) = (&*self.terms, &self.groups);
        let keep = STAMP_MARGIN + record.as_ref().map(|record| record.keep).unwrap_or_default();
        let commit = Commit { holder: claim.holder.clone(), fence: self.fence, record };
        let (stamps, fenced) = join(backend.stamps(groups, keep), backend.commit(&commit)).await;
        let (fenced, stamps) = (fenced?, stamps?);
        self.on_drop = None;
        let descends = |(now, then): (&Token, &Token)| now.descends_from(*then);
        Ok(match fenced && stamps.iter().zip(&self.stamps).all(descends) {
            true if stamps == self.stamps => Committed::Stored,
            true => Committed::Expired,
            false => Committed::Refused,
        })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.all.end(&self.terms, self.on_drop);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::{Backend, Holder};
    use crate::memory::MemoryBackend;
    use crate::telemetry::Telemetry;

    #[tokio::test(start_paused = true)]
    async fn a_lease_is_renewed_until_it_is_dropped_or_all_are_released() {
        crate::runtime::simulate(0);
        let (all, backend) = (Arc::default(), Arc::new(MemoryBackend::new()) as Arc<dyn Backend>);
        let (lock, wait) = (Duration::from_secs(1), Duration::from_secs(100));
        let acquire = async || {
            let holder =
                Holder { key: "key".into(), token: Token::random(), origin: Token(1), lock };
            let claim = Claim { holder, seen: None, has_stale: false, wait, new_fence: false };
            let (backend, meter) = (backend.clone(), Telemetry::new("").meter(""));
            Lease::acquire(
                &all,
                Terms { backend, claim, groups: [].into(), also_renewed: None, meter },
            )
            .await
            .unwrap()
            .ok()
        };
        let first = acquire().await.unwrap();
        tokio::time::sleep(10 * lock).await;
        assert!(acquire().await.is_none());
        drop(first);
        let second = acquire().await.unwrap();
        all.release_all().await;
        let third = acquire().await.unwrap();
        assert_eq!(third.commit(None).await.unwrap(), Committed::Stored);
        assert_eq!(second.commit(None).await.unwrap(), Committed::Refused);
    }
}
