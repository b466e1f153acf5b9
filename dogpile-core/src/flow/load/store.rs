//! The end of a load whose value has an entry: sealing that, committing it, and keeping a copy.

use std::time::Duration;

use super::{CommitTarget, Load, Role};
use crate::backend::{Change, Record, Revision};
use crate::changes::{GroupChange, Observed, Validity};
use crate::clock::Tick;
use crate::entry::Draft;
use crate::erased::AnyValue;
use crate::failover::{Dependents, Route};
use crate::flow::call::Call;
use crate::flow::nesting::Verification;
use crate::flow::offer::Offer;
use crate::flow::provenance::Provenance;
use crate::flow::read::read_back;
use crate::flow::update::{discard, displace_old_value};
use crate::flow::value::{self, Payload};
use crate::flow::{admission, claim};
use crate::lease::{Committed, Lease};
use crate::local::Label;
use crate::options::Spans;
use crate::telemetry::Event;

/// A new entry.
pub(super) struct Sealed {
    record: Record,
    label: Label,
    offer: Option<Offer>,
}

impl Load {
    /// Commits the entry, or none, and keeps a copy. Returns why followers may take the result.
    pub(super) async fn store(
        &mut self,
        value: Option<&AnyValue>,
        mut sealed: Option<Sealed>,
        verification: Verification,
    ) -> Provenance {
        let route = self.call.routing.route;
        let last_try = self.call.begin();
        let dependents = matches!(self.role, Role::Refresh(..)).then(|| {
            let failover = &self.call.engine.failover;
            let to = failover.breaker(route).unwrap_or(&failover.fallback);
            Dependents::of(&[Change::Remove(self.call.key().clone())], to)
        });
        let accepted = self.commit(route, sealed.as_mut(), verification).await;
        // The fallback misses invalidations and is emptied at will, so its answer is no guide.
        let by_primary = accepted.filter(|_| route == Route::Primary);
        let observed = self.observed(by_primary, last_try, verification);
        if let Role::Refresh(_, replaces) = self.role {
            displace_old_value(&self.call, route, accepted, replaces).await;
        }
        let (call, changes) = (&self.call, self.call.engine.changes());
        // Copies of the old entry may sit in other tables.
        let observed = observed.map(|it| changes.record_own(&call.address.watches, it));
        let is_unconfirmed = observed.is_some() && by_primary.is_none();
        let provenance = self.provenance(
            observed,
            if is_unconfirmed { Verification::Unverified } else { verification },
        );
        match (observed, value, &sealed) {
            (None, ..) => call.meter().count(Event::RefusedCommit),
            (Some(_), Some(value), Some(it)) => {
                let label =
                    Label { is_unverified: verification == Verification::Unverified, ..it.label };
                call.keep(value, label, &provenance, !is_unconfirmed);
            }
            _ => {}
        }
        let is_offered = sealed.as_ref().is_some_and(|sealed| sealed.offer.is_some());
        if is_offered
            && by_primary == Some(true)
            && changes.validity(&provenance.watches, provenance.observed) == Validity::Changed
        {
            read_back(&mut self.call).await;
        }
        if let Some(dependents) = dependents {
            if observed.is_none() {
                self.call.engine.changes().record(self.call.key().as_str());
            }
            Box::pin(dependents.complete()).await;
        }
        provenance.lasting(sealed.map(|sealed| sealed.label.life))
    }

    /// When the value was last seen to be right. `None` if it may not be kept.
    fn observed(
        &self,
        accepted: Option<bool>,
        last_try: Observed,
        verification: Verification,
    ) -> Option<Observed> {
        let (began, watches, changes) =
            (self.began, &self.call.address.watches, self.call.engine.changes());
        match accepted {
            // The backend knows nothing of some of what it was made from.
            Some(true)
                if watches.is_in_process()
                    && changes.groups_since(&watches.groups, began.began) != GroupChange::None =>
            {
                Some(Observed { trusted_until: last_try.trusted_until, ..began })
            }
            Some(accepted) => accepted.then_some(last_try),
            None if verification == Verification::Outdated || self.is_overtaken() => None,
            None if self.call.has_newer_copy(began.began, true) => None,
            None if verification == Verification::Verified && last_try.asked > began.asked => {
                Some(Observed { began: began.began, ..last_try })
            }
            None => Some(began),
        }
    }

