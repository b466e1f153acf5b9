//! The bounds on arguments and values, as traits whose errors say how to meet them.
//!
//! Method lookup passes over a method whose bounds do not hold, and goes on through `Deref`. There
//! it finds one that does without, or demands the bound and returns something harmless. So one
//! mistake gives one error.

use std::marker::PhantomData;
use std::ops::Deref;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{Codec, Coder};
pub use crate::erased::Cacheable;

/// An argument that can be part of a key.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key, because it is not `Serialize`",
    label = "this is in the key",
    note = "if the result does not depend on it, leave it out with `skip(name)` or `skip(self)`",
    note = "otherwise derive `serde::Serialize` for it, or say what identifies it with `key = expr`"
)]
pub trait KeyPart {}

/// An argument on its way into a key.
pub struct Part<'a, T: ?Sized>(pub &'a T);

impl<'a, T: Serialize + ?Sized> Part<'a, T> {
    /// For an argument that must be in the key.
    #[inline]
    pub fn required(self) -> &'a T {
        self.0
    }

    /// For one written as `_`, which cannot change the result.
    #[inline]
    pub fn optional(self) -> &'a T {
        self.0
    }
}

/// One that is not `Serialize`.
pub struct NoPart<T: ?Sized>(PhantomData<fn() -> T>);

impl<T: ?Sized> Deref for Part<'_, T> {
    type Target = NoPart<T>;

    fn deref(&self) -> &NoPart<T> {
        &NoPart(PhantomData)
    }
}

impl<T: ?Sized> NoPart<T> {
    /// Never compiles.
    pub fn required(&self)
    where
        T: KeyPart,
    {
    }

    /// Leaves it out.
    pub fn optional(&self) {}
}

/// A name from an argument's pattern, on its way into an option.
pub struct Binding<'a, T>(Lent<'a, T>);

impl<'a, T> Binding<'a, T> {
    /// From a reference to what the name stands for.
    pub fn of(value: &'a T) -> Self {
        Self(Lent(value))
    }
}

impl<T: Clone> Binding<'_, T> {
    /// A clone.
    pub fn get(&self) -> T {
        self.0.0.clone()
    }
}

/// One that cannot be cloned.
pub struct Lent<'a, T>(&'a T);

impl<'a, T> Deref for Binding<'a, T> {
    type Target = Lent<'a, T>;

    fn deref(&self) -> &Lent<'a, T> {
        &self.0
    }
}

impl<'a, T> Lent<'a, T> {
    /// The reference.
    pub fn get(&self) -> &'a T {
        self.0
    }
}

/// A value that the built-in formats can store.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached, because it is not `Serialize + DeserializeOwned`",
    label = "this is stored in the backend",
    note = "derive `serde::Serialize` and `serde::Deserialize` for it; `Arc` needs serde's `rc` feature",
    note = "or add `local` to keep the value in this process, which needs no serde",
    note = "or implement `dogpile::Codec` for a type of your own, and name it with `codec = Type`"
)]
pub trait Storable: Sized {
    #[doc(hidden)]
    fn coder() -> Coder
    where
        Self: Cacheable;
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned> Storable for T {
    fn coder() -> Coder
    where
        Self: Cacheable,
    {
        Coder::serde::<T>(None)
    }
}

/// A way to encode a `T`.
pub trait Coding<T> {
    #[doc(hidden)]
    fn coder() -> Coder;
}

/// In the region's format, or else the other.
pub struct BySerde;

impl<T: Cacheable + Storable> Coding<T> for BySerde {
    fn coder() -> Coder {
        T::coder()
    }
}

/// Not at all, with `local`.
pub struct Unencoded;

impl<T> Coding<T> for Unencoded {
    fn coder() -> Coder {
        Coder::local::<T>()
    }
}

/// With `codec = C`.
pub struct ByCodec<C>(PhantomData<C>);

impl<C> ByCodec<C> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<T: Cacheable, C: Codec<T>> Coding<T> for ByCodec<C> {
    fn coder() -> Coder {
        C::coder()
    }
}
