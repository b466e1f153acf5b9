//! Finding what a key holds: in the local tier, or else in a backend.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::address::{Address, Fetched};
use super::call::{Call, Found};
use super::nesting::{self, Verification};
use super::provenance::Provenance;
use super::routing::Routing;
use super::{entryless, value};
use crate::backend::{Revision, Source};
use crate::changes::{Moment, Observed, Validity};
use crate::clock::Tick;
use crate::codec::Undecodable;
use crate::entry::Entry;
use crate::erased::AnyValue;
use crate::error::Error;
use crate::expiry::{Age, Life};
use crate::failover::Route;
use crate::local::{Lent, LocalCopy};
use crate::runtime;
use crate::telemetry::Event;

/// A load takes no copy that is this near its refresh: the check could not tell that from an
/// invalidation.
const TIME_FOR_A_CHECK: Duration = Duration::from_millis(100);

/// A rider that is replaced during this many reads in a row counts as missing.
const MAX_READS: usize = 8;

pub(super) struct Lookup {
    pub(super) found: Option<Found>,
    /// What the backend held, even if that was of no use.
    pub(super) revision: Revision,
    /// A fresh entry that has no value for this call. One that it loads can ride on it.
    pub(super) carrier: Option<(Entry, Life)>,
    /// Other processes may be serving what the backend held as fresh.
    pub(super) is_fresh: bool,
    /// It may have missed a change since then.
    pub(super) began: Moment,
}

impl Lookup {
    fn local(call: &Call, found: Option<Found>, revision: Revision) -> Self {
        let began = call.engine.changes().now();
        let is_fresh = found.as_ref().is_some_and(|it| call.now() < it.life.fresh_until);
        Self { found, revision, carrier: None, is_fresh, began }
    }
}

/// The value, fresh or stale. Never loads.
pub(crate) async fn peek(mut call: Box<Call>) -> Option<AnyValue> {
    let found = look_up(&mut call).await.found;
    call.count_as(found.as_ref().map_or(Event::Miss, |found| found.counts_as));
    // Not `deliver`, which makes a tracking load's value provisional: a peek starts no refresh, so that
    // load would be repeated for ever.
    found.as_ref().inspect(|found| call.depend_on_stale(found));
    Some(found?.value)
}

/// Whether the primary has an entry, fresh or stale.
pub(crate) async fn contains(mut call: Box<Call>) -> Result<bool, Error> {
    call.routing = Routing::primary_only();
    let Call { engine, address, cache, routing, dependent, .. } = &mut *call;
    let fetched = address.fetch(engine, &cache.meter, routing, dependent.as_ref()).await;
    let live = fetched.as_ref().ok().filter(|it| it.live.is_some());
    call.dependent.as_ref().inspect(|it| it.add(&call, live.map(|it| &it.provenance)));
    Ok(fetched?.live.is_some())
}

/// Keeps a copy of a value that is on offer, if its entry is still there. Only the backend knows
/// which of two changes came last, and such a value cannot be decoded again if it is lost.
pub(super) async fn read_back(call: &mut Call) {
    call.routing.source = Source::Primary;
    Box::pin(look_up(call)).await;
}

pub(super) async fn look_up(call: &mut Call) -> Lookup {
    if let Some(dependent) = call.dependent.clone() {
        Box::pin(dependent.prepare_for(call)).await;
    }
    let lookup = find(call).await;
    if let Some(dependent) = &call.dependent {
        // A value that is due for a refresh counts only if it is delivered after all.
        let fresh = lookup.found.as_ref().filter(|found| !found.needs_refresh);
        dependent.add(call, fresh.map(|found| &found.provenance));
        if !call.cache.has_entries && fresh.is_some() {
            nesting::took(Verification::Verified, Some(&lookup.revision));
        }
    }
    lookup
}

async fn find(call: &mut Call) -> Lookup {
    if !call.cache.has_entries {
        let (found, revision) = entryless_copy(call).unzip();
        return Lookup::local(call, found, revision.unwrap_or_default());
    }
    if let Some((found, revision)) = current_copy(call) {
        return Lookup::local(call, Some(found), revision);
    }
    if nesting::is_inside_a_load() {
        call.routing.source = Source::Primary;
    }
    let mut reads = 0;
    loop {
        let found = unconfirmed_copy(call);
        if call.routing.route == Route::Nowhere
            || found.as_ref().is_some_and(|it| !it.needs_refresh)
        {
            return Lookup::local(call, found, Revision::default());
        }
        drop(found);
        let (engine, address, likely) = (&call.engine, &call.address, address_of_copy(call));
        let (meter, dependent) = (&call.cache.meter, call.dependent.as_ref());
        let fetch =
            likely.as_ref().unwrap_or(address).fetch(engine, meter, &mut call.routing, dependent);
        if let Ok(fetched) = fetch.await {
            let (began, is_in_doubt) = (fetched.provenance.observed.began, fetched.is_in_doubt);
            let lookup = adopt(call, fetched);
            if lookup.found.as_ref().is_none_or(|it| it.needs_refresh)
                && (is_in_doubt || lacks_a_shard(call))
            {
                call.routing.move_on();
                continue;
            }
            // A rider that was replaced during the read has left its entry without a value.
            let was_replaced =
                || call.with_copy(|copy, _| Some(copy.began() > began)) == Some(true);
            reads += 1;
            if lookup.found.is_some()
                || lookup.revision == Revision::default()
                || reads == MAX_READS
                || !was_replaced()
            {
                return lookup;
            }
        }
    }
}

