//! Values to bytes and back, with the check that they come back the same.

use std::fmt::Display;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::de::value::I64Deserializer;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::error::{BoxError, Error, ErrorKind};
use crate::key::fingerprint;

/// A value that the local tier can hold.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached, because it is not `Clone + Send + Sync`",
    label = "every caller gets a clone of this, on any thread",
    note = "derive `Clone` for it, or return it in an `Arc`"
)]
pub trait Cacheable: Clone + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + Sync + 'static> Cacheable for T {}

/// How a region encodes values. An entry records its format, so either one reads both.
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
/// Dogpile stores a value only if its bytes decode. That they decode to the *same* value is up to
/// the codec. Raise the function's `version` when the bytes change their meaning.
pub trait Codec<T> {
    /// Encodes `value`. On an error the value is returned but not stored.
    fn encode(value: &T) -> Result<Vec<u8>, BoxError>;

    /// Decodes what `encode` made. On an error the entry counts as missing.
    fn decode(bytes: &[u8]) -> Result<T, BoxError>;

    #[doc(hidden)]
    fn coder() -> Coder<T> {
        Coder {
            encode: |value, _, limits| {
                let bytes = Self::encode(value)?;
                limits.check_size(bytes.len())?;
                Self::decode(&bytes).map_err(unreadable)?;
                Ok(Encoded { encoding: Encoding::Custom, bytes })
            },
            decode: |encoding, bytes, _| match encoding {
                Encoding::Custom => Self::decode(bytes),
                _ => Err("it was stored by another codec".into()),
            },
        }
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

    fn coder() -> Coder<T> {
        Coder { encode: |value, _, limits| encode(value, Format::MessagePack, limits), decode }
    }
}

impl<T: Serialize + DeserializeOwned> Codec<T> for Json {
    fn encode(value: &T) -> Result<Vec<u8>, BoxError> {
        Ok(serde_json::to_vec(value)?)
    }

    fn decode(bytes: &[u8]) -> Result<T, BoxError> {
        Ok(serde_json::from_slice(bytes)?)
    }

    fn coder() -> Coder<T> {
        Coder { encode: |value, _, limits| encode(value, Format::Json, limits), decode }
    }
}

/// The byte in an entry that says how its value is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    MessagePack = 1,
    Json = 2,
    Custom = 3,
    Counter = 4,
}

impl Encoding {
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        [Self::MessagePack, Self::Json, Self::Custom, Self::Counter]
            .into_iter()
            .find(|encoding| *encoding as u8 == byte)
    }
}

/// A counter's value is decimal text of this width, so that a backend can change it in place.
pub(crate) const COUNTER_LEN: usize = 20;

pub(crate) fn counter_bytes(count: i64) -> Vec<u8> {
    format!("{count:>COUNTER_LEN$}").into_bytes()
}

pub(crate) fn parse_counter(digits: &[u8]) -> Option<i64> {
    std::str::from_utf8(digits).ok()?.trim_start().parse().ok()
}

pub(crate) struct Encoded {
    pub(crate) encoding: Encoding,
    pub(crate) bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) max_bytes: usize,
    pub(crate) max_depth: u16,
}

impl Limits {
    fn check_size(self, len: usize) -> io::Result<()> {
        let max = self.max_bytes;
        if len > max {
            return Err(io::Error::other(format!("it is over `max_value_bytes` ({max})")));
        }
        Ok(())
    }
}

/// A codec as plain functions, so that the flow is not compiled once per codec.
pub struct Coder<T> {
    encode: fn(&T, Format, Limits) -> Result<Encoded, BoxError>,
    decode: fn(Encoding, &[u8], Limits) -> Result<T, BoxError>,
}

impl<T> Coder<T> {
    /// Encodes in the region's format.
    pub(crate) fn serde() -> Self
    where
        T: Serialize + DeserializeOwned,
    {
        Self { encode, decode }
    }

    pub(crate) fn encode(
        &self,
        value: &T,
        format: Format,
        limits: Limits,
    ) -> Result<Encoded, Error> {
        contain("the value cannot be stored", || (self.encode)(value, format, limits))
    }

    pub(crate) fn decode(
        &self,
        encoding: Encoding,
        bytes: &[u8],
        limits: Limits,
    ) -> Result<T, Error> {
        contain("the entry cannot be decoded", || (self.decode)(encoding, bytes, limits))
    }
}

/// A codec that panics on odd bytes must not take the call down with it.
fn contain<T>(context: &str, run: impl FnOnce() -> Result<T, BoxError>) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(run))
        .unwrap_or_else(|_| Err("the codec panicked".into()))
        .map_err(|cause| Error::new(ErrorKind::Codec, format_args!("{context}: {cause}")))
}

fn unreadable(cause: impl Display) -> BoxError {
    format!("it could not be read back: {cause}").into()
}

fn encode<T>(value: &T, format: Format, limits: Limits) -> Result<Encoded, BoxError>
where
    T: Serialize + DeserializeOwned,
{
    // First, because it stops at `max_depth`, where the encoders would overflow the stack.
    let before = fingerprint(value, limits.max_depth)?;
    let mut out = Bounded { bytes: Vec::new(), limits, wanted: 0 };
    let (encoding, written): (_, Result<(), BoxError>) = match format {
        Format::MessagePack => (
            Encoding::MessagePack,
            rmp_serde::encode::write_named(&mut out, value).map_err(Into::into),
        ),
        Format::Json => {
            (Encoding::Json, serde_json::to_writer(&mut out, value).map_err(Into::into))
        }
    };
    limits.check_size(out.wanted)?;
    written?;
    let back: T = decode(encoding, &out.bytes, limits).map_err(unreadable)?;
    if fingerprint(&back, limits.max_depth)? != before {
        return Err(
            format!("it would come back changed from {format:?}, as `Some(None)` does").into()
        );
    }
    Ok(Encoded { encoding, bytes: out.bytes })
}

fn decode<T: Serialize + DeserializeOwned>(
    encoding: Encoding,
    bytes: &[u8],
    limits: Limits,
) -> Result<T, BoxError> {
    match encoding {
        Encoding::MessagePack => {
            check_message_pack(bytes, limits)?;
            MessagePack::decode(bytes)
        }
        Encoding::Json => Json::decode(bytes),
        Encoding::Counter => {
            let count = parse_counter(bytes).ok_or("the counter is not a number")?;
            Ok(T::deserialize(I64Deserializer::<serde::de::value::Error>::new(count))?)
        }
        Encoding::Custom => Err("it was stored by a custom codec".into()),
    }
}

/// rmp-serde ignores trailing bytes, and does not count enums towards its depth limit.
fn check_message_pack(mut bytes: &[u8], limits: Limits) -> Result<(), BoxError> {
    let mut reader = rmp_serde::Deserializer::new(&mut bytes);
    reader.set_max_depth(usize::from(limits.max_depth) + 1);
    IgnoredAny::deserialize(&mut reader)?;
    if bytes.is_empty() { Ok(()) } else { Err("it has trailing bytes".into()) }
}

/// Stops an oversized value before all of it has been encoded.
struct Bounded {
    bytes: Vec<u8>,
    limits: Limits,
    wanted: usize,
}

impl io::Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.wanted += bytes.len();
        self.limits.check_size(self.wanted)?;
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
