//! Renews and releases a region's leases from the housekeeper, since a load may block its thread.
//!
//! One timer serves them all, so that a quick load costs no task.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{OptionFuture, join, join_all};
use parking_lot::Mutex;

use crate::backend::{Backend, Claim, Key, Release};
use crate::clock::{Clock, Tick};
use crate::runtime::{self, Pending};
use crate::telemetry::Meter;

/// What it takes to ask for a lease, and to renew or release it from another task.
pub(crate) struct LeaseRequest {
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) claim: Claim,
    pub(crate) groups: Arc<[Key]>,
    /// One more stamp to keep alive, which the entry will not bear.
    pub(crate) also_renewed: Option<Key>,
    pub(crate) meter: Arc<Meter>,
}

impl LeaseRequest {
    /// Two renewals in a row can be lost before a lease runs out.
    fn interval(&self) -> Duration {
        self.claim.holder.lock / 3
    }

    /// A key has a lease on each backend.
    fn place(&self) -> (usize, Key) {
        (Arc::as_ptr(&self.backend).addr(), self.claim.holder.key.clone())
    }

    async fn renew(self: Arc<Self>) {
        let Self { backend, claim: Claim { holder, .. }, groups, also_renewed, meter } = &*self;
        let groups = &Vec::from_iter(groups.iter().chain(also_renewed).cloned());
        let (renewed, stamps) =
            join(backend.renew(holder), backend.stamps(groups, holder.keep())).await;
        let _ = renewed.and(stamps).inspect_err(|error| meter.fault(None, error));
    }
}

#[derive(Default)]
pub(crate) struct Leases {
    renewals: Mutex<Renewals>,
    /// The last release that was begun in each place, until it has ended.
    releases: Mutex<foldhash::HashMap<(usize, Key), Pending<()>>>,
    /// Never a manual one, which the backend may not share.
    clock: Clock,
}

#[derive(Default)]
struct Renewals {
    /// By token.
    due: BTreeMap<u64, Renewal>,
    wake_at: Option<Tick>,
}

struct Renewal {
    due: Tick,
    terms: Arc<LeaseRequest>,
    /// The last one, while it is under way. Another would only add to a slow backend's queue.
    last: Weak<()>,
}

impl Leases {
    pub(super) fn keep_renewing(self: &Arc<Self>, terms: &Arc<LeaseRequest>) {
        let (due, mut renewals) = (self.clock.now() + terms.interval(), self.renewals.lock());
        renewals.due.insert(
            terms.claim.holder.token.0,
            Renewal { due, terms: terms.clone(), last: Weak::new() },
        );
        if renewals.wake_at.is_none_or(|wake_at| due < wake_at) {
            let (this, mut next) = (self.clone(), Some(due));
            renewals.wake_at = next;
            runtime::spawn(async move {
                while let Some(wake_at) = next {
                    this.clock.sleep_until(wake_at).await;
                    next = this.renew_what_is_due(wake_at);
                }
            });
        }
    }

    /// Returns when to look again, unless nothing is left or an earlier timer has taken over.
    fn renew_what_is_due(&self, woke_for: Tick) -> Option<Tick> {
        let (now, mut renewals) = (self.clock.now(), self.renewals.lock());
        renewals.wake_at.filter(|wake_at| *wake_at == woke_for)?;
        for Renewal { due, terms, last } in renewals.due.values_mut() {
            // Taking those that are nearly due as well keeps the wake-ups few.
            if *due <= now + terms.interval() / 4 {
                *due = now + terms.interval();
                if last.strong_count() == 0 {
                    let is_under_way = Arc::new(());
                    *last = Arc::downgrade(&is_under_way);
                    runtime::spawn(terms.clone().renew().map(|()| drop(is_under_way)));
                }
            }
        }
        renewals.wake_at = renewals.due.values().map(|it| it.due).min();
        renewals.wake_at
    }

    pub(super) fn end(self: &Arc<Self>, terms: &Arc<LeaseRequest>, release: Option<Release>) {
        self.renewals.lock().due.remove(&terms.claim.holder.token.0);
        let Some(why) = release else { return };
        let (this, place, terms) = (self.clone(), terms.place(), terms.clone());
        let release = runtime::start_on(
            runtime::handle(),
            runtime::before_exit(async move {
                let released = terms.backend.release(&terms.claim.holder, why).await;
                let _ = released.inspect_err(|error| terms.meter.fault(None, error));
            }),
        );
        if runtime::peek(&release).is_none() {
            self.releases.lock().insert(place.clone(), release.clone());
            runtime::spawn(async move {
                let _ = release.clone().await;
                let mut releases = this.releases.lock();
                if releases.get(&place).is_some_and(|last| last.ptr_eq(&release)) {
                    releases.remove(&place);
                }
            });
        }
    }

    /// Waits for a release that is on its way, or this process could lose to its own old lease.
    pub(super) async fn released(&self, terms: &LeaseRequest) {
        let release = self.releases.lock().get(&terms.place()).cloned();
        OptionFuture::from(release).await;
    }

    /// Gives up every lease.
    pub(crate) async fn release_all(self: &Arc<Self>) {
        let held = std::mem::take(&mut self.renewals.lock().due);
        held.values().for_each(|it| self.end(&it.terms, Some(Release::Abandoned)));
        let releases = Vec::from_iter(self.releases.lock().values().cloned());
        join_all(releases).await;
    }
}
