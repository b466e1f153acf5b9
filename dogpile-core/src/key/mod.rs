//! Keys: the text names in the backend, and the binary ones in the local tier. And tokens.

mod arguments;
mod collections;
mod names;
mod parts;
mod sink;
mod slot;
mod spell;
mod text;
mod token;
mod walk;
mod words;

use std::fmt;
use std::sync::Arc;

pub use arguments::Arguments;
pub(crate) use collections::{as_byte_vector, copy_byte_vector, is_byte_vector};
pub(crate) use names::{Names, RegionPath, Tag};
pub use parts::{KeyParts, unescape};
pub(crate) use sink::{Bracket, Piece, Sink};
pub(crate) use spell::{can_spell, spell};
pub(crate) use text::{Alphabet, Text};
pub use token::{Token, new_stamp};

pub(crate) use walk::{WalkError, describe};
pub(crate) use words::Words;

/// The name of an entry or a stamp in a backend.
///
/// It has the form `prefix:{name}`, perhaps with an ending such as `:stamp`, and holds no other braces.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(Arc<str>);

/// Whether the key with this name holds a stamp.
pub fn is_stamp(name: &str) -> bool {
    name.ends_with("}:stamp")
}

impl Key {
    #[inline]
    fn concat<const N: usize>(parts: &[&str; N]) -> Self {
        let mut name = String::with_capacity(parts.iter().map(|part| part.len()).sum());
        parts.iter().for_each(|part| name.push_str(part));
        Self(name.into())
    }

    /// The whole name.
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Its hash slot in Redis Cluster, which is below 16,384. See
    /// [`Backend::shard`](crate::backend::Backend::shard).
    pub fn slot(&self) -> u16 {
        slot::of(self.as_str())
    }

    /// A key in the same slot that holds a stamp at most, and so is quick to read.
    pub(crate) fn stamp_in_same_slot(&self) -> Self {
        Self::concat(&[self.0.split_inclusive('}').next().unwrap_or_default(), ":stamp"])
    }

    /// The region's prefix, as it was given to [`Backend::subscribe`](crate::backend::Backend::subscribe).
    pub fn prefix(&self) -> &str {
        self.as_str()
            .split_once('{')
            .and_then(|(start, _)| start.strip_suffix(':'))
            .unwrap_or_default()
    }
}

impl std::borrow::Borrow<str> for Key {
    fn borrow(&self) -> &str {
        self.as_str()
    }
}

impl From<&str> for Key {
    fn from(name: &str) -> Self {
        Self(name.into())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}
