//! A lease that this process holds or has asked for, behind a drop guard.

use std::sync::Arc;

use foldhash::HashMap;
use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::renewal;
use crate::backend::{Commit, Holder, Key, Record, Release, Token};
use crate::breaker::{Guarded, unavailable};
use crate::error::Error;
use crate::runtime;
use crate::telemetry::Meter;

/// What it takes to renew or release a lease from another task.
pub(super) struct Tenancy {
    pub(super) guarded: Arc<Guarded>,
    pub(super) holder: Holder,
    groups: Vec<Key>,
    meter: Arc<Meter>,
}

impl Tenancy {
    pub(super) async fn renew(self: Arc<Self>) {
        let Self { guarded, holder, groups, meter } = &*self;
        let both = async {
            let stamps = guarded.backend.stamps(groups, holder.keep());
            let (renewed, stamps) = join(guarded.backend.renew(holder), stamps).await;
            renewed.and(stamps)
        };
        let _ = guarded.run(meter, both).await;
    }

    async fn release(&self, why: Release) {
        let _ =
            self.guarded.run(&self.meter, self.guarded.backend.release(&self.holder, why)).await;
    }
}

pub(super) struct Lease {
    tenancy: Arc<Tenancy>,
    fence: Token,
    /// As they were before the load began.
    stamps: Vec<Token>,
    /// What dropping it tells the backend. A cancellation or a panic leaves this as it began.
    on_drop: Option<Release>,
}

impl Lease {
    pub(super) fn new(
        guarded: &Arc<Guarded>,
        holder: &Holder,
        groups: &[Key],
        meter: &Arc<Meter>,
    ) -> Self {
        let tenancy = Tenancy {
            guarded: guarded.clone(),
            holder: holder.clone(),
            groups: groups.to_vec(),
            meter: meter.clone(),
        };
        Self {
            tenancy: Arc::new(tenancy),
            fence: holder.token,
            stamps: Vec::new(),
            on_drop: Some(Release::Abandoned),
        }
    }

    pub(super) fn granted(mut self, fence: Token, stamps: Vec<Token>) -> Self {
        (self.fence, self.stamps) = (fence, stamps);
        renewal::start(&self.tenancy);
        self
    }

    pub(super) fn guarded(&self) -> &Arc<Guarded> {
        &self.tenancy.guarded
    }

    pub(super) fn stamps(&self) -> &[Token] {
        &self.stamps
    }

    /// `None` if the backend has nothing of this lease left to release.
    pub(super) fn end(mut self, why: Option<Release>) {
        self.on_drop = why;
    }

    /// True if neither the key nor any of its groups has changed since the load began.
    ///
    /// An entry stored under a changed stamp is dead from the start, so the commit and the second
    /// read of the stamps need not be one operation. In Cluster they could not be.
    pub(super) async fn commit(self, record: Option<Record>) -> Result<bool, Error> {
        let Tenancy { guarded, holder, groups, meter } = &*self.tenancy;
        if !guarded.is_trusted() {
            return Err(unavailable());
        }
        let keep = STAMP_MARGIN + record.as_ref().map(|record| record.keep).unwrap_or_default();
        let commit = Commit { holder: holder.clone(), fence: self.fence, record };
        let both = async {
            let (stamps, fenced) =
                join(guarded.backend.stamps(groups, keep), guarded.backend.commit(&commit)).await;
            Ok(fenced? & (stamps? == self.stamps))
        };
        let accepted = guarded.run(meter, both).await?;
        self.end(None);
        Ok(accepted)
    }
}

/// Stamps outlive their entries by this much, since the two expiries are not set at one moment.
pub(super) const STAMP_MARGIN: std::time::Duration = std::time::Duration::from_secs(1);

impl Drop for Lease {
    fn drop(&mut self) {
        renewal::stop(&self.tenancy);
        let Some(why) = self.on_drop else { return };
        let tenancy = self.tenancy.clone();
        let (done, pending) = watch::channel(());
        tenancy.guarded.releases.0.lock().insert(tenancy.holder.key.clone(), pending.clone());
        runtime::spawn_eagerly(async move {
            tenancy.release(why).await;
            let mut releases = tenancy.guarded.releases.0.lock();
            if releases.get(&tenancy.holder.key).is_some_and(|listed| listed.same_channel(&pending))
            {
                releases.remove(&tenancy.holder.key);
            }
            drop(done);
        });
    }
}

/// Releases that are on their way, so that this process does not lose to its own old lease.
#[derive(Default)]
pub(crate) struct Releases(
    Mutex<HashMap<Key, watch::Receiver<()>>>,
    pub(super) Arc<renewal::Schedule>,
);

impl Releases {
    pub(super) async fn settled(&self, key: &Key) {
        let pending = self.0.lock().get(key).cloned();
        if let Some(mut pending) = pending {
            let _ = pending.changed().await;
        }
    }
}

/// Gives up every lease that this process has on a backend.
pub(crate) async fn release_all(guarded: &Arc<Guarded>) {
    let running = renewal::stop_all(guarded);
    join_all(running.iter().map(|tenancy| tenancy.release(Release::Abandoned))).await;
    let pending: Vec<_> = guarded.releases.0.lock().keys().cloned().collect();
    join_all(pending.iter().map(|key| guarded.releases.settled(key))).await;
}
