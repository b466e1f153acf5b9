//! Finding what a key holds: in the local tier, or else in a backend.

use std::time::Duration;

use super::address::Fetched;
use super::cache::Basis;
use super::call::{Call, Found};
use super::nesting::{self, Standing};
use crate::backend::{Revision, Source};
use crate::changes::{Observed, Validity};
use crate::codec::Cacheable;
use crate::entry::Entry;
use crate::expiry::{Age, Life};
use crate::local::LocalCopy;
use crate::runtime;
use crate::telemetry::Event;

/// A load takes no copy that is this near its refresh: the check could not tell that from an
/// invalidation.
const TIME_FOR_A_CHECK: Duration = Duration::from_millis(100);

pub(super) struct Lookup<T> {
    pub(super) found: Option<Found<T>>,
    /// A refresh was just found to be in other hands, so this call need not try one.
    can_wait: bool,
    /// What the backend held, even if that was of no use.
    pub(super) revision: Revision,
    pub(super) unstamped: Option<Entry>,
}

impl<T> Lookup<T> {
    fn of(found: Option<Found<T>>, revision: Revision) -> Self {
        Self { found, can_wait: false, revision, unstamped: None }
    }

    /// Takes the value, unless it calls for a refresh.
    pub(super) fn take_fresh(&mut self) -> Option<Found<T>> {
        self.found.take_if(|found| found.age == Age::Fresh || self.can_wait)
    }
}

/// The value, fresh or stale. Never loads.
pub(crate) async fn peek<T: Cacheable>(mut call: Box<Call<T>>) -> Option<T> {
    let found = look_up(&mut call).await.found;
    if found.is_none() {
        call.count_as(Event::Miss);
    }
    Some(call.serve(found?, None))
}

pub(super) async fn look_up<T: Cacheable>(call: &mut Call<T>) -> Lookup<T> {
    if let Some(lookup) = current_copy(call) {
        return lookup;
    }
    let lookup = loop {
        let observed = call.routing.begin(&call.engine);
        let copy = unconfirmed_copy(call, observed);
        if copy
            .as_ref()
            .is_some_and(|copy| copy.found.as_ref().is_some_and(|it| it.age == Age::Fresh))
        {
            break copy;
        }
        let is_strict = call.routing.needs_primary || nesting::is_inside_a_load();
        let source = if is_strict { Source::Primary } else { Source::Any };
        let Some(from) = call.engine.failover.pick(&mut call.routing.route).await else {
            break unconfirmed_copy(call, observed);
        };
        match call.address.fetch(&call.engine, call.meter(), from, source, observed).await {
            Ok(fetched) => break Some(adopt(call, fetched)),
            Err(_) => call.routing.route = call.routing.route.next(),
        }
    };
    let lookup = lookup.unwrap_or_else(|| Lookup::of(None, Revision::default()));
    lookup.found.iter().for_each(|found| nesting::took(found.basis.standing));
    lookup
}

fn found<T: Cacheable>(
    call: &Call<T>,
    value: impl FnOnce() -> T,
    life: Life,
    basis: Basis,
    hit: Event,
) -> Option<Found<T>> {
    // An outage is no time for early refreshes.
    let beta = if call.is_on_primary() { call.policy.beta() } else { 0.0 };
    let is_fresh = beta == 0.0 && call.engine.config.clock.at_latest() < life.fresh_until;
    let age = if is_fresh { Age::Fresh } else { life.age(call.now(), beta, runtime::random) };
    (age != Age::Gone).then(|| Found { value: value(), life, age, basis, hit })
}

fn use_copy<T: Cacheable>(
    call: &Call<T>,
    copy: &LocalCopy<T>,
    basis: Basis,
    hit: Event,
) -> Lookup<T> {
    copy.touch();
    let found = found(call, || copy.value.clone(), copy.details.life, basis, hit);
    let is_due = found.as_ref().is_some_and(|found| found.age != Age::Fresh);
    let can_wait = is_due && call.now() < copy.retry_at.get();
    Lookup { can_wait, ..Lookup::of(found, copy.details.revision) }
}

fn use_unchecked_copy<T: Cacheable>(
    call: &Call<T>,
    copy: &LocalCopy<T>,
    observed: Observed,
) -> Option<Lookup<T>> {
    let basis =
        Basis { watches: copy.details.watches.clone(), observed, standing: Standing::Unverified };
    Some(use_copy(call, copy, basis, Event::LocalHit)).filter(|lookup| lookup.found.is_some())
}

