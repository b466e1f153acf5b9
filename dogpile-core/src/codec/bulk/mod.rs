//! Moves a `Vec<u8>` as one piece, wherever it is in a value.
//!
//! Serde sees it as a list, and makes a call for each byte. These two adapters stand between a
//! value and rmp-serde, and pass everything else through. rmp-serde alone also reads what they write.

mod de;
mod lists;
mod ser;

pub(super) use de::Reading;
pub(super) use lists::as_lists;
pub(super) use ser::Writing;

/// A shorter vector stays a list, which costs little. A UUID's or a `u128`'s bytes are shorter.
const SHORTEST: usize = 32;
