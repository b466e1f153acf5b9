//! The read-through flow: read, singleflight, lease, load, commit.
//!
//! The attribute, the direct calls and the batches all go through [`advance`].

mod address;
mod batch;
mod cache;
mod call;
mod claim;
mod job;
mod load;
mod nesting;
mod offer;
mod read;
mod routing;
mod update;
mod value;
mod write;

use std::future::poll_fn;
use std::task::Poll;

pub(crate) use address::{Address, Groups};
pub(crate) use batch::{all, resolve_many};
pub(crate) use cache::Cache;
use cache::{Follower, Leader};
pub use call::Call;
pub(crate) use call::Place;
use claim::{Claimed, claim_for_flight};
use futures_util::future::Either;
pub use job::{Job, Sharing, Verdict};
use load::{Kind, Load};
use read::look_up;
pub(crate) use read::peek;
pub(crate) use update::{add, increment, refresh};
pub(crate) use write::{Write, save, write};

use crate::codec::Cacheable;

/// How a call goes on.
pub enum Step<T, E> {
    /// With this result, which cost it no load.
    Done(Result<T, E>),
    /// With a load, which it must hand to this job.
    Load(Job<T, E>),
}

/// As far as a call gets without waiting for another.
enum Progress<T> {
    Served(T),
    Loads(Option<Box<Load<T>>>),
    Follows(Box<Call<T>>, Follower<T>),
}

/// The steps that a backend hit does not reach are boxed, to keep this future small.
async fn advance<T: Cacheable>(mut call: Box<Call<T>>, mut lead: Option<Leader<T>>) -> Progress<T> {
    let follower = loop {
        let mut lookup = look_up(&mut call).await;
        if let Some(fresh) = lookup.found.take_if(|found| !found.needs_refresh) {
            return Progress::Served(call.serve(fresh, lead));
        }
        if lookup.found.is_none() && nesting::is_loading(&call.address.watches.key) {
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
                let mut load = Box::new(Load::new(call, footing, Kind::Leading(leader, stale)));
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

/// Takes a call that missed the local tier to a result, or to the right to load.
async fn resolve<T: Cacheable, E>(
    mut call: Box<Call<T>>,
    sharing: Option<Sharing<E>>,
) -> Step<T, E> {
    let mut lead = None;
    loop {
        match advance(call, lead).await {
            Progress::Served(value) => return Step::Done(Ok(value)),
            Progress::Loads(load) => return Step::Load(Job::new(load, sharing)),
            Progress::Follows(mut waiting, follower) => {
                match Box::pin(waiting.follow(follower, sharing)).await {
                    Ok(result) => return Step::Done(result),
                    Err(leader) => (call, lead) = (waiting, leader),
                }
            }
        }
    }
}

/// Boxed, so that a local hit's future need not hold it. Without a call, the load is not cached.
pub(crate) fn resolve_boxed<T: Cacheable, E>(
    call: Option<Box<Call<T>>>,
    sharing: Option<Sharing<E>>,
) -> impl Future<Output = Step<T, E>> {
    match call {
        Some(call) => Either::Left(Box::pin(resolve(call, sharing))),
        None => Either::Right(poll_fn(|_| Poll::Ready(Step::Load(Job::uncached())))),
    }
}
