//! Errors that `error_ttl` keeps in this process.
//!
//! An error has no entry, and a notice about its key may only be of another process's failure. So
//! it depends on its key as a tracking load would: on the stamp that every write removes, and on its
//! groups'. Within `local_ttl` it is trusted, and after that the stamps are read again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::cache::{Leader, owner};
use super::call::{Call, Found};
use super::nesting::{self, Checks, Verification};
use super::provenance::Provenance;
use crate::backend::{Holder, Key, Source, Token};
use crate::changes::{Observed, Validity, Watch, Watches};
use crate::erased::AnyValue;
use crate::expiry::Life;
use crate::failover::Reuse;
use crate::lease::STAMP_MARGIN;
use crate::local::{Extras, Label, Lent, LocalCopy};
use crate::options::Spans;
use crate::runtime;
use crate::telemetry::Event;

/// What an error would rest on. It dates from before the load.
pub(super) struct ErrorStamps {
    /// The stamp of the key's dependents.
    pub(super) stamp: Key,
    watch: Watch,
    /// That one and the groups'. `None` if the primary was not asked, or did not answer.
    read: Option<Vec<(Key, Token)>>,
}

impl ErrorStamps {
    /// Adds the stamps of a failed load's dependencies. `None`: they were not all read.
    pub(super) fn extend(&mut self, more: Option<Vec<(Key, Token)>>) {
        self.read = self.read.take().zip(more).map(|(read, more)| [read, more].concat());
    }
}

#[derive(Clone)]
struct Remembered {
    error: AnyValue,
    stamps: Option<Arc<(Vec<Key>, Vec<Token>)>>,
    /// Of the copies that it was made from.
    checks: Checks,
}

fn sees_every_change(call: &Call) -> bool {
    !call.cache.has_entries || call.engine.default_backend.is_some()
}

/// Finds the call's [`ErrorStamps`], if its error is to be kept. Call it before the claim, since a caller
/// who stopped being polled after that would count as hung.
pub(super) async fn prepare(call: &mut Call) {
    let (engine, is_kept) = (&call.engine, call.error_type.and(call.policy.error_ttl()));
    let Some(stamp) = is_kept.and_then(|_| engine.host.names.dependents_stamp(call.key())) else {
        return;
    };
    let (watch, mut read) = (engine.changes().watch(&stamp), None);
    if let Ok(primary) = engine.failover.primary_for(call.key())
        && !sees_every_change(call)
        && call.routing.is_on_primary()
    {
        let keys = Vec::from_iter(call.address.groups.keys.iter().chain([&stamp]).cloned());
        // A lease renews them, but a rider has none.
        let keep = call.policy.wait().max(Holder::keep_for(call.lock()));
        match primary.stamps(call.meter(), &keys, keep).await {
            Ok(tokens) => read = Some(keys.into_iter().zip(tokens).collect()),
            Err(_) => call.routing.move_on(),
        }
    }
    call.error_stamps = Some(Box::new(ErrorStamps { stamp, watch, read }));
}

/// Keeps the error of a load that `began` then, unless its key has been written since.
pub(super) fn remember(
    call: &mut Call,
    error: Option<&AnyValue>,
    began: Observed,
    checks: &Checks,
) {
    let Some(ttl) = call.policy.error_ttl() else { return };
    let Some((error, error_stamps)) = error.zip(call.error_stamps.take()) else {
        return report_unshared(call);
    };
    let watches = Watches { key: error_stamps.watch, groups: call.address.watches.groups.clone() };
    if watches.have_changed(began.began) {
        return;
    }
    let stamps: Option<Arc<(Vec<_>, Vec<_>)>> =
        error_stamps.read.map(|it| Arc::new(it.into_iter().unzip()));
    if let Some(stamps) = stamps.clone() {
        let (backend, meter) = (call.engine.failover.primary.backend.clone(), call.meter().clone());
        runtime::spawn(async move {
            let kept = backend.stamps(&stamps.0, ttl + STAMP_MARGIN).await;
            let _ = kept.inspect_err(|error| meter.fault(None, error));
        });
    }
    let life = Life::new(call.now(), Spans { fresh: ttl, stale: Duration::ZERO }, Duration::ZERO);
    let extras = Extras { watch: Some(watches.key), ..Extras::default() };
    let copy =
        LocalCopy::new(Label::of_an_error(life), (0.0, extras), (watches.groups, began), false);
    let (errors, value) =
        (&call.engine.errors, Remembered { error: error.clone(), stamps, checks: checks.clone() });
    let add_table = || errors.add_table::<Remembered>(owner(call.meter().clone(), None)) as _;
    let place = (&**call.cache.errors.get_or_init(add_table), &call.local_key);
    errors.keep(call.engine.changes(), place, &AnyValue::new(value), None, || Some(copy));
}

