//! The end of a load: its dependencies become tags of its entry, and go to the load around it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Dependencies, MAX_DEPENDENCIES, Unfollowed};
use crate::backend::{Claim, Key, Revision, Token};
use crate::changes::Moment;
use crate::failover::Route;
use crate::flow::address::Address;
use crate::flow::call::Call;
use crate::flow::claim::claim;
use crate::flow::load::CommitTarget;
use crate::flow::nesting::Verification;
use crate::flow::update::discard;
use crate::key::Tag;
use crate::lease::Lease;
use crate::options::{MAX_DURATION, Spans};
use crate::telemetry::Event;

/// How long a value is fresh that was made from an expired one. That is being refreshed meanwhile.
const PROVISIONAL: Duration = Duration::from_secs(1);

/// What a value's tags leave of the spans that its options give it. `None`: do not store.
pub(in crate::flow) fn allowed_spans(call: &Call, spans: Spans) -> Option<Spans> {
    let groups = &call.address.watches.groups;
    let fresh =
        if groups.has(Tag::PROVISIONAL) { spans.fresh.min(PROVISIONAL) } else { spans.fresh };
    (!groups.has(Tag::UNFOLLOWED)).then_some(Spans { fresh, ..spans })
}

impl Dependencies {
    pub(in crate::flow) fn is_empty(&self) -> bool {
        let state = self.state.lock();
        state.tags.is_empty() && state.unfollowed.is_none()
    }

    /// Hands them to the load around this one. Returns the call's address with them, and the cause
    /// if they cannot be followed.
    fn conclude(&self, call: &Call) -> (Address, Option<Unfollowed>) {
        let mut state = self.state.lock();
        // The keys of a batch have the same dependencies, and mostly the same tags of their own.
        if let Some((_, groups)) =
            state.concluded.as_ref().filter(|(own, _)| own.tags() == call.address.groups.tags())
        {
            return (
                Address::new(&call.engine, call.key().clone(), groups.clone()),
                state.unfollowed,
            );
        }
        let with =
            |tags: &BTreeSet<Tag>| call.address.with_more_tags(&call.engine, tags.iter().copied());
        let address =
            with(&state.tags).filter(|_| state.unfollowed.is_none()).unwrap_or_else(|| {
                state.give_up(Unfollowed::TooMany);
                with(&[Tag::UNFOLLOWED].into()).unwrap_or_else(|| call.address.clone())
            });
        state.concluded = Some((call.address.groups.clone(), address.groups.clone()));
        let (count, unfollowed) = (state.tags.len(), state.unfollowed);
        drop(state);
        call.meter().add(Event::Dependency, count as u64);
        call.dependent.as_ref().inspect(|outer| outer.inherit(self, call.cache.has_stamps()));
        (address, unfollowed)
    }
}

/// For a load that failed. Whoever gets its error depends on what that was made from.
pub(in crate::flow) fn settle_failed(dependencies: &Dependencies, call: &mut Call) {
    let (address, unfollowed) = dependencies.conclude(call);
    call.address = address;
    if let Some(error_stamps) = &mut call.error_stamps {
        let state = dependencies.state.lock();
        let were_read = unfollowed.is_none()
            && dependencies.route == Route::Primary
            && state.verification == Verification::Verified;
        error_stamps.extend(
            were_read.then(|| state.stamps.tokens().map(|(key, it)| (key.clone(), it)).collect()),
        );
    }
}

