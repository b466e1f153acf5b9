//! Arguments as machine words on the stack: the local tier's key. Long ones turn into a hash.
//!
//! Equal words imply equal text, so a local hit is never for another entry.

use smallvec::SmallVec;

use super::RegionPath;
use super::sink::{Piece, Sink};

const CAPACITY: usize = 16;
/// The top byte of a piece's first word says what it is; the rest is its value or length.
pub(super) const PAYLOAD_BITS: u32 = 56;

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Bool = 1,
    F32,
    F64,
    Char,
    Str,
    Bytes,
    None,
    Some,
    Name,
    Variant,
    Open,
    Close,
    Digest,
    Wide,
    Natural,
    Negative,
}

#[derive(Default)]
pub(crate) struct Words {
    len: usize,
    words: [u64; CAPACITY],
    hasher: Option<Box<blake3::Hasher>>,
}

impl Words {
    #[inline]
    fn finish(&mut self) -> &[u64] {
        if self.hasher.is_some() {
            self.digest();
        }
        &self.words[..self.len]
    }

    /// Ends a local key. The tables serve every child region, so a child's path is part of it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn finish_in(&mut self, path: &RegionPath) -> &[u64] {
        if !path.as_str().is_empty() {
            self.put(Piece::Name(path.as_str()));
        }
        self.finish()
    }

    #[cold]
    fn digest(&mut self) {
        let digest = self.flush().finalize();
        self.hasher = None;
        self.head(Kind::Digest, 0);
        digest
            .as_bytes()
            .as_chunks()
            .0
            .iter()
            .for_each(|word| self.push(u64::from_le_bytes(*word)));
    }

    #[cold]
    fn flush(&mut self) -> &mut blake3::Hasher {
        let bytes = self.words.map(u64::to_le_bytes);
        let len = std::mem::take(&mut self.len);
        self.hasher.get_or_insert_default().update(bytes[..len].as_flattened())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn push(&mut self, word: u64) {
        if self.len >= CAPACITY {
            self.flush();
        }
        self.words[self.len % CAPACITY] = word;
        self.len += 1;
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn head(&mut self, kind: Kind, payload: u64) {
        self.push((kind as u64) << PAYLOAD_BITS | payload);
    }

    /// As in the text, a number's type does not count.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn integer(&mut self, kind: Kind, n: u128) {
        if n >> PAYLOAD_BITS == 0 {
            return self.head(kind, n as u64);
        }
        let high = (n >> 64) as u64;
        self.head(Kind::Wide, (kind as u64) << 1 | u64::from(high != 0));
        self.push(n as u64);
        if high != 0 {
            self.push(high);
        }
    }

    #[inline]
    fn bytes(&mut self, kind: Kind, bytes: &[u8]) {
        self.head(kind, bytes.len() as u64);
        if bytes.len() > 8 * CAPACITY {
            self.flush().update(bytes);
            return;
        }
        let (whole, rest) = bytes.as_chunks();
        whole.iter().for_each(|word| self.push(u64::from_le_bytes(*word)));
        if !rest.is_empty() {
            self.push(match bytes.last_chunk() {
                Some(last) => u64::from_le_bytes(*last),
                None => rest.iter().fold(0, |word, byte| word << 8 | u64::from(*byte)),
            });
        }
    }
}

impl Sink for Words {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put(&mut self, piece: Piece<'_>) {
        match piece {
            Piece::Bool(b) => self.head(Kind::Bool, b.into()),
            Piece::Unsigned(n, _) => self.integer(Kind::Natural, n),
            Piece::Signed(n, _) => {
                self.integer(if n < 0 { Kind::Negative } else { Kind::Natural }, n.unsigned_abs())
            }
            Piece::F32(x) => self.head(Kind::F32, x.to_bits().into()),
            Piece::F64(x) => {
                self.head(Kind::F64, 0);
                self.push(x.to_bits());
            }
            Piece::Char(c) => self.head(Kind::Char, c.into()),
            Piece::Str(text) => self.bytes(Kind::Str, text.as_bytes()),
            Piece::Bytes(bytes) => self.bytes(Kind::Bytes, bytes),
            Piece::None => self.head(Kind::None, 0),
            Piece::Some => self.head(Kind::Some, 0),
            Piece::Name(name) | Piece::Newtype(name) | Piece::Field(name) => {
                self.bytes(Kind::Name, name.as_bytes())
            }
            Piece::Variant(name) => self.bytes(Kind::Variant, name.as_bytes()),
            Piece::Open(bracket) => self.head(Kind::Open, bracket as u64),
            Piece::Close(_) => self.head(Kind::Close, 0),
            // Every piece carries its own length.
            Piece::Comma | Piece::Equals | Piece::Omitted(_) => {}
        }
    }

    type Part = SmallVec<[u64; 5]>;

    fn into_part(mut self) -> Self::Part {
        SmallVec::from_slice(self.finish())
    }

    fn put_part(&mut self, part: &Self::Part) {
        part.iter().for_each(|word| self.push(*word));
    }
}
