//! An encoded value, as an entry holds it.

use super::Unfit;

/// How an entry's value is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    // The numbers are stored.
    /// By [`MessagePack`](crate::MessagePack).
    MessagePack = 1,
    /// By [`Json`](crate::Json).
    Json = 2,
    /// By a [`Codec`](crate::Codec) of your own.
    Custom = 3,
    /// As the decimal text that [`Region::incr`](crate::Region::incr) adds to.
    Counter = 4,
}

impl Encoding {
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        [Self::MessagePack, Self::Json, Self::Custom, Self::Counter]
            .into_iter()
            .find(|encoding| *encoding as u8 == byte)
    }

    /// Whether these bytes stand for a value that is kept in each process.
    pub(crate) fn is_valueless(self, bytes: &[u8]) -> bool {
        self == Encoded::NO_VALUE.encoding && bytes.is_empty()
    }
}

/// A digest of a value's field names and types. It is stored, so it must be the same in every build.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape(pub(crate) u64);

pub(crate) struct Encoded {
    pub(crate) encoding: Encoding,
    pub(crate) bytes: Vec<u8>,
    /// If it is known, and readers are to be held to it.
    pub(crate) shape: Option<Shape>,
}

impl Encoded {
    /// No MessagePack is empty, so no release can take this for a value.
    pub(crate) const NO_VALUE: Self = Self::new(Encoding::MessagePack, Vec::new());

    pub(crate) const fn new(encoding: Encoding, bytes: Vec<u8>) -> Self {
        Self { encoding, bytes, shape: None }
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

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) max_bytes: usize,
    pub(crate) max_depth: u16,
}

impl Limits {
    pub(super) fn admit(self, len: usize) -> Result<usize, Unfit> {
        let max_bytes = self.max_bytes;
        if len <= max_bytes { Ok(len) } else { Err(Unfit::TooLarge { max_bytes }) }
    }
}
