//! Writes that depend on what the key holds: `refresh`, `add` and counters.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Step;
use super::call::Call;
use super::claim::{claim, commit};
use super::form::ErrorType;
use super::load::{CommitTarget, Load, Role};
use super::routing::Routing;
use super::write::RecordOnDrop;
use super::{admission, entryless, failure, value};
use crate::backend::{Change, Claim, Incremented, Revision, Source, Token};
use crate::codec::{Encoded, Encoding, counter_bytes};
use crate::entry::Draft;
use crate::erased::AnyValue;
use crate::error::{Error, ErrorKind};
use crate::failover::{Dependents, Route};
use crate::lease::Committed;
use crate::options::Spans;
use crate::runtime;

/// How often `add` and counters start again because another write got in between.
const MAX_TRIES: usize = 100;

fn contended() -> Error {
    Error::new(ErrorKind::Rejected, "the key kept changing, or being evicted, while it was written")
}

/// A load that waits for nothing but a permit, and that no earlier load can overwrite.
pub(super) fn refresh(
    call: Option<Box<Call>>,
    error_type: Option<ErrorType>,
) -> BoxFuture<'static, Step> {
    Box::pin(async move {
        let Some(mut call) = call else { return Step::Load(None) };
        call.share_errors(error_type);
        let permit = admission::for_refresh(&mut call).await;
        if let Some(dependent) = call.dependent.clone() {
            // The refresh will overtake that load, which cannot tell it from any other change.
            dependent.prepare_for(&mut call).await;
            dependent.add(&call, None);
        }
        failure::forget(&call);
        failure::prepare(&mut call).await;
        let mut load = begin_refresh(call).await;
        // One that has lost its permit on the way goes on as a stuck load does.
        load.permit = permit.filter(|permit| permit.begin_load());
        Step::Load(Some(load))
    })
}

async fn begin_refresh(mut call: Box<Call>) -> Box<Load> {
    if !call.cache.has_entries {
        let leader = call.cache.flights.supersede(call.key(), call.now());
        entryless::fence(&call);
        return Load::new(call, CommitTarget::None, Role::Refresh(Some(leader), None));
    }
    let mut lease = None;
    while lease.is_none() && call.routing.route != Route::Nowhere {
        match claim(&mut call, |claim| Claim { new_fence: true, ..claim }).await {
            Ok(Ok(granted)) => lease = Some(granted),
            // A claim without conditions is refused only by a faulty backend.
            Ok(Err(_)) => call.routing.move_on(),
            Err(_) => {}
        }
    }
    let mut replaces = None;
    if let (Route::Primary, Ok(primary)) =
        (call.routing.route, call.engine.failover.primary_for(call.key()))
    {
        let read = primary.run(
            call.meter(),
            call.key(),
            primary.backend.read(call.key(), &[], Source::Primary),
        );
        replaces = read.await.ok().map(|stored| Revision::of(&stored.entry.unwrap_or_default()));
    }
    let commit_target = lease.map_or(CommitTarget::None, CommitTarget::Lease);
    Load::new(call, commit_target, Role::Refresh(None, replaces))
}

/// Once `refresh` has returned, no backend may serve what it held before, whatever became of the
/// new value. A later refresh that refused this one may yet be cancelled.
pub(super) async fn displace_old_value(
    call: &Call,
    route: Route,
    accepted: Option<bool>,
    old: Option<Revision>,
) {
    let is_displaced = match (route, accepted, old) {
        (Route::Primary, Some(true), _) => true,
        (Route::Primary, _, Some(old)) => {
            discard(call, old).await && discard(call, old.expired()).await
        }
        _ => false,
    };
    if !is_displaced {
        let removal = vec![Change::Remove(call.key().clone())];
        call.engine.failover.primary.remove_or_replay(call.meter(), removal).await;
    }
    if (route, accepted) != (Route::Fallback, Some(true)) {
        call.engine.host.outdate_fallback();
    }
}

/// Removes the entry from the primary if it has this revision. False if that is in doubt.
pub(super) async fn discard(call: &Call, revision: Revision) -> bool {
    let Ok(primary) = call.engine.failover.primary_for(call.key()) else { return false };
    let discarded = primary.backend.discard(call.key(), revision, call.engine.host.origin);
    primary.run(call.meter(), call.key(), discarded).await.is_ok()
}

