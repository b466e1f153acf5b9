//! Running a load, and committing and sharing what comes of it.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tracing::Instrument;

use super::acquire::Won;
use super::call::Call;
use super::flight::{Landing, Seat, SharedError};
use super::lease::Lease;
use super::look::Found;
use super::nesting;
use super::proof::{Proof, Ticket};
use crate::backend::{Release, Token};
use crate::breaker::Tier;
use crate::clock::Tick;
use crate::entry::Draft;
use crate::expiry::Age;
use crate::function::Cacheable;
use crate::local::{Slots, Tripwire, Trust};
use crate::region::keep_scope;
use crate::telemetry::{Event, Timing};

/// What `should_cache` and `ttl_from` say of a loaded value.
#[derive(Clone, Copy)]
pub enum Verdict {
    /// Store it, for this TTL if there is one.
    Store(Option<Duration>),
    /// Return it, and remove what was stored.
    Refuse,
}

/// How to pass one error to many callers.
pub struct Sharing<E> {
    erase: fn(&E) -> SharedError,
    restore: fn(&SharedError) -> Option<E>,
}

impl<E> Clone for Sharing<E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<E> Copy for Sharing<E> {}

impl<E> Sharing<E> {
    pub(crate) fn new() -> Self
    where
        E: Cacheable,
    {
        Self {
            erase: |error| Arc::new(error.clone()),
            restore: |error| error.downcast_ref().cloned(),
        }
    }

    pub(super) fn restore(self, error: &SharedError) -> Option<E> {
        (self.restore)(error)
    }
}

/// The right and the duty to load. Dropping it hands both to the next caller.
pub struct Job<T, E> {
    /// `None` if the result is not to be cached.
    pub(super) load: Option<Box<Load<T>>>,
    sharing: Option<Sharing<E>>,
}

pub(super) struct Load<T> {
    // The lease is dropped before the seat, so that the next leader finds its release under way.
    lease: Option<Lease>,
    seat: Option<Seat<T>>,
    background: Option<OwnedSemaphorePermit>,
    pub(super) call: Call<T>,
    stale: Option<Found<T>>,
    began: Tick,
    /// Cut before the load began.
    ticket: Ticket,
    tripwire: Tripwire,
}

impl<T: Cacheable, E> Job<T, E> {
    pub(crate) fn uncached() -> Self {
        Self { load: None, sharing: None }
    }

    pub(super) fn new(
        mut call: Call<T>,
        Won { lease, background }: Won,
        seat: Option<Seat<T>>,
        stale: Option<Found<T>>,
        sharing: Option<Sharing<E>>,
    ) -> Self {
        call.busy = None;
        let engine = &call.engine;
        let (began, ticket, tripwire) =
            (engine.local.clock.now(), engine.tickets.cut(), call.address.tripwire(engine));
        let load = Load { lease, seat, background, call, stale, began, ticket, tripwire };
        Self { load: Some(Box::new(load)), sharing }
    }

    /// Runs the load in the caller's task. Boxed, so that a hit's future need not hold it.
    pub(crate) fn run<F>(self, body: F) -> Pin<Box<impl Future<Output = Result<T, E>>>>
    where
        F: Future<Output = Result<(T, Verdict), E>>,
    {
        Box::pin(async move {
            let Some(mut load) = self.load else { return body.await.map(|(value, _)| value) };
            load.begin();
            let (meter, key) = (load.call.meter(), load.call.key());
            let span = tracing::info_span!(
                target: "dogpile",
                "load",
                region = meter.region(),
                function = meter.function(),
                key = key.as_str(),
            );
            let keys = [nesting::name(&load.call.engine, key)].into();
            // No error may be held across an await, or an `E` that is not `Send` would cost the
            // function's future its `Send`.
            let (value, verdict) = match nesting::inside(keys, body).instrument(span).await {
                Ok(loaded) => loaded,
                Err(error) => {
                    let shared = self.sharing.map(|sharing| (sharing.erase)(&error));
                    return load.fail(shared).ok_or(error);
                }
            };
            load.finish(&value, verdict).await;
            Ok(value)
        })
    }

