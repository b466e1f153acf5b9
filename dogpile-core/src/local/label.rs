//! What a copy knows of its entry.

use crate::entry::{Entry, Revision};
use crate::expiry::Life;
use crate::key::Token;

#[derive(Clone, Copy)]
pub(crate) struct Label {
    pub(crate) revision: Revision,
    pub(crate) life: Life,
    pub(crate) size: u32,
    /// False if serde had to make the value fit its type. It is then only for direct reads.
    pub(crate) is_exact: bool,
    /// It was made from a value that the primary could not be asked about.
    pub(crate) is_unverified: bool,
}

impl Label {
    /// `weight` is that of a value that is not in the entry.
    pub(crate) fn new(entry: &Entry, life: Life, weight: usize) -> Self {
        // Entries and values are far smaller than 4 GiB.
        Self::plain(entry.revision(), life, (entry.bytes.len() + weight) as u32)
    }

    pub(crate) fn of_an_error(life: Life) -> Self {
        Self::plain(Revision::with_id(Token::random().0), life, 0)
    }

    pub(super) fn plain(revision: Revision, life: Life, size: u32) -> Self {
        Self { revision, life, size, is_exact: true, is_unverified: false }
    }

    /// What `expire` makes of it.
    pub(crate) fn expired(self) -> Self {
        Self { revision: self.revision.expired(), life: self.life.expired(), ..self }
    }
}
