//! Writing and reading the built-in formats.

use std::io;
use std::ops::Range;

use serde::Serialize;
use serde::de::value::I64Deserializer;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::bulk::{Reading, Writing};
use super::survey::LONG;
use super::{Encoding, Format, Undecodable, Unfit, parse_counter};
use crate::error::BoxError;

/// A way to write a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    /// With byte vectors as bytes.
    MessagePack,
    /// With byte vectors as lists, which is all that `flatten` and most enum taggings can read.
    PlainMessagePack,
    Json,
}

impl Dialect {
    /// Those to try, in order.
    pub(super) fn of(format: Format, or_the_other: bool) -> &'static [Self] {
        match (format, or_the_other) {
            (Format::MessagePack, true) => &[Self::MessagePack, Self::PlainMessagePack, Self::Json],
            (Format::MessagePack, false) => &[Self::MessagePack, Self::PlainMessagePack],
            (Format::Json, true) => &[Self::Json, Self::MessagePack, Self::PlainMessagePack],
            (Format::Json, false) => &[Self::Json],
        }
    }

    /// `None` for what serde does not write.
    pub(super) fn writing(encoding: Encoding) -> Option<Self> {
        [Self::MessagePack, Self::Json].into_iter().find(|dialect| dialect.encoding() == encoding)
    }

    pub(super) fn encoding(self) -> Encoding {
        match self {
            Self::MessagePack | Self::PlainMessagePack => Encoding::MessagePack,
            Self::Json => Encoding::Json,
        }
    }
}

/// Stops an oversized value before all of it has been encoded.
pub(super) struct Written {
    pub(super) bytes: Vec<u8>,
    /// Where its longest string or byte vector is.
    longest: Range<usize>,
    max_bytes: usize,
    is_too_large: bool,
}

impl Written {
    /// Reads it with a small change to its longest piece. `None` if that is as short as an id may be.
    pub(super) fn with_a_bit_flipped<R>(
        &mut self,
        read: impl FnOnce(&[u8]) -> Option<R>,
    ) -> Option<R> {
        let at = self.longest.clone().nth(LONG - 1)?;
        self.bytes[at] ^= 1;
        let result = read(&self.bytes);
        self.bytes[at] ^= 1;
        result
    }
}

impl io::Write for Written {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let place = self.bytes.len()..self.bytes.len() + bytes.len();
        if place.end > self.max_bytes {
            self.is_too_large = true;
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        if bytes.len() > self.longest.len() {
            self.longest = place;
        }
        self.bytes.write(bytes)
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write(bytes).map(drop)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The encoders would overflow the stack on a value that is too deep: survey it first.
pub(super) fn write<T: Serialize>(
    value: &T,
    dialect: Dialect,
    max_bytes: usize,
) -> Result<Written, Unfit> {
    let mut out =
        Written { bytes: Vec::with_capacity(256), longest: 0..0, max_bytes, is_too_large: false };
    let result: Result<(), BoxError> = match dialect {
        Dialect::Json => serde_json::to_writer(&mut out, value).map_err(Into::into),
        Dialect::MessagePack | Dialect::PlainMessagePack => {
            let value = Writing::new(value, dialect == Dialect::MessagePack);
            rmp_serde::encode::write_named(&mut out, &value).map_err(Into::into)
        }
    };
    match result {
        _ if out.is_too_large => Err(Unfit::TooLarge { max_bytes }),
        Ok(()) => Ok(out),
        Err(cause) => Err(Unfit::Unwritable(cause)),
    }
}

/// Check bytes from outside with [`is_well_formed`](super::markers::is_well_formed) first.
pub(super) fn read<T: DeserializeOwned>(encoding: Encoding, bytes: &[u8]) -> Result<T, BoxError> {
    match encoding {
        Encoding::MessagePack => {
            Ok(T::deserialize(Reading(&mut rmp_serde::Deserializer::from_read_ref(bytes)))?)
        }
        Encoding::Json => Ok(serde_json::from_slice(bytes)?),
        Encoding::Counter => {
            let count = parse_counter(bytes).ok_or("the counter is not a number")?;
            Ok(T::deserialize(I64Deserializer::<serde::de::value::Error>::new(count))?)
        }
        Encoding::Custom => Err("it was stored by a custom codec".into()),
    }
}

/// For bytes that [`read`] has refused.
pub(super) fn why_unreadable(encoding: Encoding, bytes: &[u8]) -> Undecodable {
    let is_damaged =
        encoding == Encoding::Json && serde_json::from_slice::<IgnoredAny>(bytes).is_err();
    if is_damaged { Undecodable::Damaged } else { Undecodable::OtherType }
}
