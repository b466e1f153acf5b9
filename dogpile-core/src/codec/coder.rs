//! Whether a value can be shared, and whether an entry holds what this release would have stored.

use std::any::{TypeId, type_name};
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::comparers::{Comparers, EqFn};
use super::debug::DebugFn;
use super::digest::mix;
use super::formats::{self, Dialect, Written};
use super::markers::is_well_formed;
use super::survey::{self, Survey};
use super::{Encoded, Encoding, Format, Limits, Shape, Undecodable, Unfit, bulk, document};
use crate::erased::{AnyValue, Cacheable};
use crate::error::BoxError;
use crate::key::WalkError;

/// From this much bulk on, printing a value costs far more than all else that is done with it.
const BULKY: usize = 4096;

/// A type's codec and comparisons.
pub struct Coder {
    codec: Codec,
    comparers: Comparers,
    is_lossy: bool,
    pub(crate) type_name: &'static str,
}

enum Codec {
    Serde(Serde),
    Custom(Custom),
    /// The `local` option. Only the size of the value itself is known, and not of what it owns.
    None {
        size: usize,
    },
}

struct Serde {
    /// In place of the region's format, and of the other one.
    only: Option<Format>,
    /// A `String` or a `Vec<u8>`, which every format gives back as it was, and which has no fields.
    is_text_or_bytes: bool,
    survey: fn(&AnyValue, u16) -> Result<Survey, WalkError>,
    weigh: fn(&AnyValue, u16) -> usize,
    write: fn(&AnyValue, Dialect, usize) -> Result<Written, Unfit>,
    read: fn(Encoding, &[u8]) -> Result<AnyValue, BoxError>,
}

struct Custom {
    encode: fn(&AnyValue) -> Result<Vec<u8>, BoxError>,
    decode: fn(&[u8]) -> Result<AnyValue, BoxError>,
}

/// What becomes of a value that is to be cached.
pub(crate) enum Packed {
    Shared(Encoded),
    /// It stays in this process.
    Private {
        weight: usize,
        why: Option<Unfit>,
    },
}

impl Packed {
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Shared(encoded) => encoded.bytes.len(),
            Self::Private { weight, .. } => *weight,
        }
    }
}

pub(crate) struct Decoded {
    pub(crate) value: AnyValue,
    /// False if serde made it fit, with a default, an alias or a conversion.
    pub(crate) is_exact: bool,
}

/// A value that came back the same.
struct RoundTrip {
    encoded: Encoded,
    back: AnyValue,
}

impl Coder {
    /// In the `only` format, or without one in the region's and else the other.
    pub(crate) fn serde<T: Cacheable + Serialize + DeserializeOwned>(only: Option<Format>) -> Self {
        Self::new::<T>(Codec::Serde(Serde {
            only,
            is_text_or_bytes: [TypeId::of::<String>(), TypeId::of::<Vec<u8>>()]
                .contains(&TypeId::of::<T>()),
            survey: |value, max_depth| survey::survey::<T>(value.get(), max_depth),
            weigh: |value, max_depth| survey::weigh::<T>(value.get(), max_depth),
            write: |value, dialect, max_bytes| formats::write::<T>(value.get(), dialect, max_bytes),
            read: |encoding, bytes| formats::read::<T>(encoding, bytes).map(AnyValue::new),
        }))
    }

    pub(super) fn custom<T>(
        encode: fn(&AnyValue) -> Result<Vec<u8>, BoxError>,
        decode: fn(&[u8]) -> Result<AnyValue, BoxError>,
    ) -> Self {
        Self::new::<T>(Codec::Custom(Custom { encode, decode }))
    }

    pub(crate) fn local<T>() -> Self {
        Self::new::<T>(Codec::None { size: size_of::<T>() })
    }

    fn new<T>(codec: Codec) -> Self {
        Self { codec, comparers: Comparers::NONE, is_lossy: false, type_name: type_name::<T>() }
    }

    /// Holds values to `PartialEq` and `Debug` as well, where the type has them.
    pub(crate) fn compared_by(self, equals: Option<EqFn>, debug: Option<DebugFn>) -> Self {
        match self.codec {
            Codec::Serde(Serde { is_text_or_bytes: true, .. }) => self,
            _ => Self { comparers: Comparers { equals, debug }, ..self },
        }
    }

    /// The `lossy` option.
    pub(crate) fn lossy(self) -> Self {
        Self { comparers: Comparers::NONE, is_lossy: true, ..self }
    }

    /// Encodes the value, if it comes back the same.
    pub(crate) fn encode(
        &self,
        value: &AnyValue,
        format: Format,
        limits: Limits,
    ) -> Result<Encoded, Unfit> {
        Ok(self.round_trip(value, format, limits)?.encoded)
    }

