//! Finding what a key holds: in the local tier, or else in the backend.

use super::address::Fetched;
use super::call::Call;
use super::proof::{Proof, Ticket};
use crate::backend::{Revision, Source};
use crate::breaker::Tier;
use crate::codec::Encoding;
use crate::entry::Entry;
use crate::expiry::{Age, Life};
use crate::function::Cacheable;
use crate::local::{LocalCopy, Provenance};
use crate::telemetry::Event;

/// A value that may be served.
pub(super) struct Found<T> {
    pub(super) value: T,
    pub(super) life: Life,
    pub(super) age: Age,
    /// A refresh was just found to be in other hands, so this call need not try one.
    resting: bool,
    pub(super) proof: Proof,
}

pub(super) struct Sight<T> {
    pub(super) found: Option<Found<T>>,
    /// What the backend held, even if that was of no use.
    pub(super) revision: Revision,
    pub(super) orphan: Option<Entry>,
}

impl<T> Sight<T> {
    fn local(found: Option<Found<T>>, revision: Revision) -> Self {
        Self { found, revision, orphan: None }
    }

    /// Takes the value, unless it calls for a refresh.
    pub(super) fn take_fresh(&mut self) -> Option<Found<T>> {
        self.found.take_if(|found| found.age == Age::Fresh || found.resting)
    }
}

impl<T: Cacheable> Call<T> {
    /// The value, fresh or stale. Never loads.
    pub(crate) async fn peek(&mut self) -> Option<T> {
        let found = self.look().await.found;
        if found.is_none() {
            self.count_as(Event::Miss);
        }
        Some(self.serve(found?, None))
    }

    pub(super) async fn look(&mut self) -> Sight<T> {
        if !self.insist
            && let Some(sight) = self.trusted_copy()
        {
            return sight;
        }
        loop {
            if self.tier == Tier::Primary && !self.engine.router.primary.is_trusted() {
                self.tier = Tier::Fallback;
            }
            if let Some(found) = self.outage_copy().filter(|found| found.age == Age::Fresh) {
                return Sight::local(Some(found), Revision::default());
            }
            let source = if self.insist { Source::Primary } else { Source::Any };
            match self.address.fetch(&self.engine, &self.table.meter, &mut self.tier, source).await
            {
                Some(Ok(fetched)) => return self.adopt(fetched),
                Some(Err(_)) => self.tier = self.tier.next(),
                None => return Sight::local(self.outage_copy(), Revision::default()),
            }
        }
    }

    fn found(&self, value: impl FnOnce() -> T, life: Life, proof: Proof) -> Option<Found<T>> {
        // An outage is no time for early refreshes.
        let beta = if self.tier == Tier::Primary { self.policy.beta() } else { 0.0 };
        let clock = &self.engine.local.clock;
        let calm = beta == 0.0 && clock.at_latest() < life.fresh_until;
        let age =
            if calm { Age::Fresh } else { life.age(clock.now(), beta, crate::runtime::random) };
        (age != Age::Gone).then(|| Found { value: value(), life, age, resting: false, proof })
    }

    fn found_in(&self, copy: &LocalCopy<T>, proof: Proof) -> Option<Found<T>> {
        copy.touch();
        let found = self.found(|| copy.value.clone(), copy.life, proof)?;
        let resting =
            found.age != Age::Fresh && self.engine.local.clock.now() < copy.resting_until.get();
        Some(Found { resting, ..found })
    }

    fn trusted_copy(&self) -> Option<Sight<T>> {
        let local = &self.engine.local;
        if local.ttl.is_zero() {
            return None;
        }
        self.table.with(&self.local_key, |copy| {
            let trust = Some(copy.trust())
                .filter(|trust| local.trusts(&copy.slots, *trust, local.clock.now()))?;
            let found = self
                .found_in(copy, Proof { since: Ticket::NONE, slots: copy.slots.clone(), trust })?;
            Some(Sight::local(Some(found), copy.revision))
        })
    }

    /// With no backend to ask, a copy serves until it expires or this process learns of a change.
    pub(super) fn outage_copy(&self) -> Option<Found<T>> {
        if self.tier == Tier::Primary {
            return None;
        }
        let local = &self.engine.local;
        self.table.with(&self.local_key, |copy| {
            let trust = Some(local.trust_from_now(&copy.slots))
                .filter(|trust| trust.sum == copy.trust().sum)?;
            copy.extend(trust.until);
            self.found_in(copy, Proof { since: Ticket::NONE, slots: copy.slots.clone(), trust })
        })
    }

    /// Brings the local copy in line with what was read.
    fn adopt(&self, Fetched { revision, live, orphan, proof }: Fetched) -> Sight<T> {
        let found = live.and_then(|(entry, life)| self.decode(&entry, life, proof));
        if found.is_none() && self.tier == Tier::Primary {
            self.table.with(&self.local_key, |copy| (!copy.unshared).then(|| copy.disown()));
        }
        Sight { found: found.or_else(|| self.outage_copy()), revision, orphan }
    }

    fn decode(&self, entry: &Entry, life: Life, proof: Proof) -> Option<Found<T>> {
        let is_fresh = |life: Life| self.engine.local.clock.now() < life.fresh_until;
        let mut worth_keeping = true;
        let unchanged = self.table.with(&self.local_key, |copy| {
            // A full backend can go on showing the stale entry that it would not let us replace.
            worth_keeping = !(copy.unshared && is_fresh(copy.life) && !is_fresh(life));
            // A counter changes under one revision.
            let same = copy.revision == entry.revision() && entry.encoding != Encoding::Counter;
            (same && copy.slots == proof.slots).then(|| {
                copy.confirm(proof.trust);
                self.found_in(copy, proof.clone())
            })
        });
        if let Some(found) = unchanged {
            return found;
        }
        let decoded = self.coder.decode(entry.encoding, entry.value(), self.engine.config.limits);
        let value = decoded.inspect_err(|error| self.fault(error)).ok()?;
        if worth_keeping {
            self.keep(value.clone(), entry, life, &proof, self.tier != Tier::Primary);
        }
        self.found(|| value, life, proof)
    }

    pub(super) fn keep(&self, value: T, entry: &Entry, life: Life, proof: &Proof, unshared: bool) {
        let from = Provenance {
            revision: entry.revision(),
            life,
            calm_until: life.calm_until(self.policy.beta()),
            size: entry.bytes.len(),
            slots: proof.slots.clone(),
            trust: proof.trust,
            unshared,
        };
        self.table.keep(&self.engine.local, &self.local_key, value, from);
    }

    /// Lets this process serve the copy without trying a refresh for a while.
    pub(super) fn rest(&self, time: std::time::Duration) {
        let until = self.engine.local.clock.now() + time;
        self.table.with(&self.local_key, |copy| {
            copy.resting_until.raise(until);
            Some(())
        });
    }
}
