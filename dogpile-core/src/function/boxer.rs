//! Hides the type of a future that is `Send`, for a function deep in a chain of cached ones.

use std::marker::PhantomData;
use std::ops::Deref;

use futures_util::future::BoxFuture;

/// `Boxer::of(&future).pick()` finds the first method that fits, here or through `Deref`.
pub struct Boxer<F>(PhantomData<fn() -> F>);

/// For a future that is `Send`.
pub struct Boxes;

/// For any other.
pub struct LeavesAlone;

impl<F> Boxer<F> {
    /// Only the future's type is of use.
    pub fn of(_: &F) -> Self {
        Self(PhantomData)
    }
}

impl<F: Send> Boxer<F> {
    /// It can be boxed.
    pub fn pick(&self) -> Boxes {
        Boxes
    }
}

impl<F> Deref for Boxer<F> {
    type Target = LeavesAlone;

    fn deref(&self) -> &LeavesAlone {
        &LeavesAlone
    }
}

impl Boxes {
    /// The future, in a box.
    pub fn boxed<'a, F: Future + Send + 'a>(self, future: F) -> BoxFuture<'a, F::Output> {
        Box::pin(future)
    }
}

impl LeavesAlone {
    /// It cannot be boxed.
    pub fn pick(&self) -> Self {
        Self
    }

    /// The future as it is.
    pub fn boxed<F>(self, future: F) -> F {
        future
    }
}
