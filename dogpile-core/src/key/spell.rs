//! From words back to text, for arguments that are all integers, booleans and short strings.
//!
//! A copy with such a key need not keep the text for a listing.

use super::sink::{Piece, Sink};
use super::text::Text;
use super::words::{Kind, PAYLOAD_BITS};

enum Argument<'a> {
    Scalar(Piece<'static>),
    /// Its length, and its bytes as words.
    Str(usize, &'a [u64]),
}

fn integer(kind: u64, n: u64) -> Piece<'static> {
    if kind == Kind::Negative as u64 {
        Piece::Signed(-i128::from(n), 8)
    } else {
        Piece::Unsigned(n.into(), 8)
    }
}

/// Takes the first argument off the words.
#[inline]
fn next<'a>(words: &mut &'a [u64]) -> Option<Argument<'a>> {
    let head = *words.split_off_first()?;
    let (kind, payload) = (head >> PAYLOAD_BITS, head & ((1 << PAYLOAD_BITS) - 1));
    let is = |other: Kind| kind == other as u64;
    Some(if is(Kind::Natural) || is(Kind::Negative) {
        Argument::Scalar(integer(kind, payload))
    } else if is(Kind::Wide) && payload & 1 == 0 {
        Argument::Scalar(integer(payload >> 1, *words.split_off_first()?))
    } else if is(Kind::Bool) {
        Argument::Scalar(Piece::Bool(payload == 1))
    } else if is(Kind::Str) {
        Argument::Str(payload as usize, words.split_off(..payload.div_ceil(8) as usize)?)
    } else {
        return None;
    })
}

/// The last word of a string overlaps the one before it. In a short one, it is a number.
fn bytes(len: usize, words: &[u64]) -> Vec<u8> {
    let mut bytes = Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    if len < 8 {
        bytes.truncate(len);
        bytes.reverse();
    } else {
        bytes.drain(len / 8 * 8..len / 8 * 8 + bytes.len() - len);
    }
    bytes
}

pub(crate) fn can_spell(mut words: &[u64]) -> bool {
    while !words.is_empty() {
        if next(&mut words).is_none() {
            return false;
        }
    }
    true
}

pub(crate) fn spell(mut words: &[u64]) -> Option<String> {
    let mut text = Text::default();
    while !words.is_empty() {
        match next(&mut words)? {
            Argument::Scalar(piece) => text.put(piece),
            Argument::Str(len, words) => {
                text.put(Piece::Str(str::from_utf8(&bytes(len, words)).ok()?))
            }
        }
        if !words.is_empty() {
            text.put(Piece::Comma);
        }
    }
    Some(text.into_part())
}