/// A copy that needs no read. A load may take it only if the backend can be asked about it.
fn current_copy<T: Cacheable>(call: &Call<T>) -> Option<Lookup<T>> {
    let (changes, is_nested) = (call.engine.changes(), nesting::is_inside_a_load());
    if call.routing.needs_primary || changes.local_ttl.is_zero() {
        return None;
    }
    let lookup = call.with_copy(|copy| {
        let observed = copy.observed.get();
        let can_be_checked = || {
            copy.is_shared()
                && copy.details.revision.value_id().is_some()
                && call.now() + TIME_FOR_A_CHECK < copy.no_refresh_until
                && call.engine.failover.primary.is_usable()
        };
        let is_current = changes.validity(&copy.details.watches, observed) == Validity::Current;
        (is_current && (!is_nested || can_be_checked()))
            .then(|| use_unchecked_copy(call, copy, observed))?
    })?;
    if is_nested {
        nesting::check(&lookup.revision, || check_copy(call, lookup.revision));
    }
    Some(lookup)
}

fn check_copy<T: Cacheable>(
    call: &Call<T>,
    revision: Revision,
) -> impl Future<Output = Standing> + use<T> {
    let (engine, address, meter) =
        (call.engine.clone(), call.address.clone(), call.meter().clone());
    async move {
        match address.fetch_primary(&engine, &meter).await {
            Ok(fetched) if fetched.live.is_some() && fetched.revision == revision => {
                Standing::Verified
            }
            Ok(_) => {
                engine.changes().record(address.key.as_str());
                Standing::Outdated
            }
            Err(_) => Standing::Unverified,
        }
    }
}

/// Without the primary, a copy serves until it expires or this process learns of a change. The
/// failed try counts as asking, so that the next comes after `local_ttl`, or at the recovery.
pub(super) fn unconfirmed_copy<T: Cacheable>(
    call: &Call<T>,
    last_try: Observed,
) -> Option<Lookup<T>> {
    if call.is_on_primary() {
        return None;
    }
    call.with_copy(|copy| {
        let observed = Observed { began: copy.observed.get().began, ..last_try };
        if call.engine.changes().validity(&copy.details.watches, observed) == Validity::Changed {
            return None;
        }
        copy.observed.raise(observed);
        let lookup = use_unchecked_copy(call, copy, observed)?;
        Some(Lookup { revision: Revision::default(), ..lookup })
    })
}

/// What a read says of the local copy.
enum Verdict<T> {
    Confirms(Lookup<T>),
    /// The key has changed, unheard.
    Contradicts,
    /// The copy is the newer of the two.
    IsBehind,
}

/// Brings the local copy in line with what was read.
fn adopt<T: Cacheable>(call: &Call<T>, fetched: Fetched) -> Lookup<T> {
    let Fetched { revision, live, unstamped, retagged, observed } = fetched;
    let (changes, shared) = (call.engine.changes(), call.is_on_primary());
    let standing = if shared { Standing::Verified } else { Standing::Unverified };
    let watches = retagged.unwrap_or_else(|| call.address.watches.clone());
    let mut basis = Basis { watches, observed, standing };
    let verdict = call.with_copy(|copy| {
        let is_same = copy.details.revision == revision && revision.value_id().is_some();
        if live.is_some() && is_same && copy.details.watches == basis.watches {
            copy.observed.raise(observed);
            shared.then(|| copy.mark_shared());
            let lookup = use_copy(call, copy, basis.clone(), Event::BackendHit);
            return lookup.found.is_some().then_some(Verdict::Confirms(lookup));
        }
        let (now, life) = (call.now(), copy.details.life);
        if copy.validity(changes) == Validity::Changed || now >= life.gone_at {
            return None;
        }
        let is_fresh = live.as_ref().is_some_and(|(_, life)| now < life.fresh_until);
        // A full backend goes on showing what it would not let this process replace.
        let was_refused = !copy.is_shared() && now < life.fresh_until && !is_fresh;
        if was_refused || copy.observed.get().began > observed.began {
            return Some(Verdict::IsBehind);
        }
        (shared && (copy.is_shared() || is_fresh)).then_some(Verdict::Contradicts)
    });
    let keeps = match verdict {
        Some(Verdict::Confirms(lookup)) => return lookup,
        Some(Verdict::Contradicts) => {
            basis.observed = changes.record_own(&basis.watches, observed);
            true
        }
        Some(Verdict::IsBehind) => false,
        None => true,
    };
    let found = live.and_then(|live| {
        let value = call.decode(&live.0).inspect_err(|error| call.fault(error)).ok()?;
        if keeps {
            call.keep(&value, &live, &basis, shared);
        }
        found(call, || value, live.1, basis, Event::BackendHit)
    });
    let copy = found.is_none().then(|| unconfirmed_copy(call, observed)).flatten();
    Lookup { revision, unstamped, ..copy.unwrap_or_else(|| Lookup::of(found, revision)) }
}
