//! Keys: the text names in the backend, and the binary ones in the local tier.

mod names;
mod text;
mod walk;
mod words;

use std::fmt;
use std::sync::Arc;

pub(crate) use names::{Names, RegionPath, Tag};
pub(crate) use text::{Alphabet, Text};
pub use walk::Arguments;
pub(crate) use walk::{Piece, Sink};
pub(crate) use words::{Words, fingerprint};

/// The name of an entry or a stamp in a backend.
///
/// It has the form `prefix:{name}`, or `prefix:{name}:stamp`, and holds no other braces.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key(Arc<str>);

impl Key {
    /// The whole name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The region's prefix, as it was given to [`Backend::subscribe`](crate::backend::Backend::subscribe).
    pub fn prefix(&self) -> &str {
        self.0.split_once(":{").map_or("", |(prefix, _)| prefix)
    }
}

impl std::borrow::Borrow<str> for Key {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl From<&str> for Key {
    fn from(name: &str) -> Self {
        Self(name.into())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