fn report_unshared(call: &Call) {
    if !call.cache.has_warned_of_errors.swap(true, Relaxed) {
        let (region, function) = (call.meter().region(), call.meter().function());
        tracing::warn!(target: "dogpile", region, function, "`error_ttl` has no effect, since this error cannot be cloned; add `clone_error`");
    }
}

fn with_error<R>(call: &Call, read: impl FnOnce(&LocalCopy, Remembered) -> R) -> Option<R> {
    let (table, error_type) =
        (call.cache.errors.get()?, call.policy.error_ttl().and(call.error_type)?);
    table.with(&call.local_key, |copy, value: &Lent<'_>| {
        let has_ended = call.now() >= copy.gone_at()
            || copy.validity(call.engine.changes()) == Validity::Changed;
        let remembered = (!has_ended).then(|| value.to_value().take::<Remembered>())?;
        let is_of_use = remembered.error.is(error_type)
            && remembered.checks.standing_so_far() != Verification::Outdated;
        is_of_use.then(|| read(copy, remembered))
    })
}

/// Whether there is an error for this call, as far as this process knows.
pub(super) fn is_remembered(call: &Call) -> bool {
    with_error(call, |_, _| ()).is_some()
}

pub(super) fn forget(call: &Call) {
    if let Some(table) = call.cache.errors.get()
        && table.with(&call.local_key, |_, _| Some(())).is_some()
    {
        call.engine.errors.remove_if((&**table, &call.local_key), |_| true);
    }
}

/// Whether an error still holds.
enum Check {
    /// The primary said so, having been asked then.
    Confirmed(Observed),
    /// It was not asked, or did not answer.
    Assumed,
    Ended,
}

async fn check(call: &mut Call, provenance: &Provenance, remembered: &Remembered) -> Check {
    let (now, primary) = (call.begin(), &call.engine.failover.primary);
    let is_current = call.engine.changes().validity(&provenance.watches, provenance.observed)
        == Validity::Current;
    let (keys, tokens) = match remembered.stamps.as_deref() {
        _ if !call.routing.is_on_primary() => return Check::Assumed,
        Some(stamps) if !is_current || nesting::is_inside_a_load() => stamps,
        _ => return if is_current { Check::Assumed } else { Check::Ended },
    };
    match primary.read(call.meter(), (call.key(), keys), Source::Primary, Reuse::InAnOutage).await {
        Ok((stored, reused))
            if stored.stamps.iter().map(Option::as_ref).eq(tokens.iter().map(Some)) =>
        {
            if reused.assumed.is_empty() { Check::Confirmed(now) } else { Check::Assumed }
        }
        Ok(_) => Check::Ended,
        Err(_) => Check::Assumed,
    }
}

/// The key's error, unless it turns out to have ended. It is then forgotten.
pub(super) async fn recall(call: &mut Call) -> Option<(AnyValue, Provenance)> {
    let (revision, mut provenance, remembered) = with_error(call, |copy, it| {
        (
            copy.revision(),
            Provenance::new(
                copy.watches(&call.address.watches.key),
                copy.observed(),
                it.checks.standing_so_far(),
            ),
            it,
        )
    })?;
    if let Some(dependent) = call.dependent.as_ref().filter(|_| call.cache.has_stamps()) {
        let entry = (&call.address, &provenance.watches.groups.tags[..]);
        dependent.prepare(&call.engine, entry, &mut call.routing).await;
    }
    if sees_every_change(call) {
        return Some((
            remembered.error,
            Provenance { observed: call.engine.changes().begin(), ..provenance },
        ));
    }
    match check(call, &provenance, &remembered).await {
        Check::Ended => {
            let place = (&**call.cache.errors.get()?, &call.local_key);
            call.engine.errors.remove_if(place, |copy| copy.revision() == revision);
            return None;
        }
        Check::Confirmed(now) => {
            let renewed = Observed { began: provenance.observed.began, ..now };
            with_error(call, |copy, _| {
                (copy.revision() == revision).then(|| copy.confirm(renewed))
            });
            provenance.observed = now;
        }
        Check::Assumed => {
            provenance.verification = provenance.verification.max(Verification::Unverified)
        }
    }
    Some((remembered.error, provenance))
}

/// Ends the call with the stale value if that may stand in, and else with the error.
pub(super) fn serve(
    call: &mut Call,
    (error, provenance): (AnyValue, Provenance),
    stale: Option<Found>,
    lead: Option<Leader>,
) -> Result<AnyValue, AnyValue> {
    if let Some(stale) = stale.filter(|stale| call.may_serve_on_error(stale)) {
        return Ok(call.serve(stale, lead));
    }
    lead.into_iter().for_each(Leader::disband);
    call.count_as(Event::Miss);
    call.meter().count(Event::SharedError);
    nesting::took(provenance.verification, None);
    call.dependent.as_ref().inspect(|dependent| dependent.add(call, Some(&provenance)));
    Err(error)
}
