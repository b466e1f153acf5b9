//! The end of a load: committing what came of it, and sharing that with its flight.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use super::cache::{Basis, Leader, SharedError};
use super::call::{Call, Found};
use super::job::Verdict;
use super::nesting::Standing;
use crate::backend::{Revision, Token};
use crate::changes::{Observed, Validity};
use crate::clock::Tick;
use crate::codec::Cacheable;
use crate::entry::{Draft, Entry};
use crate::expiry::Life;
use crate::failover::Route;
use crate::lease::Lease;
use crate::runtime;
use crate::telemetry::{Event, Timing};

/// What a batch shares for a key that its loader left out.
#[derive(Clone)]
pub(super) struct Absent;

pub(super) enum Kind<T> {
    /// It leads a flight, and may have a stale value.
    Leading(Leader<T>, Option<Found<T>>),
    /// `refresh`, which counts as a write. It has the primary's revision from after its claim.
    Refresh(Option<Revision>),
}

pub(super) struct Load<T> {
    // The lease is dropped before the leader, so that the next one finds its release under way.
    lease: Option<Lease>,
    pub(super) kind: Kind<T>,
    pub(super) background: Option<OwnedSemaphorePermit>,
    pub(super) call: Box<Call<T>>,
    began: (Tick, Observed),
}

impl<T: Cacheable> Load<T> {
    pub(super) fn new(call: Box<Call<T>>, lease: Option<Lease>, kind: Kind<T>) -> Self {
        let began = (call.now(), call.engine.changes().begin());
        Self { lease, kind, background: None, call, began }
    }

    pub(super) fn begin(&mut self) {
        self.call.count_as(Event::Miss);
        self.call.meter().count(Event::Load);
    }

    fn took(&self) -> Duration {
        let took = self.call.now().since(self.began.0);
        self.call.meter().time(Timing::Load, took);
        took
    }

    /// Whether this process knows of a change since the load began.
    fn is_overtaken(&self) -> bool {
        let Call { engine, address, .. } = &*self.call;
        engine.changes().validity(&address.watches, self.began.1) == Validity::Changed
    }

    /// Without `observed`, only for the callers who were there before the load began.
    fn basis(&self, observed: Option<Observed>, standing: Standing) -> Basis {
        let observed = observed.unwrap_or(Observed { trusted_until: Tick::PAST, ..self.began.1 });
        Basis { watches: self.call.address.watches.clone(), observed, standing }
    }

    /// Ends a load that failed. Returns the stale value if that is to be served in its place.
    pub(super) fn fail(self, shared: Option<SharedError>, standing: Standing) -> Option<T> {
        self.took();
        self.call.meter().count(Event::LoadError);
        let now = Observed { began: self.began.1.began, ..self.call.engine.changes().begin() };
        let is_current = !self.is_overtaken();
        let (basis, call) = (self.basis(is_current.then_some(now), standing), &self.call);
        let (leader, stale) = match self.kind {
            Kind::Leading(leader, stale) => (Some(leader), stale),
            Kind::Refresh(_) => (None, None),
        };
        let stale = stale.filter(|Found { life, .. }| {
            let until = if call.policy.stale_on_error() { life.gone_at } else { life.fresh_until };
            is_current && call.now() < until
        });
        let pause = if stale.is_some() { call.policy.lock() } else { Duration::ZERO };
        self.lease.into_iter().for_each(|lease| lease.fail(pause));
        match (&stale, shared) {
            (Some(_), _) => {
                call.put_off_refresh(pause);
                call.meter().count(Event::StaleServed);
            }
            (None, Some(error)) => leader?.finish(|| (Err(error), basis)),
            (None, None) => leader?.fail(),
        }
        Some(stale?.value)
    }