/// Whether the last load used a value from a shard that is out, and so was not stored. The next
/// would fare no better, so the key is treated as that shard's own are, until any shard is back.
fn lacks_a_shard(call: &Call) -> bool {
    let is_partly_out = call.routing.is_on_primary() && !call.engine.failover.primary.is_usable();
    let needs_no_recheck = |copy: &LocalCopy| {
        let observed = Observed { trusted_until: Tick::NEVER, ..copy.observed() };
        copy.validity_if(call.engine.changes(), observed) == Validity::Current
    };
    is_partly_out
        && call.has_copy(|it| it.is_unverified() && !it.is_shared() && needs_no_recheck(it))
}

/// If the copy has other tags than the call. Its entry most likely has those, and this spares a read.
fn address_of_copy(call: &Call) -> Option<Address> {
    call.cache.has_gained_tags.load(Relaxed).then_some(())?;
    let groups = call.with_copy(|copy, _| Some(copy.groups().clone()))?;
    (groups.tags != call.address.groups.tags())
        .then(|| call.address.tagged(&call.engine, &groups.tags))?
}

fn found(
    call: &Call,
    value: AnyValue,
    life: Life,
    provenance: Provenance,
    hit: Event,
) -> Option<Found> {
    // An outage is no time for early refreshes.
    let beta = if call.routing.is_on_primary() { call.policy.beta() } else { 0.0 };
    let is_fresh = beta == 0.0 && call.engine.config.clock.at_latest() < life.fresh_until;
    let age = if is_fresh { Age::Fresh } else { life.age(call.now(), beta, runtime::random) };
    let counts_as = if age == Age::Stale { Event::StaleServed } else { hit };
    (age != Age::Gone).then_some(Found {
        value,
        life,
        provenance,
        counts_as,
        needs_refresh: age != Age::Fresh,
    })
}