    /// Makes the value what callers are to get. Returns its entry, unless it is too large.
    pub(super) fn seal(
        &self,
        value: &mut AnyValue,
        spans: Spans,
        load: Duration,
    ) -> Option<Sealed> {
        let call = &*self.call;
        let Payload { id, encoded, weight, offer } = value::pack(call, value).ok()?;
        let (key, tags, local_now) = (call.key(), call.address.groups.tags(), call.now());
        let (now, stamps) = match &self.commit_target {
            CommitTarget::Lease(lease) => (lease.terms.backend.now(), &lease.stamps[..]),
            _ => (local_now.since(Tick::PAST), &[][..]),
        };
        let entry = Draft { key, id, now, spans, load, tags, stamps, value: &encoded }.seal();

        let label = Label::new(&entry, entry.life(now, local_now), weight);
        Some(Sealed { record: entry.record(spans.total()), label, offer })
    }

    /// Whether only those who have asked for the lease need to hear of the commit.
    fn may_be_quiet(&self, lease: &Lease, stores: bool) -> bool {
        let removes_nothing = |seen| stores || seen == Revision::default();

        !self.replaces_fresh
            && lease.terms.claim.seen.is_some_and(removes_nothing)
            && !admission::may_be_awaited(&self.call, self.call.now().since(self.began_at))
    }

    /// Whether the backend accepted it. `None` if it was not asked, or did not say.
    async fn commit(
        &mut self,
        route: Route,
        sealed: Option<&mut Sealed>,
        verification: Verification,
    ) -> Option<bool> {
        let Call { engine, address, .. } = &*self.call;
        // What no other host reads is held only to the rules of an outage.
        let is_strict = route == Route::Primary && engine.default_backend.is_none();
        let may_store = verification
            <= if is_strict { Verification::Verified } else { Verification::Unverified };
        match std::mem::replace(&mut self.commit_target, CommitTarget::None) {
            CommitTarget::Lease(lease) if may_store => {
                // A backend that is out of use may be missing the write that would refuse this commit.
                let to = engine.failover.breaker(route).filter(|it| it.serves(address.key()))?;
                let record = sealed.as_ref().map(|sealed| sealed.record.clone());
                let may_be_quiet = self.may_be_quiet(&lease, record.is_some());
                let commit = lease.commit(record, may_be_quiet);
                let committed = claim::commit(&self.call, to, lease, commit).await.ok()?;
                if let (Committed::Expired, Some(sealed)) = (committed, sealed) {
                    sealed.label = sealed.label.expired();
                    // Without stale time it is gone, and not for those who came after the expiry.
                    return Some(self.call.now() < sealed.label.life.gone_at);
                }
                Some(committed != Committed::Refused)
            }
            CommitTarget::Lease(lease) => {
                lease.fail(Duration::ZERO);
                None
            }
            // Otherwise the copy keeps a revision of its own, which no later read can confirm.
            CommitTarget::Carrier(revision, life) if may_store && route == Route::Primary => {
                let is_there = address.has_carrier(engine, self.call.meter(), revision).await?;
                if let Some(Sealed { label, offer, .. }) = sealed {
                    (label.revision, label.life) = (revision, label.life.within(life));
                    if offer.is_none()
                        && !address.watches.is_in_process()
                        && !self.call.has_room(label.size)
                    {
                        // It can be shared and not kept. Make way, or every call would load.
                        discard(&self.call, revision).await;
                    }
                }
                Some(is_there)
            }
            CommitTarget::Carrier(..) | CommitTarget::None => None,
        }
    }
}
