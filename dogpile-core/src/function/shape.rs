//! Tells a `Result` from any other return type by its type, not its name.

use std::convert::Infallible;
use std::marker::PhantomData;

use crate::flow::{Sharing, Verdict};

/// How a return type `R` comes apart into a value `T` and an error `E`.
pub struct Shape<R, T, E> {
    split: fn(R) -> Result<T, E>,
    join: fn(Result<T, E>) -> R,
    pub(super) sharing: Option<Sharing<E>>,
}

impl<R, T, E> Clone for Shape<R, T, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R, T, E> Copy for Shape<R, T, E> {}

impl<R, T, E> Shape<R, T, E> {
    /// Takes a return value apart.
    #[inline(always)]
    pub fn split(self, output: R) -> Result<T, E> {
        (self.split)(output)
    }

    /// Puts a return value together.
    #[inline(always)]
    pub fn join(self, result: Result<T, E>) -> R {
        (self.join)(result)
    }

    /// Makes a return value of a cached value.
    #[inline(always)]
    pub fn ok(self, value: T) -> R {
        self.join(Ok(value))
    }

    /// The end of a load that succeeded.
    pub fn loaded(self, value: T, verdict: Verdict) -> Result<(T, Verdict), E> {
        Ok((value, verdict))
    }

    /// Tells type inference what a `should_cache` or `ttl_from` closure is given.
    pub fn ask<A>(self, value: &T, question: impl FnOnce(&T) -> A) -> A {
        question(value)
    }
}

/// `(&&&Returns::<R>::NEW).shape()` picks the first of the three traits below that fits `R`.
pub struct Returns<R>(PhantomData<fn() -> R>);

impl<R> Returns<R> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

/// A `Result` whose error can go to every caller of a flight.
pub trait SharedResult<T, E> {
    /// The shape.
    fn shape(&self) -> Shape<Result<T, E>, T, E>;
}

impl<T, E: Clone + Send + Sync + 'static> SharedResult<T, E> for &&Returns<Result<T, E>> {
    #[inline(always)]
    fn shape(&self) -> Shape<Result<T, E>, T, E> {
        Shape { split: |result| result, join: |result| result, sharing: Some(Sharing::new()) }
    }
}

/// Any other `Result`.
pub trait AnyResult<T, E> {
    /// The shape.
    fn shape(&self) -> Shape<Result<T, E>, T, E>;
}

impl<T, E> AnyResult<T, E> for &Returns<Result<T, E>> {
    #[inline(always)]
    fn shape(&self) -> Shape<Result<T, E>, T, E> {
        Shape { split: |result| result, join: |result| result, sharing: None }
    }
}

/// Anything else.
pub trait PlainValue<T> {
    /// The shape.
    fn shape(&self) -> Shape<T, T, Infallible>;
}

impl<T> PlainValue<T> for Returns<T> {
    #[inline(always)]
    fn shape(&self) -> Shape<T, T, Infallible> {
        Shape { split: Ok, join: |Ok(value)| value, sharing: None }
    }
}

impl<T, E> Returns<Result<T, E>> {
    /// An inherent constant, which is preferred to [`NotResult`]'s.
    pub const IS_RESULT: bool = true;
}

/// Gives `Returns::<R>::IS_RESULT` its meaning for every other type.
pub trait NotResult {
    /// False.
    const IS_RESULT: bool = false;
}

impl<R> NotResult for Returns<R> {}

/// Names the type that `save_to_cache` takes, where the return type is known in full.
pub trait Cached<const IS_RESULT: bool> {
    /// The `Ok` type of a `Result`, or else the type itself.
    type Value;
}

impl<T, E> Cached<true> for Result<T, E> {
    type Value = T;
}

impl<T> Cached<false> for T {
    type Value = T;
}

/// What `save_to_cache` takes where the return type `R` is generic: an `R`, or its `Ok` value.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not the value that a function returning `{R}` caches"
)]
pub trait Savable<R> {
    /// As the function would have returned it.
    fn into_output(self) -> R;
}

impl<T> Savable<T> for T {
    fn into_output(self) -> T {
        self
    }
}

impl<T, E> Savable<Result<T, E>> for T {
    fn into_output(self) -> Result<T, E> {
        Ok(self)
    }
}

/// `Savable` seen from the return type, from where the value's type can be inferred.
#[diagnostic::on_unimplemented(
    message = "`{V}` is not the value that a function returning `{Self}` caches"
)]
pub trait Saves<V> {
    /// As the function would have returned it.
    fn from_value(value: V) -> Self;
}

impl<T> Saves<T> for T {
    fn from_value(value: T) -> T {
        value
    }
}

impl<T, E> Saves<T> for Result<T, E> {
    fn from_value(value: T) -> Self {
        Ok(value)
    }
}
