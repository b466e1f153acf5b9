//! The end of a load: committing what came of it, and sharing that with its flight.

mod store;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use super::cache::Leader;
use super::call::{Call, Found};
use super::dependencies::{self, Dependencies};
use super::nesting::{Checks, Verification};
use super::provenance::Provenance;
use super::{entryless, failure};
use crate::backend::Revision;
use crate::changes::{Observed, Validity};
use crate::clock::Tick;
use crate::erased::AnyValue;
use crate::expiry::Life;
use crate::key::Tag;
use crate::lease::Lease;
use crate::options::Spans;
use crate::permits::Permit;
use crate::runtime;
use crate::telemetry::{Event, Timing};

/// What `should_cache` and `ttl_from` say of a loaded value.
#[derive(Clone, Copy)]
pub enum Verdict {
    /// Store it, for this TTL if there is one.
    Store(Option<Duration>),
    /// Return it, and remove what was stored.
    Refuse,
}

/// What a batch shares for a key that its loader left out.
#[derive(Clone)]
pub(super) struct Absent;

pub(super) enum Role {
    /// It leads a flight, and may have a stale value.
    Leading(Leader, Option<Found>),
    /// `refresh`, which counts as a write, with the revision that it replaces. Where there are no
    /// leases to hold callers off, it leads a flight.
    Refresh(Option<Leader>, Option<Revision>),
}

/// What a load's value is to rest on. It dates from before the load began.
pub(super) enum CommitTarget {
    /// A new entry, under this lease's fence and stamps.
    Lease(Lease),
    /// The entry that is there, if it still is afterwards.
    Carrier(Revision, Life),
    /// No backend could be reached, or none is used.
    None,
}

pub(super) struct Load {
    // The lease is dropped before the leader, so that the next one finds its release under way.
    commit_target: CommitTarget,
    pub(super) role: Role,
    pub(super) background: Option<OwnedSemaphorePermit>,
    /// Of `max_loads`. It is given back when the body ends, and not held for the commit.
    pub(super) permit: Option<Arc<Permit>>,
    pub(super) call: Box<Call>,
    pub(super) replaces_fresh: bool,
    dependencies: Option<Arc<Dependencies>>,
    began_at: Tick,
    began: Observed,
}

impl Load {
    pub(super) fn new(call: Box<Call>, commit_target: CommitTarget, role: Role) -> Box<Self> {
        let now = call.now();
        Self::at(now, call, commit_target, role)
    }

    pub(super) fn at(
        began_at: Tick,
        call: Box<Call>,
        commit_target: CommitTarget,
        role: Role,
    ) -> Box<Self> {
        let began = call.engine.changes().begin_at(began_at);
        Box::new(Self {
            commit_target,
            role,
            background: None,
            permit: None,
            call,
            replaces_fresh: true,
            dependencies: None,
            began_at,
            began,
        })
    }

    pub(super) fn begin(&mut self, dependencies: &Arc<Dependencies>) {
        self.dependencies = Some(dependencies.clone());
        self.call.count_as(Event::Miss);
        self.call.meter().count(Event::Load);
    }

    pub(super) fn took(&self) -> Duration {
        let took = self.call.now().since(self.began_at);
        self.call.meter().time(Timing::Load, took);
        took
    }

    /// Nobody can tell whether what it was made from has changed.
    fn is_unfollowed(&self) -> bool {
        self.call.address.watches.groups.has(Tag::UNFOLLOWED)
    }

    /// Whether this process knows of a change since the load began.
    fn is_overtaken(&self) -> bool {
        let Call { engine, address, .. } = &*self.call;
        engine.changes().validity(&address.watches, self.began) == Validity::Changed
    }

    /// Without `observed`, only for the callers who were there before the load began.
    fn provenance(&self, observed: Option<Observed>, verification: Verification) -> Provenance {
        let observed = observed.unwrap_or(Observed { trusted_until: Tick::PAST, ..self.began });
        Provenance::new(self.call.address.watches.clone(), observed, verification)
    }

    /// Ends a load that failed. Returns the stale value if that is to be served in its place.
    pub(super) fn fail(mut self, shared: Option<AnyValue>, checks: &Checks) -> Option<AnyValue> {
        self.took();
        self.call.meter().count(Event::LoadError);
        if let Some(dependencies) = self.dependencies.take_if(|it| !it.is_empty()) {
            dependencies::settle_failed(&dependencies, &mut self.call);
        }
        failure::remember(&mut self.call, shared.as_ref(), self.began, checks);
        let verification = checks.standing_so_far();
        let now = Observed { began: self.began.began, ..self.call.engine.changes().begin() };
        let is_current = !self.is_overtaken();
        let (provenance, call) = (
            self.provenance((is_current && !self.is_unfollowed()).then_some(now), verification),
            &mut self.call,
        );
        let (leader, stale) = match self.role {
            Role::Leading(leader, stale) => (Some(leader), stale),
            Role::Refresh(leader, _) => (leader, None),
        };
        let is_usable = |stale: &Found| match call.cache.has_entries {
            true => is_current,
            false => entryless::is_still_there(call, stale.provenance.observed.began),
        };
        let stale = stale.filter(|stale| is_usable(stale) && call.may_serve_on_error(stale));
        let pause = if stale.is_some() { call.policy.lock() } else { Duration::ZERO };
        if let CommitTarget::Lease(lease) = self.commit_target {
            lease.fail(pause);
        }
        match (&stale, shared) {
            (Some(stale), _) => {
                call.deliver(stale);
                call.put_off_refresh(pause);
                call.meter().count(Event::StaleServed);
            }
            (None, Some(error)) => leader?.finish(|| (Err(error), provenance)),
            (None, None) => leader?.fail(),
        }
        Some(stale?.value)
    }

