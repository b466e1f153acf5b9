//! The read-through flow: read, singleflight, lease, load, commit.
//!
//! The attribute, the direct calls and the batches all go through [`advance`].

mod address;
mod batch;
mod cache;
mod call;
mod claim;
mod entryless;
mod form;
mod job;
mod load;
mod nesting;
mod offer;
mod read;
mod routing;
mod update;
mod value;
mod write;

use std::any::TypeId;

pub(crate) use address::{Address, Groups};
pub(crate) use batch::{all, resolve_many};
pub(crate) use cache::Cache;
use cache::{Follower, Leader};
pub(crate) use call::{Call, Manner, Place};
use claim::{Claimed, claim_for_flight};
pub(crate) use form::Form;
pub use form::{Fallible, Infallible, Kind, SharesErrors};
use futures_util::future::BoxFuture;
pub(crate) use job::run_in_background;
pub use job::{Judged, Loaded, Run, Task};
pub use load::Verdict;
use load::{Load, Role};
use read::look_up;
pub(crate) use read::peek;
pub(crate) use update::{add, increment};
pub(crate) use write::{Write, expire, invalidate, remove, save, write};

use crate::erased::AnyValue;

/// How a call goes on.
enum Step {
    /// With this value or shared error, which cost it no load.
    Done(Result<AnyValue, AnyValue>),
    /// With a load. Without one, the body's result is not cached.
    Load(Option<Box<Load>>),
}

/// As far as a call gets without waiting for another.
enum Progress {
    Served(AnyValue),
    Loads(Option<Box<Load>>),
    Follows(Box<Call>, Follower),
}

/// The steps that a backend hit does not reach are boxed, to keep this future small.
async fn advance(mut call: Box<Call>, mut lead: Option<Leader>) -> Progress {
    let follower = loop {
        let mut lookup = look_up(&mut call).await;
        if let Some(fresh) = lookup.found.take_if(|found| !found.needs_refresh) {
            return Progress::Served(call.serve(fresh, lead));
        }
        if lookup.found.is_none() && call.is_inside_its_own_load() {
            // It would wait for the very load that it is inside.
            return Progress::Loads(None);
        }

        // One caller per process goes on. The others take the stale value, or follow that one.
        let join = || call.cache.flights.join(call.key(), call.now(), call.policy.wait());
        let has_led = lead.is_some();
        let leader = match lead.take().map_or_else(join, Ok) {
            Ok(leader) => leader,
            Err(follower) => match lookup.found {
                Some(stale) => return Progress::Served(call.serve(stale, None)),
                None => break follower,
            },
        };

        // One process goes on. The others take the stale value, or wait for the notice.
        match (Box::pin(claim_for_flight(&mut call, &lookup, &leader, has_led)).await, lookup.found)
        {
            (Claimed::Won(footing, background), stale) => {
                let mut load = Box::new(Load::new(call, footing, Role::Leading(leader, stale)));
                load.background = background;
                return Progress::Loads(Some(load));
            }
            (Claimed::Lost(..), Some(stale)) => {
                return Progress::Served(call.serve(stale, Some(leader)));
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

/// Takes a call that missed the local tier to a result, or to the right to load. It accepts another
/// caller's error if that has the `error_type`.
fn resolve(call: Option<Box<Call>>, error_type: Option<TypeId>) -> BoxFuture<'static, Step> {
    Box::pin(async move {
        let Some(mut call) = call else { return Step::Load(None) };
        let mut lead = None;
        loop {
            match advance(call, lead).await {
                Progress::Served(value) => return Step::Done(Ok(value)),
                Progress::Loads(load) => return Step::Load(load),
                Progress::Follows(mut waiting, follower) => {
                    match Box::pin(waiting.follow(follower, error_type)).await {
                        Ok(result) => return Step::Done(result),
                        Err(leader) => (call, lead) = (waiting, leader),
                    }
                }
            }
        }
    })
}
