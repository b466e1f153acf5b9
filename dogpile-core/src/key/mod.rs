//! Keys: the text names in the backend, and the binary ones in the local tier. And tokens.

mod names;
mod text;
mod token;
mod walk;
mod words;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrayvec::ArrayString;
pub(crate) use names::{Names, RegionPath, Tag};
pub(crate) use text::{Alphabet, Text};
pub use token::Token;
pub use walk::Arguments;
pub(crate) use walk::{Piece, Sink};
pub(crate) use words::{Words, fingerprint};

/// The name of an entry or a stamp in a backend.
///
/// It has the form `prefix:{name}`, or `prefix:{name}:stamp`, and holds no other braces.
#[derive(Clone)]
pub struct Key(Repr);

/// Every call copies its stamps' keys. Inline, that touches no count that other threads share.
#[derive(Clone)]
enum Repr {
    Inline(ArrayString<72>),
    Shared(Arc<str>),
}

impl Key {
    fn concat(parts: &[&str]) -> Self {
        let mut inline = ArrayString::new();
        match parts.iter().try_for_each(|part| inline.try_push_str(part)) {
            Ok(()) => Self(Repr::Inline(inline)),
            Err(_) => Self(Repr::Shared(parts.concat().into())),
        }
    }

    /// The whole name.
    #[inline]
    pub fn as_str(&self) -> &str {
        match &self.0 {
            Repr::Inline(name) => name,
            Repr::Shared(name) => name,
        }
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
        Self::concat(&[name])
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

impl PartialEq for Key {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Key {}

impl Hash for Key {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_str().hash(state);
    }
}
