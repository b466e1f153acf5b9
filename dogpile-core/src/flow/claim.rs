//! Asking for the lease.

use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use super::cache::Leader;
use super::call::Call;
use super::read::{Lookup, unconfirmed_copy};
use crate::backend::{Acquired, Claim, Holder, Revision, Token};
use crate::codec::Cacheable;
use crate::error::{Error, ErrorKind};
use crate::expiry::Age;
use crate::failover::{Route, unavailable};
use crate::lease::{Contention, Lease, SLOWEST_POLL, Wakeup};
use crate::options::MAX_DURATION;
use crate::runtime;

/// The conditions of a [`Claim`].
#[derive(Clone, Copy, Default)]
pub(super) struct Conditions {
    pub(super) seen: Option<Revision>,
    pub(super) has_stale: bool,
    pub(super) wait: Duration,
    pub(super) new_fence: bool,
}

/// Asks the call's backend. After an error the call is on its next route, which may be `Nowhere`.
pub(super) async fn claim<T: Cacheable>(
    call: &mut Call<T>,
    Conditions { seen, has_stale, wait, new_fence }: Conditions,
) -> Result<Result<Lease, Acquired>, Error> {
    call.routing.begin(&call.engine);
    call.routing.needs_primary = true;
    call.engine.failover.pick(&mut call.routing.route).await.ok_or_else(unavailable)?;
    let (engine, route) = (&call.engine, call.routing.route);
    let lock = if engine.config.has_lasting_leases() { MAX_DURATION } else { call.policy.lock() };
    let (token, origin) = (Token::random(), engine.identity.origin);
    let holder = Holder { key: call.key().clone(), token, origin, lock };
    let claim = Claim { holder, seen, has_stale, wait, new_fence };
    let answer = engine.leases(route).acquire(claim, &call.address.groups.keys, call.meter()).await;
    match answer {
        Err(_) => call.routing.route = route.next(),
        Ok(Err(Acquired::Repaired)) => {
            call.fault(&Error::new(
                ErrorKind::Codec,
                "the key held data of another type, now removed",
            ));
        }
        Ok(_) => {}
    }
    answer
}

/// What a load runs under.
pub(super) struct Grant {
    /// `None` if no backend could be reached.
    pub(super) lease: Option<Lease>,
    pub(super) background: Option<OwnedSemaphorePermit>,
}

/// When to ask again: at a notice, or else after a while.
pub(super) struct Retry(Wakeup, Duration);

impl Retry {
    pub(super) async fn due(self) {
        tokio::select! {
            biased;
            () = self.0.wait() => {}
            () = runtime::sleep(self.1) => {}
        }
    }
}

pub(super) enum Claimed {
    Won(Grant),
    Lost(Retry),
    /// The lookup is out of date.
    ReadAgain,
    /// The leader took so long that another is loading in its place.
    Replaced,
}

pub(super) async fn claim_for_flight<T: Cacheable>(
    call: &mut Call<T>,
    lookup: &Lookup<T>,
    leader: &Leader<T>,
) -> Claimed {
    let (has_stale, route) = (lookup.found.is_some(), call.routing.route);
    let wakeup = call.engine.wakeups.register(call.key());
    let permit = || call.engine.background_loads.clone().try_acquire_owned().ok();
    let background = call.background.then(permit);
    if has_stale && matches!(background, Some(None)) {
        return Claimed::Lost(Retry(wakeup, Duration::ZERO));
    }
    // In an outage, a flight that has ended since the lookup may have left only a copy.
    if route != Route::Primary {
        let last_try = call.routing.begin(&call.engine);
        let copy = unconfirmed_copy(call, last_try).and_then(|copy| copy.found);
        if copy.is_some_and(|copy| copy.age == Age::Fresh) {
            return Claimed::ReadAgain;
        }
    }
    let contention = *leader.notes();
    let is_impatient = !has_stale && (leader.is_ramping() || contention.has_waited_enough());
    let seen = (!contention.keeps_changing()).then_some(lookup.revision);
    let wait = if is_impatient { Duration::ZERO } else { call.policy.wait() };
    let lease = match claim(call, Conditions { seen, has_stale, wait, new_fence: false }).await {
        Ok(Ok(lease)) if !(seen.is_some() && was_read_in_halves(lookup, &lease)) => Some(lease),
        Err(_) if route == Route::Nowhere => None,
        Ok(Err(Acquired::Held { retry_in, fence, failures })) => {
            if has_stale {
                call.put_off_refresh(retry_in.min(SLOWEST_POLL));
            }
            return Claimed::Lost(Retry(
                wakeup,
                leader.notes().held(fence, failures).min(retry_in),
            ));
        }
        Ok(_) | Err(_) => {
            leader.notes().changed();
            return Claimed::ReadAgain;
        }
    };
    if !leader.begin_load(call.now(), call.policy.wait()) {
        return Claimed::Replaced;
    }
    *leader.notes() = Contention::default();
    Claimed::Won(Grant { lease, background: background.flatten() })
}

/// Cluster reads an entry and its stamps apart, and a whole load can fit in between.
fn was_read_in_halves<T>(lookup: &Lookup<T>, lease: &Lease) -> bool {
    let stamps = lease.stamps().iter().copied().map(Some);
    lookup.unstamped.as_ref().is_some_and(|entry| entry.bears(stamps))
}
