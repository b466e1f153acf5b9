//! What `error_ttl` and `clone_error` ask of a return type, as traits whose errors say so.

use std::sync::Arc;

use super::{Missed, Shape};
use crate::erased::AnyValue;
use crate::flow::{CloneError, DescribesErrors, SharesErrors};

/// The kind of an `R` whose error can go to many callers.
#[diagnostic::on_unimplemented(
    message = "`error_ttl` needs a way to give the error of `{R}` to many callers",
    label = "this keeps errors",
    note = "add `clone_error = f`, where `f(&error)` makes another",
    note = "or make the error `Clone + Send + Sync`, or `Display + From<dogpile::LoadFailed>`",
    note = "if the function returns no `Result`, remove `error_ttl`"
)]
pub trait KeepsErrors<R> {}

#[diagnostic::do_not_recommend]
impl<R> KeepsErrors<R> for SharesErrors {}

#[diagnostic::do_not_recommend]
impl<R> KeepsErrors<R> for DescribesErrors {}

impl<R, T, K> Shape<R, T, K> {
    /// Compiles if `error_ttl` needs no `clone_error`.
    pub fn keeps_errors(&self)
    where
        K: KeepsErrors<R>,
    {
    }
}

/// A `Result` whose error other threads can use.
#[diagnostic::on_unimplemented(
    message = "`clone_error` needs a `Result` whose error is `Send + Sync + 'static`, and `{Self}` is none",
    label = "the error that this makes goes to other threads"
)]
pub trait HasError: Sized {
    /// The error.
    type Error;

    #[doc(hidden)]
    fn share(
        call: Missed<'_, Self>,
        clone: impl Fn(&Self::Error) -> Self::Error + Send + Sync + 'static,
    ) -> Missed<'_, Self>;
}

#[diagnostic::do_not_recommend]
impl<T, E: Send + Sync + 'static> HasError for Result<T, E> {
    type Error = E;

    fn share(
        call: Missed<'_, Self>,
        clone: impl Fn(&E) -> E + Send + Sync + 'static,
    ) -> Missed<'_, Self> {
        let clone_error = Some(AnyValue::new(Arc::new(clone) as CloneError<E>));
        Missed { form: call.form.cloning_errors(), clone_error, ..call }
    }
}

impl<R> Missed<'_, R> {
    /// The `clone_error` option.
    pub fn clone_error(self, clone: impl Fn(&R::Error) -> R::Error + Send + Sync + 'static) -> Self
    where
        R: HasError,
    {
        R::share(self, clone)
    }
}
