//! The end of a load: committing what came of it, and sharing that with its flight.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use super::acquire::Won;
use super::call::Call;
use super::flight::{Landing, Seat, SharedError};
use super::job::Verdict;
use super::lease::Lease;
use super::look::Found;
use super::proof::{Proof, Ticket};
use crate::backend::{Record, Release, Token};
use crate::breaker::Tier;
use crate::clock::Tick;
use crate::entry::Draft;
use crate::function::Cacheable;
use crate::local::{Slots, Tripwire, Trust};
use crate::telemetry::{Event, Timing};

/// What a batch shares for a key that its loader left out.
#[derive(Clone)]
pub(super) struct Absent;

pub(super) struct Load<T> {
    // The lease is dropped before the seat, so that the next leader finds its release under way.
    lease: Option<Lease>,
    seat: Option<Seat<T>>,
    pub(super) background: Option<OwnedSemaphorePermit>,
    pub(super) call: Box<Call<T>>,
    pub(super) stale: Option<Found<T>>,
    began: Tick,
    /// Cut before the load began.
    ticket: Ticket,
    tripwire: Tripwire,
}

impl<T: Cacheable> Load<T> {
    pub(super) fn new(
        mut call: Box<Call<T>>,
        Won { lease, background }: Won,
        seat: Option<Seat<T>>,
        stale: Option<Found<T>>,
    ) -> Self {
        call.busy = None;
        let engine = &call.engine;
        let (began, ticket, tripwire) =
            (engine.local.clock.now(), engine.tickets.cut(), call.address.tripwire(engine));
        Self { lease, seat, background, call, stale, began, ticket, tripwire }
    }

    pub(super) fn begin(&mut self) {
        self.call.count_as(Event::Miss);
        self.call.meter().count(Event::Load);
    }

    fn took(&self) -> Duration {
        let took = self.call.engine.local.clock.now().since(self.began);
        self.call.meter().time(Timing::Load, took);
        took
    }

    /// For the callers who were there before the load began, and no others.
    fn early_callers_only(&self) -> Proof {
        Proof {
            since: self.ticket,
            slots: Slots::new(),
            trust: Trust { sum: 0, until: Tick::PAST },
        }
    }

    /// With no word from the backend, only what this process has heard can count against a load.
    fn unchallenged(&self) -> Option<Proof> {
        let now = self.call.address.proof_from_now(&self.call.engine);
        (!self.tripwire.is_tripped()).then_some(now)
    }

    /// Ends a load that failed. Returns the stale value if that is to be served in its place.
    pub(super) fn fail(&mut self, shared: Option<SharedError>) -> Option<T> {
        self.took();
        self.call.meter().count(Event::LoadError);
        let (local, policy) = (&self.call.engine.local, &self.call.policy);
        let (now, invalidated) = (local.clock.now(), self.tripwire.is_tripped());
        let stale = self.stale.take().filter(|stale| {
            let until =
                if policy.stale_on_error() { stale.life.gone_at } else { stale.life.fresh_until };
            now < until && !invalidated
        });
        let pause = if stale.is_some() { policy.lock() } else { Duration::ZERO };
        if let Some(lease) = self.lease.take() {
            lease.end(Some(Release::Failed { pause }));
        }
        if let Some(stale) = stale {
            self.call.rest(pause);
            self.call.meter().count(Event::StaleServed);
            return Some(stale.value);
        }
        match shared {
            Some(error) => self.land(self.unchallenged(), || Landing::Error(error)),
            None => self.seat.take().into_iter().for_each(Seat::fail),
        }
        None
    }

    /// Ends a load that found the key not to exist.
    pub(super) async fn finish_absent(&mut self) {
        self.took();
        let (proof, _) = self.commit(None).await;
        self.land(proof, || Landing::Error(Arc::new(Absent)));
    }

    pub(super) async fn finish(&mut self, value: &T, verdict: Verdict) {
        let (load, call) = (self.took(), &self.call);
        let spans = match verdict {
            Verdict::Store(ttl) => call.policy.spans(ttl, crate::runtime::random()),
            Verdict::Refuse => None,
        };
        let sealed = spans.and_then(|spans| {
            let value = &call.encode(value).ok()?;
            let local_now = call.engine.local.clock.now();
            let (now, stamps) = match &self.lease {
                Some(lease) => (lease.guarded().backend.now(), lease.stamps()),
                None => (local_now.since(Tick::PAST), &[][..]),
            };
            let entry = Draft {
                id: Token::random(),
                now,
                spans,
                load,
                tags: &call.address.tags,
                stamps,
                value,
            }
            .seal();
            Some((entry.record(spans.total()), entry.life(now, local_now), entry))
        });
        let (proof, shared) = self.commit(sealed.as_ref().map(|(record, ..)| record.clone())).await;
        if let (Some(proof), Some((_, life, entry))) = (&proof, sealed) {
            self.call.keep(value.clone(), &entry, life, proof, !shared);
        }
        self.land(proof, || Landing::Value(value.clone()));
    }

    /// Returns a proof unless the key has changed meanwhile, and whether the backend itself answered.
    async fn commit(&mut self, record: Option<Record>) -> (Option<Proof>, bool) {
        let lease = self.lease.take();
        let (call, engine) = (&self.call, &self.call.engine);
        let confirming = call.address.proof_from_now(engine);
        let accepted = match lease {
            Some(lease) => {
                // The fallback misses invalidations and is emptied at will, so its answer is no guide.
                let counts = lease.guarded().tier == Tier::Primary;
                lease.commit(record).await.ok().filter(|_| counts)
            }
            None => None,
        };
        let mut proof =
            accepted.map_or_else(|| self.unchallenged(), |accepted| accepted.then_some(confirming));
        if self.seat.is_none() {
            // Only `refresh` loads without a seat, and it counts as a write.
            engine.wrote(call.key(), accepted.is_some());
        } else if proof.is_some() {
            // Copies of the old entry may sit in other tables.
            engine.local.marks.bump(call.key().as_str());
        }
        match &mut proof {
            // The mark just made is no reason to doubt this value.
            Some(proof) => proof.trust.sum = proof.trust.sum.wrapping_add(1),
            None => call.meter().count(Event::RefusedCommit),
        }
        (proof, accepted.is_some())
    }

    fn land(&mut self, proof: Option<Proof>, landing: impl FnOnce() -> Landing<T>) {
        if let Some(seat) = self.seat.take() {
            seat.land(|| (landing(), proof.unwrap_or_else(|| self.early_callers_only())));
        }
    }
}
