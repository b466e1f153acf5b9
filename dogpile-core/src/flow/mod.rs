//! The read-through flow: read, permit, singleflight, lease, load, commit.
//!
//! The attribute, the direct calls and the batches all go through [`advance`].

mod address;
mod admission;
mod batch;
mod cache;
mod call;
mod claim;
mod dependencies;
mod entryless;
mod failure;
mod form;
mod inspect;
mod job;
mod load;
mod nesting;
mod offer;
mod provenance;
mod read;
mod routing;
mod update;
mod value;
mod write;

use admission::{Admission, Applicant};
pub(crate) use batch::{all, resolve_many};
pub(crate) use cache::Cache;
use cache::{Follower, Leader};
pub(crate) use call::{Call, CallFlags, Place};
use claim::{Claimed, claim_for_flight};
pub use dependencies::depends_on;
pub(crate) use entryless::default_tier_keys;
use form::ErrorType;
pub(crate) use form::{CloneError, Form};
pub use form::{DescribesErrors, Fallible, Infallible, Kind, SharesErrors};
use futures_util::future::BoxFuture;
pub(crate) use inspect::EntryKey;
pub use inspect::{Contents, EntryInfo, Inspection};
pub(crate) use job::run_in_background;
pub use job::{Judged, Loaded, Run, Task};
pub use load::Verdict;
use load::{CommitTarget, Load, Role};
use read::look_up;
pub(crate) use read::{contains, peek};
pub(crate) use update::{add, increment};
pub(crate) use write::{Write, change_function, expire, invalidate, save, write};

use crate::erased::AnyValue;

/// How a call goes on.
enum Step {
    /// With this value or shared error, which cost it no load.
    Done(Result<AnyValue, AnyValue>),
    /// With a load. Without one, the body's result is not cached.
    Load(Option<Box<Load>>),
}

/// A call, with what it holds when it goes round.
struct Caller {
    call: Box<Call>,
    lead: Option<Leader>,
    admission: Admission,
}

impl Caller {
    fn new(call: Box<Call>, lead: Option<Leader>) -> Self {
        Self { call, lead, admission: Admission::ReadAgain }
    }
}

/// As far as a call gets without waiting for another.
enum Progress {
    Served(Result<AnyValue, AnyValue>),
    Loads(Option<Box<Load>>),
    Follows(Box<Call>, Follower),
    NeedsPermit(Applicant),
}

/// The steps that a backend hit does not reach are boxed, to keep this future small.
async fn advance(Caller { mut call, mut lead, admission }: Caller) -> Progress {
    let (mut permit, mut earlier) = match admission {
        Admission::Granted(permit, lookup) => (Some(permit), lookup),
        Admission::Refused(stale) => {
            return Progress::Served(Ok(admission::defer_refresh(&mut call, *stale, lead)));
        }
        Admission::ReadAgain => (None, None),
    };
    let follower = loop {
        let led_the_lookup = lead.is_some() && earlier.is_none();
        let mut lookup = match earlier.take() {
            Some(lookup) => *lookup,
            None => look_up(&mut call).await,
        };
        if let Some(fresh) = lookup.found.take_if(|found| !found.needs_refresh) {
            return Progress::Served(Ok(call.serve(fresh, lead)));
        }
        if lookup.found.is_none() && call.is_inside_its_own_load() {
            // It would wait for the very load that it is inside.
            return Progress::Loads(None);
        }
        if failure::is_remembered(&call)
            && let Some(error) = Box::pin(failure::recall(&mut call)).await
        {
            return Progress::Served(failure::serve(&mut call, error, lookup.found, lead));
        }

        // One caller per process goes on. The others take the stale value, or follow that one.
        let needs_permit =
            permit.is_none() && admission::needs_permit(&call, lookup.found.is_some());
        if lead.is_none() && (!needs_permit || call.cache.flights.has(call.key())) {
            match call.cache.flights.join(call.key(), call.now(), call.policy.wait()) {
                Ok(leader) => lead = Some(leader),
                Err(follower) => match lookup.found {
                    Some(stale) => return Progress::Served(Ok(call.serve(stale, None))),
                    None => break follower,
                },
            }
        }
        let Some(leader) = lead.take_if(|_| !needs_permit) else {
            return Progress::NeedsPermit(Applicant { call, lookup: lookup.into(), lead });
        };
        admission::note_lead(&mut call, &leader);

        // One process goes on. The others take the stale value, or wait for the notice.
        let claimed = Box::pin(claim_for_flight(&mut call, &lookup, &leader, led_the_lookup)).await;
        match (claimed, lookup.found) {
            (Claimed::Won(..), _) if permit.as_ref().is_some_and(|it| !it.begin_load()) => {
                permit = None
            }
            (Claimed::Won(commit_target, background), stale) => {
                let mut load = Load::new(call, commit_target, Role::Leading(leader, stale));
                load.replaces_fresh = lookup.is_fresh;
                (load.background, load.permit) = (background, permit);
                return Progress::Loads(Some(load));
            }
            (Claimed::Lost(..), Some(stale)) => {
                return Progress::Served(Ok(call.serve(stale, Some(leader))));
            }
            (Claimed::Lost(wakeup, poll), None) => {
                break leader.step_down_until(wakeup.or_after(poll));
            }
            (Claimed::ReadAgain, _) => lead = Some(leader),
            (Claimed::Replaced, _) => {}
        }
    };
    call.count_as_waiting();
    Progress::Follows(call, follower)
}

/// The load that [`advance`] would come to without waiting, for a value that has no entry and that
/// nobody has or is loading. That is most misses in a process, and so they need no future.
fn load_at_once(call: Box<Call>) -> Result<Box<Load>, Box<Call>> {
    let is_simple = !call.cache.has_entries
        && call.dependent.is_none()
        && !call.flags.background
        && call.policy.max_loads().is_none()
        && call.policy.error_ttl().is_none();
    let Some(now) = is_simple.then(|| call.now()) else { return Err(call) };
    // The copy is looked for second, since a flight that has just ended has left one.
    match call.cache.flights.lead_if_none(call.key(), now) {
        Some(leader)
            if entryless::with_copy(&call, |it, _| Some(now < it.gone_at())) != Some(true) =>
        {
            Ok(Load::at(now, call, CommitTarget::None, Role::Leading(leader, None)))
        }
        _ => Err(call),
    }
}

/// Takes a call that missed the local tier to a result, or to the right to load. It accepts another
/// caller's error if that has the `error_type`.
fn resolve(call: Option<Box<Call>>, error_type: Option<ErrorType>) -> BoxFuture<'static, Step> {
    Box::pin(async move {
        let Some(mut call) = call else { return Step::Load(None) };
        call.share_errors(error_type);
        let mut caller = Caller::new(call, None);
        loop {
            caller = match advance(caller).await {
                Progress::Served(result) => return Step::Done(result),
                Progress::Loads(load) => return Step::Load(load),
                Progress::Follows(mut call, follower) => {
                    match Box::pin(call.follow(follower, false)).await {
                        Ok(result) => return Step::Done(result),
                        Err(lead) => Caller::new(call, lead),
                    }
                }
                Progress::NeedsPermit(applicant) => {
                    Box::pin(admission::admit(vec![applicant])).await.swap_remove(0)
                }
            };
        }
    })
}
