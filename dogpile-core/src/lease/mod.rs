//! Leases: asking for one, and ending it in a commit or a release.

mod contention;
mod held;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use contention::{Contention, SLOWEST_POLL};
pub(crate) use held::{LeaseRequest, Leases};

use crate::backend::{Acquired, Commit, Key, Record, Release, Token};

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
    pub(crate) terms: Arc<LeaseRequest>,
    fence: Token,
    /// At first those of its terms.
    pub(crate) groups: Arc<[Key]>,
    /// As they were before the load began.
    pub(crate) stamps: Vec<Token>,
    /// `None` once the backend has nothing of it left to release.
    on_drop: Option<Release>,
}

impl Lease {
    /// Make it before the claim is sent, so that a call which is dropped before the reply still
    /// gives the lease back.
    pub(crate) async fn prepare(all: &Arc<Leases>, terms: LeaseRequest) -> Self {
        all.released(&terms).await;
        let (fence, on_drop) = (terms.claim.holder.token, Some(Release::Abandoned));
        let (groups, stamps) = (terms.groups.clone(), Vec::new());
        Self { all: all.clone(), terms: terms.into(), fence, groups, stamps, on_drop }
    }

    /// Takes the answer to its claim, and its groups' stamps. Returns the lease, or the backend's
    /// reason for refusing it.
    pub(crate) fn answered(
        mut self,
        answer: Acquired,
        stamps: Vec<Token>,
    ) -> Result<Self, Acquired> {
        let Acquired::Won { fence } = answer else {
            self.on_drop = None;
            return Err(answer);
        };
        (self.fence, self.stamps) = (fence, stamps);
        self.all.keep_renewing(&self.terms);
        Ok(self)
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

    /// What to send to end it with this entry, or with none.
    pub(crate) fn commit(&self, record: Option<Record>, may_be_quiet: bool) -> Commit {
        Commit { holder: self.terms.claim.holder.clone(), fence: self.fence, record, may_be_quiet }
    }

    /// Takes the answer to its commit, and its groups' stamps as they are now.
    pub(crate) fn committed(mut self, fenced: bool, stamps: &[Token]) -> Committed {
        self.on_drop = None;
        let descends = |(now, then): (&Token, &Token)| now.descends_from(*then);
        match fenced && stamps.iter().zip(&self.stamps).all(descends) {
            true if stamps == self.stamps => Committed::Stored,
            true => Committed::Expired,
            false => Committed::Refused,
        }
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
    use crate::backend::{Backend, Claim, Holder};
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
            let (answer, meter) =
                (backend.acquire(&claim).await.unwrap(), Telemetry::new("").meter(""));
            let (backend, groups) = (backend.clone(), [].into());
            let terms = LeaseRequest { backend, claim, groups, also_renewed: None, meter };
            Lease::prepare(&all, terms).await.answered(answer, Vec::new()).ok()
        };
        let commit = async |lease: Lease| {
            let fenced = backend.commit(&lease.commit(None, false)).await.unwrap();
            lease.committed(fenced, &[])
        };
        let first = acquire().await.unwrap();
        tokio::time::sleep(10 * lock).await;
        assert!(acquire().await.is_none());
        drop(first);
        let second = acquire().await.unwrap();
        all.release_all().await;
        let third = acquire().await.unwrap();
        assert_eq!(commit(third).await, Committed::Stored);
        assert_eq!(commit(second).await, Committed::Refused);
    }
}
