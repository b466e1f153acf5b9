//! Futures that start a call when they are first polled, as an `async fn` would.
//!
//! Generated code hands over its arguments and the function that starts the call. That is
//! much quicker to compile than an `async fn`, or even a closure.

use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::{Prepared, Started};
use crate::flow::{Loaded, Run};

/// A function that takes the arguments in the tuple `A`, and then whether a local hit will do.
pub trait Start<A> {
    /// A [`Started`].
    type Output;

    /// Calls it.
    fn start(self, arguments: A, may_hit: bool) -> Self::Output;
}

macro_rules! up_to {
    ($($first:ident $($rest:ident)*)?) => {
        impl<F, O $(, $first $(, $rest)*)?> Start<($($first, $($rest,)*)?)> for F
        where
            F: FnOnce($($first, $($rest,)*)? bool) -> O,
        {
            type Output = O;

            #[cfg_attr(not(debug_assertions), inline(always))]
            #[allow(non_snake_case)]
            fn start(self, ($($first, $($rest,)*)?): ($($first, $($rest,)*)?), may_hit: bool) -> O {
                self($($first, $($rest,)*)? may_hit)
            }
        }
        $(up_to!($($rest)*);)?
    };
}

// With more arguments than these, generated code passes a closure that takes none.
up_to!(A1 A2 A3 A4 A5 A6 A7 A8);

/// Tells type inference that such a closure may give away what it has captured.
pub fn once<F: FnOnce(bool) -> O, O>(start: F) -> F {
    start
}

/// It holds `S` until it is polled, and then goes on as a future `N` of an `O`.
///
/// It has no bounds, which would be proved several times for each companion.
pub struct Later<S, N, O> {
    state: State<S, N>,
    poll: fn(&mut State<S, N>, &mut Context<'_>) -> Poll<O>,
}

pub(super) struct State<S, N> {
    waiting: Option<S>,
    running: Option<N>,
}

impl<S, N> State<S, N> {
    #[inline]
    fn new(waiting: S) -> Self {
        Self { waiting: Some(waiting), running: None }
    }
}

impl<S, N: Future + Unpin> State<S, N> {
    /// `begin` gives the next future, or else the result.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn poll(
        &mut self,
        context: &mut Context<'_>,
        begin: impl FnOnce(S) -> Result<N, N::Output>,
    ) -> Poll<N::Output> {
        if let Some(waiting) = self.waiting.take() {
            match begin(waiting) {
                Ok(next) => self.running = Some(next),
                Err(result) => return Poll::Ready(result),
            }
        }
        match &mut self.running {
            Some(next) => Pin::new(next).poll(context),
            None => Poll::Pending,
        }
    }
}

impl<S, N, O> Later<S, N, O> {
    pub(super) fn new(waiting: S, poll: fn(&mut State<S, N>, &mut Context<'_>) -> Poll<O>) -> Self {
        Self { state: State::new(waiting), poll }
    }
}

impl<S, N, O> Unpin for Later<S, N, O> {}

impl<S, N, O> Future for Later<S, N, O> {
    type Output = O;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<O> {
        let Self { state, poll, .. } = self.get_mut();
        poll(state, context)
    }
}

/// A call of the function itself. Unlike a [`Later`] it can be inlined, which a hit needs.
pub struct Calling<A, F, R, B> {
    /// The proof that this is `Send` comes to the body here, by the shortest way.
    _body: PhantomData<B>,
    state: State<(A, F), Run<R, B>>,
}

impl<A, F, R, B> Calling<A, F, R, B> {
    #[inline]
    pub(super) fn new(arguments: A, start: F) -> Self {
        Self { _body: PhantomData, state: State::new((arguments, start)) }
    }
}

impl<A, F, R, B> Unpin for Calling<A, F, R, B> {}

impl<A, F, R, B> Future for Calling<A, F, R, B>
where
    F: Start<A, Output = Started<R, B>>,
    B: Future<Output: Loaded<R>>,
{
    type Output = R;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<R> {
        self.get_mut().state.poll(
            context,
            #[cfg_attr(not(debug_assertions), inline(always))]
            |(arguments, start)| match start.start(arguments, true) {
                Started::Hit(result) => Err(result),
                Started::Missed(prepared, body) => Ok(prepared.run(body)),
            },
        )
    }
}

/// For a companion, which has no use for a local hit.
pub(super) fn missed<A, R, B>(
    (arguments, start): (A, impl Start<A, Output = Started<R, B>>),
) -> (Prepared<R>, B) {
    start.start(arguments, false).missed()
}
