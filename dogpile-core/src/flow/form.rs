//! How a function's result `R` comes apart into a value or an error, and goes back together.

use std::any::TypeId;
use std::fmt::Display;
use std::sync::Arc;

use super::call::Call;
use crate::erased::{AnyValue, Cacheable};
use crate::error::LoadFailed;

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

/// A `Result` whose error can be made from the text of another.
pub enum DescribesErrors {}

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

/// Those that differ from [`Fallible`] only in their sharing.
macro_rules! fallible_kind {
    ($kind:ident, E: [$($bounds:tt)*], $sharing:expr) => {
        impl<T, E: $($bounds)*> Kind<Result<T, E>, T> for $kind {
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
                Some($sharing)
            }
        }
    };
}

fallible_kind!(SharesErrors, E: [Cacheable], Sharing {
    error_type: ErrorType { id: TypeId::of::<E>(), needs_error_ttl: false },
    error_of: |result, _| result.as_ref().err().cloned().map(AnyValue::new),
    of_error: |error| Err(error.take()),
});

fallible_kind!(DescribesErrors, E: [Display + From<LoadFailed>], Sharing {
    // What the others get cannot be downcast, so it is only for those who ask.
    error_type: ErrorType { id: TypeId::of::<LoadFailed>(), needs_error_ttl: true },
    error_of: |result, _| Some(AnyValue::new(LoadFailed::describing(result.as_ref().err()?))),
    of_error: |error| Err(error.take::<LoadFailed>().into()),
});

/// The type in which errors pass from caller to caller.
#[derive(Clone, Copy)]
pub(super) struct ErrorType {
    pub(super) id: TypeId,
    pub(super) needs_error_ttl: bool,
}

/// How to pass one error to many callers.
pub struct Sharing<R> {
    error_type: ErrorType,
    /// It is also given the call's `clone_error`.
    error_of: fn(&R, Option<&AnyValue>) -> Option<AnyValue>,
    of_error: fn(AnyValue) -> R,
}

/// The `clone_error` option.
pub(crate) type CloneError<E> = Arc<dyn Fn(&E) -> E + Send + Sync>;

/// A [`Kind`] with the value's type hidden. It owns nothing, or every hit would pay for its drop.
pub(crate) struct Form<R> {
    pub(crate) ok: fn(AnyValue) -> R,
    pub(crate) split: fn(R) -> Result<AnyValue, R>,
    sharing: fn() -> Option<Sharing<R>>,
}

impl<T, E: Send + Sync + 'static> Form<Result<T, E>> {
    /// Shares errors by its call's `clone_error`, whatever its kind would do.
    pub(crate) fn cloning_errors(self) -> Self {
        let sharing = || {
            Some(Sharing {
                error_type: ErrorType {
                    id: TypeId::of::<(Arc<E>, CloneError<E>)>(),
                    needs_error_ttl: false,
                },
                error_of: |result: &Result<T, E>, clone| {
                    let clone = clone?.get::<CloneError<E>>();
                    Some(AnyValue::new((Arc::new(clone(result.as_ref().err()?)), clone.clone())))
                },
                of_error: |shared| {
                    let (error, clone) = shared.get::<(Arc<E>, CloneError<E>)>();
                    Err(clone(error))
                },
            })
        };
        Self { sharing, ..self }
    }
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
    pub(super) fn shared_error_type(&self) -> Option<ErrorType> {
        (self.sharing)().map(|sharing| sharing.error_type)
    }

    pub(super) fn shared_error(&self, result: &R, call: &Call) -> Option<AnyValue> {
        call.error_type?;
        ((self.sharing)()?.error_of)(result, call.clone_error.as_ref())
    }

    /// An error must have the [`shared_error_type`](Self::shared_error_type).
    pub(super) fn join(&self, result: Result<AnyValue, AnyValue>) -> R {
        match (result, (self.sharing)()) {
            (Ok(value), _) => (self.ok)(value),
            (Err(error), Some(sharing)) => (sharing.of_error)(error),
            (Err(_), None) => unreachable!("a call takes only errors of its own type"),
        }
    }
}
