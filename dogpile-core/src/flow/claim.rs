//! Asking for the lease, and ending it in a commit.

use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use super::cache::Leader;
use super::call::Call;
use super::load::CommitTarget;
use super::read::{Lookup, unconfirmed_copy};
use super::{entryless, failure};
use crate::backend::{Acquired, Claim, Commit, Holder, Source, Token};
use crate::error::{Error, ErrorKind};
use crate::failover::{Breaker, Route};
use crate::host::Wakeup;
use crate::lease::{Committed, Lease, LeaseRequest, SLOWEST_POLL, STAMP_MARGIN};

/// Asks the call's backend, on no conditions but those that `conditions` adds. After an error the
/// call is on its next route.
pub(super) async fn claim(
    call: &mut Call,
    conditions: impl FnOnce(Claim) -> Claim,
) -> Result<Result<Lease, Acquired>, Error> {
    call.routing.source = Source::Primary;
    let (engine, meter) = (&call.engine, &call.cache.meter);
    let (_, from) = call.routing.pick(engine, call.address.key()).await?;
    let holder = Holder {
        key: call.key().clone(),
        token: Token::random(),
        origin: engine.host.origin,
        lock: call.lock(),
    };
    let (seen, has_stale, wait, new_fence) = Default::default();
    let claim = conditions(Claim { holder, seen, has_stale, wait, new_fence });
    let (backend, groups) = (from.backend.clone(), call.address.groups.keys.clone());
    let also_renewed = call.error_stamps.as_ref().map(|error_stamps| error_stamps.stamp.clone());
    let terms = LeaseRequest { backend, claim, groups, also_renewed, meter: meter.clone() };
    let lease = Lease::prepare(&engine.leases, terms).await;
    let LeaseRequest { claim, groups, .. } = &*lease.terms;
    let answer =
        from.acquire(meter, claim, (groups, claim.holder.keep()), call.routing.reuse()).await;
    let answer = answer.map(|(answer, stamps)| lease.answered(answer, stamps));
    if let Ok(Err(Acquired::Repaired)) = answer {
        call.fault(&Error::new(ErrorKind::Codec, "the key held data of another type, now removed"));
    }
    answer.inspect_err(|_| call.routing.move_on())
}

/// An entry stored under a changed stamp is dead from the start, so the commit and the second read
/// of the stamps need not be one operation. With shards they could not be.
pub(super) async fn commit(
    call: &Call,
    to: &Breaker,
    lease: Lease,
    commit: Commit,
) -> Result<Committed, Error> {
    let keep = STAMP_MARGIN + commit.record.as_ref().map(|record| record.keep).unwrap_or_default();
    let (fenced, stamps) =
        to.commit(call.meter(), &commit, (&lease.groups, keep), call.routing.reuse()).await?;
    Ok(lease.committed(fenced, &stamps))
}

pub(super) enum Claimed {
    /// With a permit if it may run in the background.
    Won(CommitTarget, Option<OwnedSemaphorePermit>),
    /// Ask again at a notice, or else after this long.
    Lost(Wakeup, Duration),
    /// The lookup is out of date.
    ReadAgain,
    /// The leader took so long that another is loading in its place.
    Replaced,
}

/// `led_the_lookup`: no load of this process can have ended since.
pub(super) async fn claim_for_flight(
    call: &mut Call,
    lookup: &Lookup,
    leader: &Leader,
    led_the_lookup: bool,
) -> Claimed {
    failure::prepare(call).await;
    let (has_stale, route) = (lookup.found.is_some(), call.routing.route);

    let permit =
        call.flags.background.then(|| call.engine.background_loads.clone().try_acquire_owned());
    if has_stale && matches!(permit, Some(Err(_))) {
        return Claimed::Lost(call.engine.host.wakeups.register(call.key()), Duration::ZERO);
    }
    let win = |call: &Call, commit_target| {
        if !leader.begin_load(call.now(), call.policy.wait()) {
            return Claimed::Replaced;
        }
        *leader.notes() = Default::default();
        Claimed::Won(commit_target, permit.and_then(Result::ok))
    };
    if failure::is_remembered(call) {
        return Claimed::ReadAgain;
    }
    // Without a backend's word, a flight that has ended since the lookup has left only a copy.
    if !call.cache.has_entries {
        let news = entryless::with_copy(call, |copy, _| {
            let is_news = copy.revision() != lookup.revision || call.now() < copy.retry_at.get();
            (is_news && call.now() < copy.gone_at()).then_some(Claimed::ReadAgain)
        });
        return news.unwrap_or_else(|| win(call, CommitTarget::None));
    }
    if unconfirmed_copy(call).is_some_and(|copy| !copy.needs_refresh) {
        return Claimed::ReadAgain;
    }
    if let Some((entry, life)) = &lookup.carrier
        && (entry.is_valueless() || call.has_room(0))
    {
        call.routing.source = Source::Primary;
        if !led_the_lookup {
            return Claimed::ReadAgain;
        }
        // An entry that lacks one of the call's tags is replaced by one with the tags of both.
        if call.address.add_tags_of(&call.engine, entry) {
            return win(call, CommitTarget::Carrier(entry.revision(), *life));
        }
    }
    let wakeup = call.engine.host.wakeups.register(call.key());
    let contention = leader.notes().on(route == Route::Primary);
    let is_impatient = !has_stale && (leader.is_ramping() || contention.has_waited_enough());
    let seen = (!contention.keeps_changing()).then_some(lookup.revision);
    let wait = if is_impatient { Duration::ZERO } else { call.policy.wait() };
    let commit_target = match claim(call, |claim| Claim { seen, has_stale, wait, ..claim }).await {
        Ok(Ok(lease)) => CommitTarget::Lease(lease),
        Err(_) if route == Route::Nowhere => CommitTarget::None,
        Ok(Err(Acquired::Held { retry_in, fence, failures })) => {
            if has_stale {
                call.put_off_refresh(retry_in.min(SLOWEST_POLL));
            }
            let poll = leader.notes().held(fence, failures);
            // Each poll takes a permit that another load could use.
            let is_costly = call.policy.max_loads().is_some() && !poll.is_zero();
            return Claimed::Lost(
                wakeup,
                if is_costly { SLOWEST_POLL } else { poll }.min(retry_in),
            );
        }
        Ok(_) | Err(_) => {
            leader.notes().changed();
            return Claimed::ReadAgain;
        }
    };
    win(call, commit_target)
}