/// Gives the call's address, and the lease, the tags that the load has gathered since it `began`.
/// Returns whether they let it be stored.
///
/// An entryless commit fails on any change since `began`. A dependency that changed before the load
/// used it must not count, so `began` moves up to now if nothing else has changed.
pub(in crate::flow) async fn settle(
    dependencies: &Dependencies,
    (call, commit_target): (&mut Call, &mut CommitTarget),
    began: &mut Moment,
) -> Verification {
    let (address, unfollowed) = dependencies.conclude(call);
    if let Some(why) = unfollowed {
        report(call, why);
        call.address = address;
        return Verification::Verified;
    }
    let mut verification = dependencies.state.lock().verification;
    if call.cache.is_in_default_tier && verification == Verification::Unverified {
        // On the default backend the record sees every change, so unread stamps do not matter.
        verification = Verification::Verified;
    }
    if !call.cache.has_entries {
        let state = dependencies.state.lock();
        let own = call.address.watches.all().map(|watch| (watch, *began));
        let all = own.chain(state.stamps.watches(&state.tags));
        *began = call.engine.changes().now_if_unchanged(all).unwrap_or(*began);
    }
    if address.watches != call.address.watches {
        if let CommitTarget::Carrier(revision, _) = *commit_target {
            *commit_target =
                take_over(call, revision).await.map_or(CommitTarget::None, CommitTarget::Lease);
            if matches!(commit_target, CommitTarget::None) && call.routing.is_on_primary() {
                verification = Verification::Outdated;
            }
        }
        call.address = address;
        if let CommitTarget::Lease(lease) = commit_target {
            match stamps(dependencies, call, lease).await {
                Some(stamps) => lease.extend_to(call.address.groups.keys.clone(), stamps),
                None => *commit_target = CommitTarget::None,
            }
        }
    }
    // Only now, so that a change which a late stamp conceals has been recorded.
    let has_late_stamps = call.cache.has_entries
        && (verification != Verification::Verified || !call.routing.is_on_primary());
    if has_late_stamps && call.address.watches.have_changed(*began) {
        verification = Verification::Outdated;
    }
    verification
}

/// A lease to replace an entry that lacks some of a rider's dependencies. The new one has the tags
/// of both, so that processes whose loads differ do not go on displacing each other.
async fn take_over(call: &mut Call, carrier: Revision) -> Option<Lease> {
    let conditions = |claim| Claim { seen: Some(carrier), wait: MAX_DURATION, ..claim };
    let lease = claim(call, conditions).await.ok()?.ok()?;
    if !lease.has_new_fence() {
        // It may be that of a refresh which began after this load. Let the next one have a lease.
        discard(call, carrier).await;
        return None;
    }
    // If it is still there, the lease's stamps are those from before the load.
    let is_there = call.address.has_carrier(&call.engine, call.meter(), carrier).await?;
    (call.routing.is_on_primary() && is_there).then_some(lease)
}

/// A stamp for each of the call's groups: the earliest reading that there is, or else a new one.
async fn stamps(dependencies: &Dependencies, call: &Call, lease: &Lease) -> Option<Vec<Token>> {
    let (route, groups, mut known) =
        (call.routing.route, &call.address.groups.keys, BTreeMap::new());
    if route == dependencies.route {
        known.extend(dependencies.state.lock().stamps.tokens().map(|(key, it)| (key.clone(), it)));
    }
    known.extend(lease.terms.groups.iter().cloned().zip(lease.stamps.iter().copied()));
    let unread: Vec<Key> = groups.iter().filter(|key| !known.contains_key(*key)).cloned().collect();
    if !unread.is_empty() {
        let from = call.engine.failover.breaker(route).filter(|it| it.is_partly_usable())?;
        let tokens =
            from.stamps(call.meter(), &unread, lease.terms.claim.holder.keep()).await.ok()?;
        known.extend(unread.into_iter().zip(tokens));
    }
    groups.iter().map(|key| known.get(key).copied()).collect()
}

fn report(call: &Call, why: Unfollowed) {
    let meter = call.meter();
    meter.count(Event::DependencyError);
    if !call.cache.has_warned_of_dependencies.swap(true, Relaxed) {
        let cause = match why {
            Unfollowed::TooMany => {
                &format!("it has over {MAX_DEPENDENCIES}; give it a tag, and stop tracking")
            }
            Unfollowed::OtherRoot => {
                "one is under another root region; make the two regions children of one"
            }
            Unfollowed::Inner => "those of a value that it used cannot be followed",
        };
        let (region, function) = (meter.region(), meter.function());
        tracing::warn!(target: "dogpile", region, function, "a value is not stored, because of its dependencies: {cause}");
    }
}
