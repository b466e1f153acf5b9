//! Why a value cannot be shared, and why an entry cannot be read.

use std::fmt;

use crate::error::{BoxError, Error, ErrorKind};
use crate::key::WalkError;

/// Why a value does not come back the same. Its text never quotes the value.
#[derive(Debug)]
pub(crate) enum Unfit {
    TooLarge { max_bytes: usize },
    TooLargeForBackend { max_bytes: usize },
    TooDeep,
    Unwritable(BoxError),
    Unreadable(BoxError),
    ChangedForSerde,
    ChangedForPartialEq,
    ChangedForDebug,
    Panicked,
}

impl Unfit {
    /// For the caller who handed the value in, and may see what its codec said about it.
    pub(crate) fn into_error(self) -> Error {
        let detail = match &self {
            Self::Unwritable(cause) | Self::Unreadable(cause) => format!(": {cause}"),
            _ => String::new(),
        };
        Error::new(ErrorKind::Codec, format_args!("the value cannot be stored: {self}{detail}"))
    }

    /// What its owner can do.
    pub(crate) fn ways_out(&self) -> &'static str {
        match self {
            Self::TooLarge { .. } => "raise `max_value_bytes`, or return less",
            Self::TooLargeForBackend { .. } => "raise that limit, or return less",
            Self::TooDeep => "raise `max_depth`, or give the function a `codec`",
            Self::Unwritable(_) | Self::Unreadable(_) | Self::Panicked => {
                "change the type or its serde attributes, or give the function a `codec` that can carry it"
            }
            Self::ChangedForSerde | Self::ChangedForPartialEq | Self::ChangedForDebug => {
                "make serde carry all of it, give the function a `codec`, or accept the loss with `lossy`"
            }
        }
    }
}

impl fmt::Display for Unfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLarge { max_bytes } => {
                return write!(f, "it is over `max_value_bytes` ({max_bytes})");
            }
            Self::TooLargeForBackend { max_bytes } => {
                return write!(
                    f,
                    "it is over the backend's limit, which leaves it {max_bytes} bytes"
                );
            }
            Self::TooDeep => "it is nested deeper than `max_depth`",
            Self::Unwritable(_) => "it could not be encoded",
            Self::Unreadable(_) => "it could not be read back",
            Self::ChangedForSerde => "it would come back changed, as `Some(None)` does",
            Self::ChangedForPartialEq => {
                "it would come back changed by `PartialEq`, as with a field that serde skips"
            }
            Self::ChangedForDebug => {
                "it would come back changed by `Debug`, as with a field that serde skips"
            }
            Self::Panicked => "encoding, decoding or comparing it panicked",
        })
    }
}

impl From<WalkError> for Unfit {
    fn from(error: WalkError) -> Self {
        match error {
            WalkError::TooDeep => Self::TooDeep,
            WalkError::Serialize(cause) => Self::Unwritable((*cause).into()),
        }
    }
}

/// Why an entry gives no value. A decoder's own message may quote the value, so it is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Undecodable {
    /// Nobody can use it.
    Damaged,
    /// Another release may.
    OtherType,
}

impl Undecodable {
    pub(crate) fn into_error(self) -> Error {
        let cause = match self {
            Self::Damaged => "the entry cannot be decoded: it is damaged",
            Self::OtherType => {
                "the entry cannot be decoded: it was stored with other fields, another type or another codec"
            }
        };
        Error::new(ErrorKind::Codec, cause)
    }
}
