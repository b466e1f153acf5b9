//! Moves a `Vec<u8>` as one piece, wherever it is in a value.
//!
//! Serde sees it as a list, and makes a call for each byte. These two adapters stand between a
//! value and rmp-serde, and pass everything else through. rmp-serde alone also reads what they write.

mod de;
mod ser;

pub(super) use de::Reading;
pub(super) use ser::Writing;
