//! The bounds on arguments and values, as traits whose errors say how to meet them.

use serde::de::DeserializeOwned;
use serde::{Serialize, Serializer};

use super::Shape;
use crate::codec::{Codec, Coder};

/// An argument that can be part of a key.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key, because it is not `Serialize`",
    label = "this is in the key",
    note = "if the result does not depend on it, leave it out with `skip(name)` or `skip(self)`",
    note = "otherwise derive `serde::Serialize` for it, or say what identifies it with `key = expr`"
)]
pub trait KeyPart {
    #[doc(hidden)]
    fn describe<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error>;
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + ?Sized> KeyPart for T {
    #[inline(always)]
    fn describe<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.serialize(serializer)
    }
}

/// The return type is opaque, so that a missing `Serialize` is reported here and nowhere else.
#[inline(always)]
pub fn part<T: KeyPart + ?Sized>(argument: &T) -> impl Serialize {
    struct Part<'a, T: ?Sized>(&'a T);

    impl<T: KeyPart + ?Sized> Serialize for Part<'_, T> {
        #[inline(always)]
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            self.0.describe(serializer)
        }
    }

    Part(argument)
}

/// An argument written as `_`. It cannot change the result, so it is in the key only if it can be.
pub struct Unnamed<'a, T>(pub &'a T);

/// Picked by `(&Unnamed(&x)).key_part()` if `x` is `Serialize`.
pub trait UnnamedInKey<'a, T> {
    /// The argument.
    fn key_part(&self) -> &'a T;
}

impl<'a, T: Serialize> UnnamedInKey<'a, T> for Unnamed<'a, T> {
    fn key_part(&self) -> &'a T {
        self.0
    }
}

/// Picked otherwise.
pub trait UnnamedLeftOut {
    /// Nothing.
    fn key_part(&self) {}
}

impl<T> UnnamedLeftOut for &Unnamed<'_, T> {}

/// A value that the local tier can hold.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached, because it is not `Clone + Send + Sync`",
    label = "every caller gets a clone of this, on any thread",
    note = "derive `Clone` for it, or return it in an `Arc`"
)]
pub trait Cacheable: Clone + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + Sync + 'static> Cacheable for T {}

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

/// The coder for the region's format.
pub fn region_coder<R, T: Storable, E>(_: Shape<R, T, E>) -> Coder<T> {
    T::coder()
}

/// The coder for `codec = C`.
pub fn custom_coder<C: Codec<T>, R, T, E>(_: Shape<R, T, E>) -> Coder<T> {
    C::coder()
}