/// Stores the value unless the key has a live entry. True if it did.
pub(crate) async fn add(call: &mut Call, value: &AnyValue) -> Result<bool, Error> {
    let (spans, encoded) =
        (call.policy.spans(None, runtime::random()), value::encode(call, value)?);
    for _ in 0..MAX_TRIES {
        let fetched = call.address.fetch_primary(&call.engine, call.meter()).await?;
        let (None, Some(spans)) = (fetched.live, spans) else { return Ok(false) };
        if replace(call, fetched.revision, spans, &encoded).await? {
            return Ok(true);
        }
    }
    Err(contended())
}

pub(crate) async fn increment(call: &mut Call, by: i64, ttl: Duration) -> Result<i64, Error> {
    let overflow = || Error::new(ErrorKind::Counter, "the counter would overflow an i64");
    let not_a_number =
        |_| Error::new(ErrorKind::Counter, "the key holds a value that is not an i64");
    let spans = Spans::exactly(ttl)
        .ok_or_else(|| Error::new(ErrorKind::Config, "a counter's `ttl` must be at least 1 ms"))?;
    for _ in 0..MAX_TRIES {
        let fetched = call.address.fetch_primary(&call.engine, call.meter()).await?;
        let entry = fetched.live.map(|(entry, _)| entry);
        let decoded = entry.as_ref().map(|entry| value::decode(call, entry)).transpose();
        let start = decoded.map_err(not_a_number)?.map_or(0, |decoded| decoded.value.take::<i64>());
        if entry.is_some_and(|entry| entry.encoding == Encoding::Counter) {
            let primary = call.engine.failover.primary_for(call.key())?;
            let add = primary.backend.increment(call.key(), by, call.engine.host.origin);
            let add = primary.run(call.meter(), call.key(), add);
            match as_write(call, add, |it| matches!(it, Incremented::To(_))).await? {
                Incremented::To(count) => return Ok(count),
                Incremented::Overflow => return Err(overflow()),
                Incremented::NoCounter => continue,
            }
        }
        let count = start.checked_add(by).ok_or_else(overflow)?;
        let value = Encoded::new(Encoding::Counter, counter_bytes(count));
        if replace(call, fetched.revision, spans, &value).await? {
            return Ok(count);
        }
    }
    Err(contended())
}

/// A compare-and-set, made of a claim and a commit: of those who share a fence, one wins.
async fn replace(
    call: &mut Call,
    seen: Revision,
    spans: Spans,
    value: &Encoded,
) -> Result<bool, Error> {
    call.routing = Routing::primary_only();
    let Ok(lease) = claim(call, |claim| Claim { seen: Some(seen), ..claim }).await? else {
        return Ok(false);
    };
    let (now, tags, stamps) =
        (lease.terms.backend.now(), call.address.groups.tags(), &lease.stamps);
    let (key, id, load) = (call.key(), Token::random(), Duration::ZERO);
    let entry = Draft { key, id, now, spans, load, tags, stamps, value }.seal();
    let request = lease.commit(Some(entry.record(spans.total())), false);
    let commit = commit(call, &call.engine.failover.primary, lease, request);
    let was_stored = |it: &Committed| *it != Committed::Refused;
    Ok(was_stored(&as_write(call, commit, was_stored).await?))
}

async fn as_write<R>(
    call: &Call,
    operation: impl Future<Output = Result<R, Error>>,
    has_changed: fn(&R) -> bool,
) -> Result<R, Error> {
    let change = [Change::Remove(call.key().clone())];
    // After an error the key may have changed all the same, and these go on in their own task.
    let dependents = Dependents::of(&change, &call.engine.failover.primary);
    let record = RecordOnDrop(&call.engine, &change);
    let result = operation.await;
    call.engine.host.outdate_fallback();
    drop(record);
    match result.as_ref().map(has_changed) {
        Ok(true) => dependents.complete().await,
        Ok(false) => drop(dependents.into_changes()),
        Err(_) => {}
    }
    result
}
