//! What serde says of a value: digests to compare it by, and its size.

use serde::Serialize;

use super::digest::{self, Order, Tree, mix};
use crate::key::{Bracket, Piece, Sink, WalkError, describe};

/// Longer than an id or a name.
pub(super) const LONG: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Survey {
    /// Equal for values that describe themselves alike. Maps and hash sets have no order.
    pub(super) exact: u64,
    /// The same, but lists have no order either.
    pub(super) in_any_order: u64,
    /// Of field names and types alone, omitted fields included.
    pub(super) shape: u64,
    /// How much of it is raw bytes or long strings.
    pub(super) bulk: usize,
    pub(super) has_nan: bool,
}

pub(super) fn survey<T: Serialize>(value: &T, max_depth: u16) -> Result<Survey, WalkError> {
    let mut surveyor = Surveyor::default();
    describe(value, &mut surveyor, max_depth)?;
    Ok(surveyor.into_part())
}

#[derive(Default)]
struct Surveyor {
    survey: Survey,
    in_any_order: Tree,
}

impl Surveyor {
    /// The kinds go into stored shapes, and must keep their numbers.
    #[inline]
    fn leaf(&mut self, kind: u64, content: u64) {
        let word = mix(kind, content);
        self.survey.exact = mix(self.survey.exact, word);
        self.in_any_order.put(word);
        self.note_shape(kind);
    }

    #[inline]
    fn note_shape(&mut self, word: u64) {
        self.survey.shape = self.survey.shape.wrapping_add(mix(0, word));
    }

    #[inline]
    fn integer(&mut self, kind: u64, n: u128) {
        self.leaf(kind, mix(n as u64, (n >> 64) as u64));
    }

    /// One NaN is as good as another.
    fn float(&mut self, kind: u64, x: f64) {
        self.survey.has_nan |= x.is_nan();
        self.leaf(kind, if x.is_nan() { u64::MAX } else { x.to_bits() });
    }
}

impl Sink for Surveyor {
    const TAKES_BYTE_VECTORS: bool = true;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put(&mut self, piece: Piece<'_>) {
        match piece {
            Piece::Bool(b) => self.leaf(1, b.into()),
            Piece::F32(x) => self.float(2, x.into()),
            Piece::F64(x) => self.float(3, x),
            Piece::Char(c) => self.leaf(4, c.into()),
            Piece::Str(text) => {
                self.survey.bulk += if text.len() >= LONG { text.len() } else { 0 };
                self.leaf(5, digest::of_bytes(text.as_bytes()));
            }
            Piece::Bytes(bytes) => {
                self.survey.bulk += bytes.len();
                self.leaf(6, digest::of_bytes(bytes));
            }
            Piece::None => self.leaf(7, 0),
            Piece::Some => self.leaf(8, 0),
            Piece::Name(name) => self.leaf(9, digest::of_bytes(name.as_bytes())),
            Piece::Variant(name) => self.leaf(10, digest::of_bytes(name.as_bytes())),
            Piece::Field(name) => self.leaf(11, digest::of_bytes(name.as_bytes())),
            // Its name is all that tells `Cents` from `Dollars`.
            Piece::Newtype(name) => self.leaf(digest::of_name(name.as_bytes()), 0),
            // The names of the others are in the encoded value.
            Piece::Omitted(name) => self.note_shape(digest::of_name(name.as_bytes())),
            Piece::Unsigned(n, width) => self.integer(32 + u64::from(width), n),
            Piece::Signed(n, width) => self.integer(64 + u64::from(width), n as u128),
            Piece::Open(bracket) => {
                let (kind, order) = match bracket {
                    Bracket::Round => (12, Order::Counts),
                    Bracket::OrderedMap => (13, Order::Counts),
                    Bracket::List => (14, Order::Any),
                    Bracket::Set => (15, Order::Any),
                    Bracket::Map => (16, Order::Any),
                };
                self.leaf(kind, 0);
                self.in_any_order.open(order);
            }
            Piece::Close(_) => {
                self.survey.exact = mix(self.survey.exact, 0);
                self.in_any_order.close();
            }
            Piece::Comma => self.in_any_order.end_member(),
            Piece::Equals => {}
        }
    }

    type Part = Survey;

    fn into_part(self) -> Survey {
        Survey { in_any_order: self.in_any_order.finish(), ..self.survey }
    }

    fn put_part(&mut self, part: &Survey) {
        let Survey { exact, shape, bulk, has_nan, .. } = &mut self.survey;
        (*exact, *shape) = (mix(*exact, part.exact), shape.wrapping_add(part.shape));
        *bulk += part.bulk;
        *has_nan |= part.has_nan;
        self.in_any_order.put(part.in_any_order);
    }
}

/// A little under its size in MessagePack, without encoding it. It counts as far as it gets.
pub(super) fn weigh<T: Serialize>(value: &T, max_depth: u16) -> usize {
    let mut scales = SizeCounter::default();
    let _ = describe(value, &mut scales, max_depth);
    scales.0
}

#[derive(Default)]
struct SizeCounter(usize);

impl Sink for SizeCounter {
    const TAKES_BYTE_VECTORS: bool = true;
    const NEEDS_ORDER: bool = false;
    const IS_HUMAN_READABLE: bool = false;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put(&mut self, piece: Piece<'_>) {
        let integer = |n: u128| 1 + n.checked_ilog2().unwrap_or(0) as usize / 8;
        self.0 += match piece {
            Piece::Str(text) | Piece::Field(text) | Piece::Variant(text) => 1 + text.len(),
            Piece::Bytes(bytes) => 1 + bytes.len(),
            Piece::Unsigned(n, _) => integer(n),
            Piece::Signed(n, _) => integer(n.unsigned_abs()),
            Piece::F32(_) => 5,
            Piece::F64(_) => 9,
            // A newtype takes no room, and cannot be told from a tuple here.
            Piece::Open(Bracket::Round) => 0,
            Piece::Bool(_) | Piece::Char(_) | Piece::None | Piece::Open(_) => 1,
            Piece::Some | Piece::Name(_) | Piece::Newtype(_) | Piece::Omitted(_) => 0,
            Piece::Close(_) | Piece::Comma | Piece::Equals => 0,
        };
    }

    type Part = usize;

    fn into_part(self) -> usize {
        self.0
    }

    fn put_part(&mut self, part: &usize) {
        self.0 += part;
    }
}
