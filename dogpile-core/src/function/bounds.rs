//! The bounds on arguments and values, as traits whose errors say how to meet them.
//!
//! Method lookup picks a `…Fits` trait where a bound holds, and else a `…Misfit` one, whose method
//! demands the bound and returns something harmless. So one mistake gives one error.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Shape;
pub use crate::codec::Cacheable;
use crate::codec::{Codec, Coder};

/// An argument that can be part of a key.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key, because it is not `Serialize`",
    label = "this is in the key",
    note = "if the result does not depend on it, leave it out with `skip(name)` or `skip(self)`",
    note = "otherwise derive `serde::Serialize` for it, or say what identifies it with `key = expr`"
)]
pub trait KeyPart {}

/// An argument on its way into a key or an option.
pub struct Part<'a, T>(pub &'a T);

/// The argument is `Serialize`.
pub trait PartFits<'a, T> {
    /// For an argument that must be in the key.
    fn required(&self) -> &'a T;

    /// For one written as `_`, which cannot change the result.
    fn optional(&self) -> &'a T {
        self.required()
    }
}

impl<'a, T: Serialize> PartFits<'a, T> for Part<'a, T> {
    #[inline(always)]
    fn required(&self) -> &'a T {
        self.0
    }
}

/// It is not.
pub trait PartMisfit<T> {
    /// Never compiles.
    fn required(&self)
    where
        T: KeyPart,
    {
    }

    /// Leaves it out.
    fn optional(&self) {}
}

impl<T> PartMisfit<T> for &Part<'_, T> {}

/// A name from an argument's pattern that can be cloned for an option's use.
pub trait Cloned<T> {
    /// The clone.
    fn binding(&self) -> T;
}

impl<T: Clone> Cloned<T> for Part<'_, T> {
    fn binding(&self) -> T {
        self.0.clone()
    }
}

/// One that cannot.
pub trait Lent<'a, T> {
    /// The reference.
    fn binding(&self) -> &'a T;
}

impl<'a, T> Lent<'a, T> for &Part<'a, T> {
    fn binding(&self) -> &'a T {
        self.0
    }
}

/// A value that the built-in formats can store.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached, because it is not `Serialize + DeserializeOwned`",
    label = "this is stored in the backend",
    note = "derive `serde::Serialize` and `serde::Deserialize` for it; `Arc` needs serde's `rc` feature",
    note = "or implement `dogpile::Codec` for a type of your own, and name it with `codec = Type`"
)]
pub trait Storable: Sized {
    #[doc(hidden)]
    fn coder() -> Coder<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned> Storable for T {
    fn coder() -> Coder<Self> {
        Coder::serde()
    }
}

/// The value is `Cacheable`.
pub trait ValueFits<R, T, E> {
    /// The same shape.
    fn cacheable(&self) -> Shape<R, T, E>;
}

impl<R, T: Cacheable, E> ValueFits<R, T, E> for Shape<R, T, E> {
    #[inline(always)]
    fn cacheable(&self) -> Shape<R, T, E> {
        *self
    }
}

/// It is not.
pub trait ValueMisfit<R, T, E> {
    /// Never compiles.
    fn cacheable<Unknown>(&self) -> Shape<R, Unknown, E>
    where
        T: Cacheable,
    {
        unreachable!("`ValueFits` is picked for every `Cacheable`")
    }
}

impl<R, T, E> ValueMisfit<R, T, E> for &Shape<R, T, E> {}

/// The coder for the region's format.
pub fn region_coder<R, T: Storable, E>(_: Shape<R, T, E>) -> Coder<T> {
    T::coder()
}

/// The coder for `codec = C`.
pub fn custom_coder<C: Codec<T>, R, T, E>(_: Shape<R, T, E>) -> Coder<T> {
    C::coder()
}