fn found_in(
    call: &Call,
    (copy, value): (&LocalCopy, &Lent<'_>),
    provenance: Provenance,
    hit: Event,
) -> Option<Found> {
    let found = found(call, value.to_value(), copy.life(), provenance, hit)?;
    copy.note_use(|| call.now());
    Some(Found { needs_refresh: found.needs_refresh && call.now() >= copy.retry_at.get(), ..found })
}

fn unchecked(call: &Call, copy: &LocalCopy, observed: Observed) -> Provenance {
    Provenance::new(copy.watches(&call.address.watches.key), observed, Verification::Unverified)
}

/// The copy of an entryless value, which a load may use unchecked. It is shared only with followers who
/// have already arrived, since a change is recorded before the copy is removed.
fn entryless_copy(call: &Call) -> Option<(Found, Revision)> {
    let observed = call.engine.changes().begin_untrusted();
    entryless::with_copy(call, |copy, value| {
        let provenance =
            Provenance { verification: Verification::Verified, ..unchecked(call, copy, observed) };
        Some((found_in(call, (copy, value), provenance, Event::LocalHit)?, copy.revision()))
    })
}

/// A copy that needs no read. A load may take it only if the backend can be asked about it.
fn current_copy(call: &Call) -> Option<(Found, Revision)> {
    let (changes, is_nested) = (call.engine.changes(), nesting::is_inside_a_load());
    if call.routing.source == Source::Primary || changes.local_ttl.is_zero() {
        return None;
    }
    call.with_copy(|copy, value| {
        let (observed, needs_check) =
            (copy.observed(), is_nested && !nesting::needs_no_check(&copy.revision(), true));
        let can_be_checked = || {
            let is_stored = copy.is_shared() && copy.revision().value_id().is_some();
            let has_time = call.now() + TIME_FOR_A_CHECK < copy.life().no_refresh_before;
            // A tracking load must read the stamps that it will bear first.
            is_stored
                && has_time
                && call.dependent.is_none()
                && call.engine.failover.primary.is_usable()
        };
        if copy.validity_if(changes, observed) != Validity::Current
            || (needs_check && !can_be_checked())
        {
            return None;
        }
        if needs_check {
            nesting::check(&copy.revision(), || check_copy(call, copy.revision()));
        }
        Some((
            found_in(call, (copy, value), unchecked(call, copy, observed), Event::LocalHit)?,
            copy.revision(),
        ))
    })
}

fn check_copy(call: &Call, revision: Revision) -> impl Future<Output = Verification> + use<> {
    let (engine, address, meter) =
        (call.engine.clone(), call.address.clone(), call.meter().clone());
    async move {
        match address.fetch_primary(&engine, &meter).await {
            Ok(it) if it.confirms(revision) => Verification::Verified,
            Ok(_) => {
                engine.changes().record(address.key().as_str());
                Verification::Outdated
            }
            Err(_) => Verification::Unverified,
        }
    }
}

/// Without the primary, a copy serves until it expires or this process learns of a change. The
/// failed try counts as asking, so that the next comes after `local_ttl`, or at the recovery.
pub(super) fn unconfirmed_copy(call: &mut Call) -> Option<Found> {
    if call.routing.is_on_primary() && call.engine.failover.primary.serves(call.key()) {
        return None;
    }
    let last_try = Some(call.begin()).filter(|_| !call.routing.is_on_primary())?;
    let found = call.with_copy(|copy, value| {
        let observed = Observed { began: copy.began(), ..last_try };
        (copy.validity_if(call.engine.changes(), observed) != Validity::Changed).then_some(())?;
        copy.confirm(observed);
        found_in(call, (copy, value), unchecked(call, copy, observed), Event::LocalHit)
    });
    found.inspect(|_| nesting::took(Verification::Unverified, None))
}

/// Brings the local copy in line with what was read.
fn adopt(call: &mut Call, fetched: Fetched) -> Lookup {
    let Fetched { revision: stored, live, provenance, .. } = fetched;
    let revision = live.as_ref().map_or(stored, |(entry, _)| entry.revision());
    let (shared, verification, began) =
        (call.routing.is_on_primary(), provenance.verification, provenance.observed.began);
    let is_fresh = live.as_ref().is_some_and(|(_, life)| call.now() < life.fresh_until);
    let confirmed = call.with_copy(|copy, value| {
        let is_same = copy.revision() == revision && revision.value_id().is_some();
        (is_same && live.is_some() && *copy.groups() == provenance.watches.groups).then_some(())?;
        copy.confirm(provenance.observed);
        shared.then(|| copy.mark_shared());
        found_in(call, (copy, value), provenance.clone(), Event::BackendHit)
    });
    let (found, carrier) = match confirmed {
        Some(found) => (Some(found), None),
        None => replace_copy(call, revision, live, provenance),
    };
    let found = found.inspect(|_| nesting::took(verification, shared.then_some(&revision)));
    let found = found.or_else(|| unconfirmed_copy(call));
    Lookup {
        carrier: carrier.filter(|_| found.is_none()),
        found,
        revision: stored,
        is_fresh,
        began,
    }
}

/// For an entry that is not the copy's. Returns its value, and the entry if another could ride on it.
fn replace_copy(
    call: &mut Call,
    revision: Revision,
    live: Option<(Entry, Life)>,
    provenance: Provenance,
) -> (Option<Found>, Option<(Entry, Life)>) {
    let (now, shared) = (call.now(), call.routing.is_on_primary());
    // It may be from before the function tracked anything, or from an earlier release.
    let is_followed = |(entry, _): &(Entry, Life)| {
        !call.policy.tracks_dependencies() || entry.has_all_its_dependencies()
    };
    let live = live.filter(is_followed).map(|(entry, life)| (call.limit(&entry, life), entry));
    let live = live.and_then(|(life, entry)| (now < life.gone_at).then_some((entry, life)));
    let is_fresh = live.as_ref().is_some_and(|(_, life)| now < life.fresh_until);
    let replaces_copy = !call.has_newer_copy(provenance.observed.began, is_fresh);
    let opened = live.as_ref().map(|(entry, life)| value::open(call, entry, *life));
    let can_carry =
        matches!(opened, Some(Err(Undecodable::OtherType))) && revision.value_id().is_some();
    let found = opened.and_then(Result::ok).and_then(|(value, label)| {
        if replaces_copy {
            call.keep(&value, label, &provenance, shared);
        }
        found(call, value, label.life, provenance, Event::BackendHit)
    });
    let is_left = |copy: &LocalCopy| found.is_none() || copy.revision() != revision;
    if replaces_copy && shared && call.has_copy(|it| is_left(it) && (it.is_shared() || is_fresh)) {
        // The key has changed unheard, and nothing has taken the copy's place.
        call.engine.changes().record(call.key().as_str());
    }
    (found, live.filter(|_| can_carry && is_fresh))
}
