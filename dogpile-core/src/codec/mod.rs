//! Values to bytes and back, with the checks that they come back the same.
//!
//! [`Coder`] decides. The other files are what it measures with.

mod bulk;
mod coder;
mod comparers;
mod debug;
mod digest;
mod document;
mod encoding;
mod formats;
mod markers;
mod survey;
mod unfit;

pub(crate) use coder::{Coder, Decoded, Packed};
pub use encoding::Encoding;
pub(crate) use encoding::{COUNTER_LEN, Encoded, Limits, Shape, counter_bytes, parse_counter};
use serde::Serialize;
use serde::de::DeserializeOwned;
pub(crate) use unfit::{Undecodable, Unfit};

pub(crate) use comparers::EqFn;
pub(crate) use debug::DebugFn;

use crate::erased::{AnyValue, Cacheable};
use crate::error::BoxError;

/// How a region encodes values. A value that it cannot carry is tried in the other. An entry
/// records its format, so either one reads both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// MessagePack, with field names.
    #[default]
    MessagePack,
    /// JSON.
    Json,
}

/// Turns values into bytes and back, for the attribute's `codec` option. Needs no serde.
///
/// Dogpile shares a value only if its bytes decode, and the result is the same by `PartialEq` and
/// `Debug` where the type has them. Raise the function's `version` when the bytes change their meaning.
pub trait Codec<T> {
    /// Encodes `value`. On an error the value is kept in this process only.
    fn encode(value: &T) -> Result<Vec<u8>, BoxError>;

    /// Decodes what `encode` made. On an error this process loads a value of its own.
    fn decode(bytes: &[u8]) -> Result<T, BoxError>;

    #[doc(hidden)]
    fn coder() -> Coder
    where
        T: Cacheable,
    {
        Coder::custom::<T>(
            |value| Self::encode(value.get()),
            |bytes| Self::decode(bytes).map(AnyValue::new),
        )
    }
}

/// The MessagePack codec, for `codec = MessagePack` in a region whose format is JSON.
#[derive(Clone, Copy, Debug)]
pub struct MessagePack;

/// The JSON codec, for `codec = Json`.
#[derive(Clone, Copy, Debug)]
pub struct Json;

impl<T: Serialize + DeserializeOwned> Codec<T> for MessagePack {
    fn encode(value: &T) -> Result<Vec<u8>, BoxError> {
        Ok(rmp_serde::to_vec_named(value)?)
    }

    fn decode(bytes: &[u8]) -> Result<T, BoxError> {
        Ok(rmp_serde::from_slice(bytes)?)
    }

    fn coder() -> Coder
    where
        T: Cacheable,
    {
        Coder::serde::<T>(Some(Format::MessagePack))
    }
}

impl<T: Serialize + DeserializeOwned> Codec<T> for Json {
    fn encode(value: &T) -> Result<Vec<u8>, BoxError> {
        Ok(serde_json::to_vec(value)?)
    }

    fn decode(bytes: &[u8]) -> Result<T, BoxError> {
        Ok(serde_json::from_slice(bytes)?)
    }

    fn coder() -> Coder
    where
        T: Cacheable,
    {
        Coder::serde::<T>(Some(Format::Json))
    }
}
