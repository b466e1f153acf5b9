//! The end of a load: committing what came of it, and sharing that with its flight.

use std::sync::Arc;
use std::time::Duration;

use super::cache::{Basis, Leader, SharedError};
use super::call::{Call, Found};
use super::claim::Grant;
use super::job::Verdict;
use super::nesting::{self, Standing};
use crate::backend::{Key, Record, Revision, Token};
use crate::changes::{Observed, Validity};
use crate::clock::Tick;
use crate::codec::Cacheable;
use crate::entry::{Draft, Entry};
use crate::error::Error;
use crate::expiry::{Age, Life};
use crate::failover::Route;
use crate::runtime;
use crate::telemetry::{Event, Timing};

/// What a batch shares for a key that its loader left out.
#[derive(Clone)]
pub(super) struct Absent;

enum Kind<T> {
    /// It has a flight, and perhaps a stale value.
    Leading(Leader<T>, Option<Found<T>>),
    /// `refresh`, which counts as a write. It has the primary's revision from after its claim.
    Refresh(Option<Revision>),
}

/// What became of a load's value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Commit {
    /// The backend of the call's route has it.
    Accepted,
    /// The key changed meanwhile, or the value was made from an outdated one.
    Refused,
    /// No backend said.
    Unanswered,
}

pub(super) struct Load<T> {
    // The lease is dropped before the leader, so that the next one finds its release under way.
    grant: Grant,
    kind: Kind<T>,
    pub(super) call: Box<Call<T>>,
    began: (Tick, Observed),
}

impl<T: Cacheable> Load<T> {
    fn new(call: Box<Call<T>>, grant: Grant, kind: Kind<T>) -> Box<Self> {
        Box::new(Self { began: (call.now(), call.engine.changes().begin()), grant, kind, call })
    }

    pub(super) fn leading(
        call: Box<Call<T>>,
        grant: Grant,
        leader: Leader<T>,
        stale: Option<Found<T>>,
    ) -> Box<Self> {
        Self::new(call, grant, Kind::Leading(leader, stale))
    }

    pub(super) fn refreshing(
        call: Box<Call<T>>,
        grant: Grant,
        replaces: Option<Revision>,
    ) -> Box<Self> {
        Self::new(call, grant, Kind::Refresh(replaces))
    }

    pub(super) fn name(&self) -> (Token, Key) {
        nesting::name(&self.call.engine, self.call.key())
    }

    pub(super) fn may_run_in_background(&self) -> bool {
        self.grant.background.is_some()
    }

    /// For a caller who does not wait for the load.
    pub(super) fn serve_stale(&mut self) -> Option<T> {
        let Kind::Leading(_, Some(stale)) = &self.kind else { return None };
        self.call.count_as(if stale.age == Age::Due {
            Event::BackendHit
        } else {
            Event::StaleServed
        });
        Some(stale.value.clone())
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
        self.call.engine.changes().validity(&self.call.address.watches, self.began.1)
            == Validity::Changed
    }

    /// For the callers who were there before the load began, and no others.
    fn early_callers_only(&self) -> Observed {
        Observed { trusted_until: Tick::PAST, ..self.began.1 }
    }

    fn basis(&self, observed: Observed, standing: Standing) -> Basis {
        Basis { watches: self.call.address.watches.clone(), observed, standing }
    }

    /// Ends a load that failed. Returns the stale value if that is to be served in its place.
    pub(super) fn fail(
        mut self: Box<Self>,
        shared: Option<SharedError>,
        standing: Standing,
    ) -> Option<T> {
        self.took();
        self.call.meter().count(Event::LoadError);
        let (now, is_overtaken) = (self.call.engine.changes().begin(), self.is_overtaken());
        let basis =
            self.basis(if is_overtaken { self.early_callers_only() } else { now }, standing);
        let (lease, call) = (self.grant.lease.take(), &self.call);
        let (leader, stale) = match self.kind {
            Kind::Leading(leader, stale) => (Some(leader), stale),
            Kind::Refresh(_) => (None, None),
        };
        let stale = stale.filter(|Found { life, .. }| {
            let until = if call.policy.stale_on_error() { life.gone_at } else { life.fresh_until };
            call.now() < until && !is_overtaken
        });
        let pause = if stale.is_some() { call.policy.lock() } else { Duration::ZERO };
        lease.into_iter().for_each(|lease| lease.fail(pause));
        if let Some(stale) = stale {
            call.put_off_refresh(pause);
            call.meter().count(Event::StaleServed);
            return Some(stale.value);
        }
        match shared {
            Some(error) => leader?.finish(|| (Err(error), basis)),
            None => leader?.fail(),
        }
        None
    }

