//! What the attribute's generated code calls.
//!
//! That code is compiled once for each cached function, and so is whatever here is generic over its
//! body. Both are kept small, and a debug build is spared the inlining that a hit needs.

mod bounds;
mod boxer;
mod companions;
mod errors;
mod later;
mod returns;
mod shape;
mod site;
mod target;

use std::pin::Pin;

pub use bounds::*;
pub use boxer::*;
pub use companions::*;
pub use errors::*;
pub use later::{Calling, Later, Start, once};
pub use returns::*;
pub use shape::*;
pub use site::{Owner, Site};
pub use target::{Missed, Target};

use crate::erased::Opaque;
use crate::error::Error;
use crate::flow::{self, Call, Form, Run, Task};
use crate::region::keep_scope;

/// How far a call gets without waiting.
pub enum Started<R, B> {
    /// A local hit.
    Hit(R),
    /// With the body, which has the arguments and has not begun.
    Missed(Prepared<R>, B),
}

impl<R, B> Started<R, B> {
    fn missed(self) -> (Prepared<R>, B) {
        match self {
            Self::Missed(prepared, body) => (prepared, body),
            Self::Hit(_) => unreachable!("a companion starts its call without `may_hit`"),
        }
    }
}

/// A call with its key built and its options settled.
pub struct Prepared<R> {
    call: Attempt,
    form: Form<R>,
}

/// A call, or why it has no key.
struct Attempt(Result<Opaque<Call>, Error>);

impl Attempt {
    fn open(self) -> Result<Box<Call>, Error> {
        self.0.map(Opaque::open)
    }

    fn if_caching(self) -> Option<Box<Call>> {
        self.open().ok().filter(|call| matches!(call.engine.is_caching(), Ok(true)))
    }
}

impl<R> Prepared<R> {
    /// The read-through flow.
    pub fn run<B>(self, body: B) -> Run<R, B> {
        Run::new(self.call.if_caching(), self.form, body)
    }

    /// The same with `background`.
    pub fn spawn(self, body: impl FnOnce() -> Task<R>) -> Pin<Box<impl Future<Output = R>>>
    where
        R: Send + 'static,
    {
        let in_scope = || Box::pin(keep_scope(body())) as Task<R>;
        Box::pin(flow::run_in_background(self.call.if_caching(), self.form, in_scope))
    }
}

/// A whole call: a local hit, or else [`Prepared::run`].
#[inline]
pub fn run<A, F, R, B>(arguments: A, start: F) -> Calling<A, F, R, B>
where
    F: Start<A, Output = Started<R, B>>,
{
    Calling::new(arguments, start)
}

/// A whole call: a local hit, or else [`Prepared::spawn`].
pub fn spawn<A, F, R, B>(
    arguments: A,
    start: F,
) -> Later<(A, F), Pin<Box<impl Future<Output = R>>>, R>
where
    F: Start<A, Output = Started<R, B>>,
    B: FnOnce() -> Task<R>,
    R: Send + 'static,
{
    Later::new((arguments, start), |state, context| {
        state.poll(context, |(arguments, start)| match start.start(arguments, true) {
            Started::Hit(result) => Err(result),
            Started::Missed(prepared, body) => Ok(prepared.spawn(body)),
        })
    })
}

/// The body of a function that is not async, as a future.
pub fn plain<R>(body: impl FnOnce() -> R) -> impl Future<Output = R> {
    futures_util::future::lazy(|_| body())
}
