//! How a function's result `R` comes apart into a value or an error, and goes back together.

use std::any::TypeId;

use crate::erased::{AnyValue, Cacheable};

/// A kind of result that holds a `T`.
pub trait Kind<R, T> {
    /// The result that a cached value stands for.
    fn ok(value: T) -> R;

    /// The value, or else the result as it was.
    fn split(result: R) -> Result<T, R>;

    /// The value, if there is one.
    fn value(result: &R) -> Option<&T>;

    /// There is one if its error can go to every caller of a flight.
    fn sharing() -> Option<Sharing<R>> {
        None
    }
}

/// The result is the value.
pub enum Infallible {}

/// A `Result`.
pub enum Fallible {}

/// A `Result` whose error is `Clone`.
pub enum SharesErrors {}

impl<T> Kind<T, T> for Infallible {
    #[inline(always)]
    fn ok(value: T) -> T {
        value
    }

    fn split(result: T) -> Result<T, T> {
        Ok(result)
    }

    fn value(result: &T) -> Option<&T> {
        Some(result)
    }
}

impl<T, E> Kind<Result<T, E>, T> for Fallible {
    #[inline(always)]
    fn ok(value: T) -> Result<T, E> {
        Ok(value)
    }

    fn split(result: Result<T, E>) -> Result<T, Result<T, E>> {
        result.map_err(Err)
    }

    fn value(result: &Result<T, E>) -> Option<&T> {
        result.as_ref().ok()
    }
}

impl<T, E: Cacheable> Kind<Result<T, E>, T> for SharesErrors {
    #[inline(always)]
    fn ok(value: T) -> Result<T, E> {
        Ok(value)
    }

    fn split(result: Result<T, E>) -> Result<T, Result<T, E>> {
        Fallible::split(result)
    }

    fn value(result: &Result<T, E>) -> Option<&T> {
        Fallible::value(result)
    }

    fn sharing() -> Option<Sharing<Result<T, E>>> {
        Some(Sharing {
            error_type: TypeId::of::<E>,
            error_of: |result| result.as_ref().err().cloned().map(AnyValue::new),
            of_error: |error| Err(error.take()),
        })
    }
}

/// How to pass one error to many callers.
pub struct Sharing<R> {
    error_type: fn() -> TypeId,
    error_of: fn(&R) -> Option<AnyValue>,
    of_error: fn(AnyValue) -> R,
}

/// A [`Kind`] with the value's type hidden.
pub(crate) struct Form<R> {
    pub(crate) ok: fn(AnyValue) -> R,

    pub(crate) split: fn(R) -> Result<AnyValue, R>,
    sharing: fn() -> Option<Sharing<R>>,
}

impl<R> Form<R> {
    pub(crate) fn of<T: Cacheable, K: Kind<R, T>>() -> Self {
        Self {
            ok: |value| K::ok(value.take()),

            split: |result| K::split(result).map(AnyValue::new),
            sharing: K::sharing,
        }
    }

    /// The type of error that this caller can take from another.
    pub(super) fn shared_error_type(&self) -> Option<TypeId> {
        (self.sharing)().map(|sharing| (sharing.error_type)())
    }

    pub(super) fn shared_error(&self, result: &R) -> Option<AnyValue> {
        ((self.sharing)()?.error_of)(result)
    }

    /// An error must have the [`shared_error_type`](Self::shared_error_type).
    pub(super) fn join(&self, result: Result<AnyValue, AnyValue>) -> R {
        match (result, (self.sharing)()) {
            (Ok(value), _) => (self.ok)(value),
            (Err(error), Some(sharing)) => (sharing.of_error)(error),
            (Err(_), None) => unreachable!("a follower takes only errors of its own type"),
        }
    }
}