    /// Ends a load that has a value. Returns that as its caller is to get it.
    pub(super) async fn finish(
        mut self: Box<Self>,
        mut value: AnyValue,
        verdict: Verdict,
        verification: Verification,
    ) -> AnyValue {
        let took = self.took();
        let verification = verification.max(self.settle_dependencies().await);
        if !self.call.cache.has_entries {
            return self.keep(value, (verdict, took), verification);
        }
        let sealed = self.spans(verdict).and_then(|spans| self.seal(&mut value, spans, took));
        let provenance = self.store(Some(&value), sealed, verification).await;
        self.share(|| Ok(value.clone()), |_| provenance);
        value
    }

    /// Whether it can go straight to [`keep`](Self::keep).
    pub(super) fn can_end_at_once(&self) -> bool {
        let has_none = self.dependencies.as_ref().is_none_or(|it| it.is_empty());
        !self.call.cache.has_entries && !self.call.policy.tracks_dependencies() && has_none
    }

    /// `None`: do not store.
    fn spans(&self, verdict: Verdict) -> Option<Spans> {
        let Verdict::Store(ttl) = verdict else { return None };
        // A carrier has its jitter already.
        let draw = if matches!(self.commit_target, CommitTarget::Carrier(..)) {
            1.0
        } else {
            runtime::random()
        };
        dependencies::allowed_spans(&self.call, self.call.policy.spans(ttl, draw)?)
    }

    /// Ends a load that found that the key does not exist.
    pub(super) async fn finish_absent(mut self: Box<Self>, verification: Verification) {
        self.took();
        let verification = verification.max(self.settle_dependencies().await);
        let provenance = self.store(None, None, verification).await;
        self.share(|| Err(AnyValue::new(Absent)), |_| provenance);
    }

    async fn settle_dependencies(&mut self) -> Verification {
        if self.call.policy.tracks_dependencies() && self.call.engine.is_caching().is_err() {
            // Once the region is closing, inner calls run uncached and are not noted.
            return Verification::Outdated;
        }
        let Some(dependencies) = self.dependencies.as_ref().filter(|it| !it.is_empty()) else {
            return Verification::Verified;
        };
        let load = (&mut *self.call, &mut self.commit_target);
        Box::pin(dependencies::settle(dependencies, load, &mut self.began.began)).await
    }

    fn share(
        self: Box<Self>,
        result: impl FnOnce() -> Result<AnyValue, AnyValue>,
        provenance: impl FnOnce(&Self) -> Provenance,
    ) {
        let (Role::Leading(leader, _) | Role::Refresh(Some(leader), _)) = &self.role else {
            return;
        };
        leader.finish(|| {
            let mut provenance = provenance(&self);
            if self.is_unfollowed() {
                provenance.observed = self.provenance(None, provenance.verification).observed;
            }
            (result(), provenance)
        });
    }

    /// As [`finish`](Self::finish), for a value that has no entry and whose dependencies are settled.
    pub(super) fn keep(
        self: Box<Self>,
        mut value: AnyValue,
        (verdict, took): (Verdict, Duration),
        verification: Verification,
    ) -> AnyValue {
        let (call, began, now) = (&*self.call, self.began.began, self.began_at + took);
        let life = self.spans(verdict).map(|spans| Life::new(now, spans, took));
        let label = life.and_then(|life| entryless::measure(call, &mut value, life).ok());
        let commit = || entryless::commit(call, began, label.map(|it| (&value, it)));
        let fenced = (verification != Verification::Outdated).then(commit).flatten();
        if fenced.is_none() {
            call.meter().count(Event::RefusedCommit);
        }
        if matches!(self.role, Role::Refresh(..)) {
            entryless::remove_older(call, fenced.map_or(began, |it| it.at));
        }
        let was_expired = fenced.is_some_and(|it| it.was_expired);
        let life = label.map(|(life, _)| if was_expired { life.expired() } else { life });
        // One that is gone already is not for those who came after the expiry.
        let observed = fenced.filter(|_| !was_expired || life.is_some_and(|it| now < it.gone_at));
        let observed = observed.map(|it| Observed { asked: it.at, ..Observed::for_good(it.at) });
        self.share(
            || Ok(value.clone()),
            |load| load.provenance(observed, verification).lasting(life),
        );
        value
    }
}