    /// Runs the load in a task of its own if there is room, and waits only if nothing is stale.
    pub(crate) fn spawn<F>(mut self, body: F) -> Pin<Box<dyn Future<Output = Result<T, E>> + Send>>
    where
        F: Future<Output = Result<(T, Verdict), E>> + Send + 'static,
        E: Send + 'static,
    {
        let load = self.load.as_mut().filter(|load| load.background.is_some());
        let (Some(load), Ok(runtime)) = (load, Handle::try_current()) else {
            return self.run(body);
        };
        let stale = load.stale.take().map(|stale| {
            let value = stale.value.clone();
            load.call.count_as(if stale.age == Age::Due {
                Event::BackendHit
            } else {
                Event::StaleServed
            });
            load.stale = Some(stale);
            value
        });
        let task = runtime.spawn(keep_scope(self.run(body)).in_current_span());
        Box::pin(async move {
            if let Some(stale) = stale {
                return Ok(stale);
            }
            let panic = match task.await {
                Ok(result) => return result,
                Err(error) => error.try_into_panic().ok(),
            };
            match panic {
                Some(panic) => std::panic::resume_unwind(panic),
                // The runtime is shutting down, and is about to drop this task too.
                None => std::future::pending().await,
            }
        })
    }
}

impl<T: Cacheable> Load<T> {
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
    pub(super) fn fail(mut self: Box<Self>, shared: Option<SharedError>) -> Option<T> {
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
        match (self.seat.take(), shared) {
            (Some(seat), Some(error)) => seat.land(|| {
                (
                    Landing::Error(error),
                    self.unchallenged().unwrap_or_else(|| self.early_callers_only()),
                )
            }),
            (Some(seat), None) => seat.fail(),
            (None, _) => {}
        }
        None
    }

    /// Ends a load that found the key not to exist. The stale value goes, and waiters ask for themselves.
    pub(super) async fn finish_empty(mut self: Box<Self>) {
        self.took();
        if let Some(lease) = self.lease.take() {
            let _ = lease.commit(None).await;
        }
        self.call.engine.local.marks.bump(self.call.key().as_str());
        if let Some(seat) = self.seat.take() {
            seat.fail();
        }
    }

    pub(super) async fn finish(mut self: Box<Self>, value: &T, verdict: Verdict) {
        let load = self.took();
        let (call, lease) = (&self.call, self.lease.take());
        let (engine, local) = (&call.engine, &call.engine.local);
        let spans = match verdict {
            Verdict::Store(ttl) => call.policy.spans(ttl, rand::random()),
            Verdict::Refuse => None,
        };
        let encoded = spans.and_then(|spans| Some((spans, call.encode(value).ok()?)));
        let now = local.clock.now();
        let backend_now =
            lease.as_ref().map_or(now.since(Tick::PAST), |lease| lease.guarded().backend.now());
        let sealed = encoded.map(|(spans, value)| {
            let (tags, stamps) =
                (&call.address.tags, lease.as_ref().map_or(&[][..], Lease::stamps));
            let draft = Draft {
                id: Token::random(),
                now: backend_now,
                spans,
                load,
                tags,
                stamps,
                value: &value,
            };
            (draft.seal(), spans.total())
        });

        let confirming = call.address.proof_from_now(engine);
        let tier = lease.as_ref().map(|lease| lease.guarded().tier);
        let accepted = match lease {
            Some(lease) => {
                lease.commit(sealed.as_ref().map(|(entry, keep)| entry.record(*keep))).await.ok()
            }
            None => None,
        };
        let shared = accepted.is_some() && tier == Some(Tier::Primary);
        let mut proof = match accepted {
            Some(false) => None,
            Some(true) if shared => Some(confirming),
            _ => self.unchallenged(),
        };
        if self.seat.is_none() {
            // Only `refresh` loads without a seat, and it counts as a write.
            engine.wrote(call.key(), shared);
        } else if proof.is_some() {
            // Copies of the old entry may sit in other tables.
            local.marks.bump(call.key().as_str());
        }
        match &mut proof {
            Some(proof) => proof.trust.sum = proof.trust.sum.wrapping_add(1),
            None => call.meter().count(Event::RefusedCommit),
        }
        if let (Some(proof), Some((entry, _))) = (&proof, &sealed) {
            call.keep(value.clone(), entry, entry.life(backend_now, now), proof, !shared);
        }
        if let Some(seat) = self.seat.take() {
            seat.land(|| {
                (Landing::Value(value.clone()), proof.unwrap_or_else(|| self.early_callers_only()))
            });
        }
    }
}