    /// Encodes it if it can be shared and `may_share`. A lossy value is replaced by what comes back.
    /// Fails only for its size.
    pub(crate) fn pack(
        &self,
        value: &mut AnyValue,
        may_share: bool,
        format: Format,
        limits: Limits,
    ) -> Result<Packed, Unfit> {
        let tried = (may_share || self.is_lossy).then(|| self.round_trip(value, format, limits));
        let why = match tried.transpose() {
            Ok(Some(RoundTrip { encoded, back })) => {
                if self.is_lossy {
                    *value = back;
                }
                if may_share {
                    return Ok(Packed::Shared(encoded));
                }
                None
            }
            Err(why @ Unfit::TooLarge { .. }) => return Err(why),
            other => other.err().filter(|_| may_share),
        };
        let weight = contain(|| match &self.codec {
            Codec::Serde(serde) => (serde.weigh)(value, limits.max_depth),
            Codec::Custom(custom) => (custom.encode)(value).map_or(0, |bytes| bytes.len()),
            Codec::None { size } => *size,
        });
        Ok(Packed::Private { weight: limits.admit(weight.unwrap_or(0))?, why })
    }

    fn round_trip(
        &self,
        value: &AnyValue,
        format: Format,
        limits: Limits,
    ) -> Result<RoundTrip, Unfit> {
        let attempt = || match &self.codec {
            Codec::Serde(serde) => {
                let dialects = Dialect::of(serde.only.unwrap_or(format), serde.only.is_none());
                self.by_any(serde, value, dialects, limits).or_else(|why| match why {
                    Unfit::ChangedForSerde | Unfit::Unreadable(_) if self.is_lossy => {
                        let reread = |it: &_| Some(serde.reread(value, *it, limits).ok()?.1);
                        let rest = dialects.iter().find_map(reread).ok_or(why)?;
                        self.by_any(serde, &rest, dialects, limits)
                    }
                    _ => Err(why),
                })
            }
            Codec::Custom(custom) => self.by_custom(custom, value, limits),
            Codec::None { .. } => Err(Unfit::Unwritable("it is `local`".into())),
        };
        contain(attempt).unwrap_or(Err(Unfit::Panicked))
    }

    fn by_custom(
        &self,
        codec: &Custom,
        value: &AnyValue,
        limits: Limits,
    ) -> Result<RoundTrip, Unfit> {
        let bytes = (codec.encode)(value).map_err(Unfit::Unwritable)?;
        let is_bulky = limits.admit(bytes.len())? >= BULKY;
        let back = (codec.decode)(&bytes).map_err(Unfit::Unreadable)?;
        self.comparers.compare(value, &back, true, limits, |_| is_bulky)?;
        Ok(RoundTrip { encoded: Encoded::new(Encoding::Custom, bytes), back })
    }

    /// In the first dialect that carries it. The first of all decides whether it is too large.
    fn by_any(
        &self,
        serde: &Serde,
        value: &AnyValue,
        dialects: &[Dialect],
        limits: Limits,
    ) -> Result<RoundTrip, Unfit> {
        let before = (serde.survey)(value, limits.max_depth)?;
        let mut results = dialects
            .iter()
            .filter(|dialect| **dialect != Dialect::PlainMessagePack || before.bulk > 0)
            .map(|dialect| self.by_one(serde, value, before, *dialect, limits));
        results.next().unwrap_or(Err(Unfit::ChangedForSerde)).or_else(|why| match why {
            Unfit::TooLarge { .. } => Err(why),
            _ => results.find_map(Result::ok).ok_or(why),
        })
    }

    fn by_one(
        &self,
        serde: &Serde,
        value: &AnyValue,
        before: Survey,
        dialect: Dialect,
        limits: Limits,
    ) -> Result<RoundTrip, Unfit> {
        let encoding = dialect.encoding();
        if serde.is_text_or_bytes {
            let bytes = (serde.write)(value, dialect, limits.max_bytes)?.bytes;
            let shape = Some(self.shape(before, || 0));
            return Ok(RoundTrip {
                encoded: Encoded { encoding, bytes, shape },
                back: value.clone(),
            });
        }
        let (mut written, back) = serde.reread(value, dialect, limits)?;
        let after = (serde.survey)(&back, limits.max_depth)?;
        if after.in_any_order != before.in_any_order {
            return Err(Unfit::ChangedForSerde);
        }
        // A `PartialEq` that notices one bit of the bulk does not go by an id alone.
        let is_thorough = |equals: EqFn| {
            let altered = |bytes: &[u8]| (serde.read)(encoding, bytes).ok();
            before.bulk >= BULKY
                && written.with_a_bit_flipped(altered).is_some_and(|it| !equals(value, &it))
        };
        let testimony =
            self.comparers.compare(value, &back, before.has_nan, limits, is_thorough)?;
        if after.exact != before.exact && !(testimony.says_same || self.is_lossy) {
            return Err(Unfit::ChangedForSerde);
        }
        let shape = Some(self.shape(after, || testimony.fields));
        Ok(RoundTrip { encoded: Encoded { encoding, bytes: written.bytes, shape }, back })
    }