    /// Ends a load that has a value, or found that the key does not exist.
    pub(super) async fn finish(
        mut self: Box<Self>,
        loaded: Result<(&T, Verdict), Absent>,
        standing: Standing,
    ) {
        let took = self.took();
        let sealed = match loaded {
            Ok((value, Verdict::Store(ttl))) => self.seal(value, ttl, took),
            Ok((_, Verdict::Refuse)) | Err(Absent) => None,
        };
        let (route, engine) = (self.call.routing.route, &self.call.engine);
        let last_try = self.call.routing.begin(engine);
        let commit =
            self.commit(route, sealed.as_ref().map(|(_, record)| record.clone()), standing).await;
        // The fallback misses invalidations and is emptied at will, so its answer is no guide.
        let (is_shared, is_refused) = match (route, commit) {
            (Route::Primary, Commit::Accepted) => (true, false),
            (Route::Primary, Commit::Refused) => (false, true),
            _ => (
                false,
                standing == Standing::Outdated || self.is_overtaken() || self.has_successor(),
            ),
        };
        if let Kind::Refresh(replaces) = self.kind {
            self.displace_old_value(route, commit, replaces).await;
        }
        let (call, changes) = (&self.call, self.call.engine.changes());
        let observed = if is_refused {
            call.meter().count(Event::RefusedCommit);
            self.early_callers_only()
        } else {
            let began = self.began.1;
            let asked = if standing == Standing::Verified && last_try.asked > began.asked {
                last_try
            } else {
                began
            };
            let observed =
                if is_shared { last_try } else { Observed { began: began.began, ..asked } };
            // Copies of the old entry may sit in other tables.
            changes.record_own(&call.address.watches, observed)
        };
        let basis = self.basis(observed, standing);
        if let (Ok((value, _)), Some((entry, _)), false) = (&loaded, &sealed, is_refused) {
            call.keep(value, entry, &basis, is_shared);
        }
        match self.kind {
            Kind::Leading(leader, _) => leader.finish(|| {
                let absent = |absent| Arc::new(absent) as SharedError;
                (loaded.map(|(value, _)| value.clone()).map_err(absent), basis)
            }),
            Kind::Refresh(_) if is_refused => changes.record(call.key().as_str()),
            Kind::Refresh(_) => {}
        }
    }

    fn seal(
        &self,
        value: &T,
        ttl: Option<Duration>,
        load: Duration,
    ) -> Option<((Entry, Life), Record)> {
        let call = &self.call;
        let spans = call.policy.spans(ttl, runtime::random())?;
        let (value, tags, local_now) =
            (&call.encode(value).ok()?, &call.address.groups.tags, call.now());
        let (now, stamps) = match &self.grant.lease {
            Some(lease) => (lease.now(), lease.stamps()),
            None => (local_now.since(Tick::PAST), &[][..]),
        };
        let entry = Draft { id: Token::random(), now, spans, load, tags, stamps, value }.seal();
        let (record, life) = (entry.record(spans.total()), entry.life(now, local_now));
        Some(((entry, life), record))
    }

    async fn commit(&mut self, route: Route, record: Option<Record>, standing: Standing) -> Commit {
        let Some(lease) = self.grant.lease.take() else { return Commit::Unanswered };
        let failover = &self.call.engine.failover;
        let (backend, tolerates) = match route {
            Route::Primary => (&failover.primary, Standing::Verified),
            Route::Fallback | Route::Nowhere => (&failover.fallback, Standing::Unverified),
        };
        if standing > tolerates {
            lease.fail(Duration::ZERO);
            return if standing == Standing::Outdated {
                Commit::Refused
            } else {
                Commit::Unanswered
            };
        }
        // A backend that is out of use may be missing the write that would refuse this commit.
        if !backend.is_usable() {
            return Commit::Unanswered;
        }
        match lease.commit(record).await {
            Ok(true) => Commit::Accepted,
            Ok(false) => Commit::Refused,
            Err(_) => Commit::Unanswered,
        }
    }

    /// Whether the primary has shown a fresh value for the key since this load began.
    fn has_successor(&self) -> bool {
        let is_later = self.call.with_copy(|copy| {
            let is_fresh = self.call.now() < copy.no_refresh_until;
            Some(copy.is_shared() && is_fresh && copy.observed.get().began > self.began.1.began)
        });
        matches!(self.kind, Kind::Leading(..)) && is_later == Some(true)
    }

    /// Once `refresh` has returned, no backend may serve what it held before, whatever became of
    /// the new value. A later refresh that refused this one may yet be cancelled.
    async fn displace_old_value(&self, route: Route, commit: Commit, replaces: Option<Revision>) {
        let failover = &self.call.engine.failover;
        let is_displaced = match (route, commit, replaces) {
            (Route::Primary, Commit::Accepted, _) => true,
            (Route::Primary, _, Some(old)) if failover.primary.is_usable() => {
                self.discard(old).await.is_ok()
            }
            _ => false,
        };
        if !is_displaced {
            failover.primary.replay_later([self.call.key()]);
        }
        if (route, commit) != (Route::Fallback, Commit::Accepted) {
            failover.fallback_outdated.set();
        }
    }

    async fn discard(&self, old: Revision) -> Result<(), Error> {
        let (engine, key) = (&self.call.engine, self.call.key());
        let primary = &engine.failover.primary;
        for revision in [old, old.expired()].into_iter().filter(|_| old != Revision::default()) {
            let discard = primary.backend.discard(key, revision, engine.identity.origin);
            primary.run(self.call.meter(), discard).await?;
        }
        Ok(())
    }
}
