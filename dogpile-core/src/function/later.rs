//! Futures that start a call when they are first polled, as an `async fn` would.
//!
//! Generated code hands over its arguments and the function that starts the call. That takes a
//! fifth of the time to check that an `async fn` takes, and half that of a closure.

use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::{Prepared, Started};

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
pub struct Later<S, N, O, Body = ()> {
    /// The proof that this is `Send` comes to a function's body here, by the shortest way.
    _body: PhantomData<Body>,
    state: State<S, N>,
    poll: fn(&mut State<S, N>, &mut Context<'_>) -> Poll<O>,
}

pub(super) struct State<S, N> {
    waiting: Option<S>,
    running: Option<N>,
}

impl<S, N: Future + Unpin> State<S, N> {
    /// `begin` gives the next future, or else the result.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn poll(
        &mut self,
        context: &mut Context<'_>,
        begin: impl FnOnce(S) -> Result<N, N::Output>,
    ) -> Poll<N::Output> {
        match self.waiting.take().map(begin) {
            Some(Ok(next)) => self.running = Some(next),
            Some(Err(result)) => return Poll::Ready(result),
            None => {}
        }
        match &mut self.running {
            Some(next) => Pin::new(next).poll(context),
            None => Poll::Pending,
        }
    }
}

impl<S, N, O, Body> Later<S, N, O, Body> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn new(waiting: S, poll: fn(&mut State<S, N>, &mut Context<'_>) -> Poll<O>) -> Self {
        Self { _body: PhantomData, state: State { waiting: Some(waiting), running: None }, poll }
    }
}

impl<S, N, O, Body> Unpin for Later<S, N, O, Body> {}

impl<S, N, O, Body> Future for Later<S, N, O, Body> {
    type Output = O;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<O> {
        let Self { state, poll, .. } = self.get_mut();
        poll(state, context)
    }
}

/// For a companion, which has no use for a local hit.
pub(super) fn missed<A, R, B>(
    (arguments, start): (A, impl Start<A, Output = Started<R, B>>),
) -> (Prepared<R>, B) {
    start.start(arguments, false).missed()
}