    fn shape(&self, survey: Survey, debug_fields: impl FnOnce() -> u64) -> Shape {
        let fields = if survey.bulk < BULKY { debug_fields() } else { 0 };
        Shape(mix(mix(survey.shape, fields), self.is_lossy.into()))
    }

    /// `has_shape` is there if the entry records one.
    pub(crate) fn decode(
        &self,
        (encoding, bytes): (Encoding, &[u8]),
        has_shape: Option<impl FnOnce(Shape) -> bool>,
        limits: Limits,
    ) -> Result<Decoded, Undecodable> {
        if encoding == Encoding::MessagePack && !is_well_formed(bytes, limits) {
            return Err(Undecodable::Damaged);
        }
        let value = contain(|| match &self.codec {
            Codec::Serde(serde) => (serde.read)(encoding, bytes).ok().or_else(|| {
                let lists =
                    (encoding == Encoding::MessagePack).then(|| bulk::as_lists(bytes))??;
                (serde.read)(encoding, &lists).ok()
            }),
            Codec::Custom(custom) if encoding == Encoding::Custom => (custom.decode)(bytes).ok(),
            Codec::Custom(_) | Codec::None { .. } => None,
        });
        let value = value.flatten().ok_or_else(|| formats::why_unreadable(encoding, bytes))?;
        let is_exact = || {
            let (Codec::Serde(serde), Some(dialect)) = (&self.codec, Dialect::writing(encoding))
            else {
                return true;
            };
            let fields = || self.comparers.fields(&value, limits);
            let shape = || Some(self.shape((serde.survey)(&value, limits.max_depth).ok()?, fields));
            has_shape.is_none_or(|has_shape| shape().is_some_and(has_shape))
                && (serde.write)(&value, dialect, usize::MAX)
                    .is_ok_and(|again| document::are_alike(encoding, bytes, &again.bytes))
        };
        Ok(Decoded { is_exact: contain(is_exact) == Some(true), value })
    }
}

impl Serde {
    fn reread(
        &self,
        value: &AnyValue,
        dialect: Dialect,
        limits: Limits,
    ) -> Result<(Written, AnyValue), Unfit> {
        let (written, encoding) =
            ((self.write)(value, dialect, limits.max_bytes)?, dialect.encoding());
        if encoding == Encoding::MessagePack && !is_well_formed(&written.bytes, limits) {
            return Err(Unfit::Unreadable("it is malformed, or nested too deep".into()));
        }
        let back = (self.read)(encoding, &written.bytes).map_err(Unfit::Unreadable)?;
        Ok((written, back))
    }
}

/// A codec that panics on odd bytes must not take the call down with it.
fn contain<R>(run: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(run)).ok()
}

#[cfg(test)]
mod tests {
    use std::fmt::Debug;

    use super::*;

    fn is_stored_as_after_a_round_trip<T: Cacheable + Debug + Serialize + DeserializeOwned>(
        value: T,
    ) {
        let (value, limits) = (AnyValue::new(value), Limits { max_bytes: 1 << 20, max_depth: 8 });
        for format in [Format::MessagePack, Format::Json] {
            let [quick, thorough] = [true, false].map(|stays_plain| {
                let mut coder = Coder::serde::<T>(None);
                let Codec::Serde(serde) = &mut coder.codec else { unreachable!() };
                assert!(std::mem::replace(&mut serde.is_text_or_bytes, stays_plain));
                let coder = coder.compared_by(None, Some(|value, f| T::fmt(value.get(), f)));
                let encoded = coder.encode(&value, format, limits).ok().unwrap();
                (encoded.encoding, encoded.bytes, encoded.shape)
            });
            assert_eq!(quick, thorough);
        }
    }

    #[test]
    fn text_and_bytes_need_no_round_trip() {
        for repeats in [0, 1, 5, 1000] {
            let text = "a: {\"b\": 'é\\".repeat(repeats);
            is_stored_as_after_a_round_trip(text.clone().into_bytes());
            is_stored_as_after_a_round_trip(text);
        }
    }
}