    /// Ends a load that has a value, or found that the key does not exist.
    pub(super) async fn finish(mut self, loaded: Option<(&T, Verdict)>, standing: Standing) {
        let (took, route, began) = (self.took(), self.call.routing.route, self.began.1);
        let sealed = loaded.and_then(|(value, verdict)| self.seal(value, verdict, took));
        let last_try = self.call.routing.begin(&self.call.engine);
        let accepted = self.commit(route, sealed.as_ref(), standing).await;
        let is_shared = route == Route::Primary && accepted == Some(true);
        let unanswered = if standing == Standing::Verified && last_try.asked > began.asked {
            last_try
        } else {
            began
        };
        // The fallback misses invalidations and is emptied at will, so its answer is no guide.
        let observed = match accepted.filter(|_| route == Route::Primary) {
            Some(accepted) => accepted.then_some(last_try),
            None if standing == Standing::Outdated || self.is_overtaken() => None,
            None if self.call.has_newer_copy(began.began, true) => None,
            None => Some(Observed { began: began.began, ..unanswered }),
        };
        if let Kind::Refresh(replaces) = self.kind {
            self.displace_old_value(route, accepted, replaces).await;
        }
        let (call, changes) = (&self.call, self.call.engine.changes());
        // Copies of the old entry may sit in other tables.
        let observed = observed.map(|it| changes.record_own(&call.address.watches, it));
        let is_unconfirmed = observed.is_some() && !is_shared;
        let basis =
            self.basis(observed, if is_unconfirmed { Standing::Unverified } else { standing });
        let gone_at = sealed.as_ref().map_or(Tick::NEVER, |((_, life), _)| life.gone_at);
        match (observed, loaded, sealed) {
            (None, ..) => call.meter().count(Event::RefusedCommit),
            (Some(_), Some((value, _)), Some((entry, _))) => {
                call.keep(value, &entry, &basis, is_shared)
            }
            _ => {}
        }
        let result = || loaded.map(|(value, _)| value.clone()).ok_or_else(|| Arc::new(Absent) as _);
        match self.kind {
            Kind::Leading(leader, _) => leader.finish(|| (result(), basis.ending_at(gone_at))),
            Kind::Refresh(_) if observed.is_none() => changes.record(call.key().as_str()),
            Kind::Refresh(_) => {}
        }
    }

    /// The entry, and how long a backend is to keep it.
    fn seal(&self, value: &T, verdict: Verdict, load: Duration) -> Option<Sealed> {
        let (Verdict::Store(ttl), call) = (verdict, &self.call) else { return None };
        let (spans, tags) = (call.policy.spans(ttl, runtime::random())?, &call.address.groups.tags);
        let (value, local_now) = (&call.encode(value).ok()?, call.now());
        let (now, stamps) = match &self.lease {
            Some(lease) => (lease.terms.backend.now(), &lease.stamps[..]),
            None => (local_now.since(Tick::PAST), &[][..]),
        };
        let entry = Draft { id: Token::random(), now, spans, load, tags, stamps, value }.seal();
        let life = entry.life(now, local_now);
        Some(((entry, life), spans.total()))
    }

    /// Whether the backend accepted it. `None` if it was not asked, or did not say.
    async fn commit(
        &mut self,
        route: Route,
        sealed: Option<&Sealed>,
        standing: Standing,
    ) -> Option<bool> {
        let (lease, engine) = (self.lease.take()?, &self.call.engine);
        // What no other host reads is held only to the rules of an outage.
        let is_strict = route == Route::Primary && engine.private_backend.is_none();
        if standing > if is_strict { Standing::Verified } else { Standing::Unverified } {
            lease.fail(Duration::ZERO);
            return None;
        }
        // A backend that is out of use may be missing the write that would refuse this commit.
        let to = engine.failover.breaker(route).filter(|it| it.is_usable())?;
        let record = sealed.map(|((entry, _), keep)| entry.record(*keep));
        to.run(self.call.meter(), lease.commit(record)).await.ok()
    }

    /// Once `refresh` has returned, no backend may serve what it held before, whatever became of
    /// the new value. A later refresh that refused this one may yet be cancelled.
    async fn displace_old_value(
        &self,
        route: Route,
        accepted: Option<bool>,
        old: Option<Revision>,
    ) {
        let (call, host, primary) =
            (&self.call, &self.call.engine.host, &self.call.engine.failover.primary);
        let discard = async |old| {
            let discarded = primary.backend.discard(call.key(), old, host.origin);
            primary.is_usable() && primary.run(call.meter(), discarded).await.is_ok()
        };
        let is_displaced = match (route, accepted, old) {
            (Route::Primary, Some(true), _) => true,
            (Route::Primary, _, Some(old)) => discard(old).await && discard(old.expired()).await,
            _ => false,
        };
        if !is_displaced {
            primary.replay_later([call.key()]);
        }
        if (route, accepted) != (Route::Fallback, Some(true)) {
            host.outdate_fallback();
        }
    }
}

type Sealed = ((Entry, Life), Duration);
