//! Commands, and reading their replies.

use std::time::Duration;

use dogpile_core::Error;
use dogpile_core::backend::{Bytes, Token};
use fred::types::{Key as FredKey, Value};

use crate::error;

pub(crate) struct Script {
    pub(crate) source: &'static str,
    pub(crate) sha: String,
}

pub(crate) enum Command {
    /// Apart from the others, because fred does not flush after it if more are queued.
    Read(Vec<FredKey>),
    Plain(&'static str, Vec<Value>),
    Script {
        script: &'static Script,
        keys: Vec<Value>,
        arguments: Vec<Value>,
        /// Put the server's time at which the caller gives up before the arguments.
        deadline: bool,
    },
}

pub(crate) fn text(text: impl ToString) -> Value {
    Value::Bytes(text.to_string().into())
}

pub(crate) fn millis(duration: Duration) -> Value {
    // Rounded up: `PX 0` is an error, and nothing may expire early.
    Value::Integer(i64::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(i64::MAX))
}

pub(crate) fn flag(on: bool) -> Value {
    Value::Integer(on.into())
}

/// The items of an array reply, of which there must be `len`.
pub(crate) fn items(command: &str, reply: Value, len: usize) -> Result<Vec<Value>, Error> {
    match reply {
        Value::Array(items) if items.len() == len => Ok(items),
        _ => Err(error::unexpected(command)),
    }
}

pub(crate) fn bytes(reply: Value) -> Option<Bytes> {
    match reply {
        Value::Bytes(bytes) => Some(bytes),
        Value::String(text) => Some(text.into_inner()),
        _ => None,
    }
}

/// A notice is its origin's token, then the key.
pub(crate) fn notice(message: &Value) -> Option<(&str, Token)> {
    let (origin, key) = message.as_bytes()?.split_at_checked(16)?;
    Some((str::from_utf8(key).ok()?, Token::parse(origin)?))
}
