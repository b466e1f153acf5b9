//! The read-through flow. The attribute, the direct calls and the batches all go through it.

mod acquire;
mod address;
mod batch;
mod bells;
mod call;
mod flight;
mod job;
mod lease;
mod load;
mod look;
mod nesting;
mod proof;
mod renewal;
mod update;
mod write;

use std::future::poll_fn;
use std::task::Poll;

use acquire::{Attempt, Rivals};
pub(crate) use address::Address;
pub(crate) use batch::resolve_many;
pub(crate) use bells::Bells;
pub use call::Call;
pub(crate) use flight::Flights;
use flight::Turn;
use futures_util::future::Either;
pub use job::{Job, Sharing, Verdict};
pub(crate) use lease::{Releases, release_all};
use load::Load;
pub(crate) use proof::Tickets;
pub(crate) use write::Write;

use crate::function::Cacheable;

/// How a call goes on.
pub enum Step<T, E> {
    /// With this result, which cost it no load.
    Done(Result<T, E>),
    /// With a load, which it must hand to this job.
    Load(Job<T, E>),
}

/// Takes a call that missed the local tier to a result, or to the right to load.
///
/// The steps that a backend hit does not reach are boxed, to keep this future small.
pub(crate) async fn resolve<T: Cacheable, E>(
    mut call: Box<Call<T>>,
    sharing: Option<Sharing<E>>,
) -> Step<T, E> {
    let mut seat = None;
    let mut rivals = Rivals::default();
    loop {
        let mut sight = call.look().await;
        if let Some(fresh) = sight.take_fresh() {
            return Step::Done(Ok(call.serve(fresh, seat)));
        }

        // One caller per process goes on. The others take the stale value, or wait for that one.
        let leader = match seat.take() {
            Some(seat) => seat,
            None => match Box::pin(call.join(&mut sight)).await {
                Turn::Lead(seat) => seat,
                Turn::Value(value) => return Step::Done(Ok(value)),
                Turn::Error(error) => match sharing.and_then(|sharing| sharing.restore(&error)) {
                    Some(error) => return Step::Done(Err(error)),
                    None => continue,
                },
                Turn::Again => continue,
                Turn::Nested => return Step::Load(Job::uncached()),
            },
        };

        // One process goes on. The others take the stale value, or wait for the notice.
        match (Box::pin(call.acquire(&sight, &leader, &mut rivals)).await, sight.found) {
            (Attempt::Won(won), stale) => {
                return Step::Load(Job::new(Load::new(call, won, Some(leader), stale), sharing));
            }
            (Attempt::Lost(_), Some(stale)) => {
                return Step::Done(Ok(call.serve(stale, Some(leader))));
            }
            (Attempt::Lost(notice), None) => Box::pin(call.wait_for(notice)).await,
            (Attempt::Again, _) => {}
        }
        seat = Some(leader);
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
