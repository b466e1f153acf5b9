//! Tells a `Result` from any other return type by its type, not its name.

use std::fmt::Display;
use std::marker::PhantomData;
use std::ops::Deref;

use super::Shape;
use crate::error::LoadFailed;
use crate::flow::{DescribesErrors, Fallible, Infallible, SharesErrors};

/// `Returns::<R>::NEW.shape()` finds the first method that fits `R`, here or through `Deref`.
pub struct Returns<R>(PhantomData<fn() -> R>);

/// The same, for an `R` whose error is not `Clone`.
pub struct ReturnsDescribedError<R>(PhantomData<fn() -> R>);

/// The same, for an `R` whose error is not to be shared.
pub struct ReturnsOwnError<R>(PhantomData<fn() -> R>);

/// The same, for an `R` that is no `Result`.
pub struct ReturnsValue<R>(PhantomData<fn() -> R>);

impl<R> Returns<R> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<R> ReturnsDescribedError<R> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<R> ReturnsOwnError<R> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<R> Deref for Returns<R> {
    type Target = ReturnsDescribedError<R>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &ReturnsDescribedError(PhantomData)
    }
}

impl<R> Deref for ReturnsDescribedError<R> {
    type Target = ReturnsOwnError<R>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &ReturnsOwnError(PhantomData)
    }
}

impl<R> Deref for ReturnsOwnError<R> {
    type Target = ReturnsValue<R>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &ReturnsValue(PhantomData)
    }
}

impl<T, E: Clone + Send + Sync + 'static> Returns<Result<T, E>> {
    /// The shape.
    #[inline(always)]
    pub fn shape(&self) -> Shape<Result<T, E>, T, SharesErrors> {
        Shape::NEW
    }
}

impl<T, E: Display + From<LoadFailed>> ReturnsDescribedError<Result<T, E>> {
    /// The shape.
    #[inline(always)]
    pub fn shape(&self) -> Shape<Result<T, E>, T, DescribesErrors> {
        Shape::NEW
    }
}

impl<T, E> ReturnsOwnError<Result<T, E>> {
    /// The shape.
    #[inline(always)]
    pub fn shape(&self) -> Shape<Result<T, E>, T, Fallible> {
        Shape::NEW
    }
}

impl<T> ReturnsValue<T> {
    /// The shape.
    #[inline(always)]
    pub fn shape(&self) -> Shape<T, T, Infallible> {
        Shape::NEW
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

#[diagnostic::do_not_recommend]
impl<V, R: Saves<V>> Savable<R> for V {
    fn into_output(self) -> R {
        R::from_value(self)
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
