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

/// Rounded up: `PX 0` is an error, and nothing may expire early.
pub(crate) fn whole_millis(duration: Duration) -> i64 {
    let of_seconds = i64::try_from(duration.as_secs()).unwrap_or(i64::MAX).saturating_mul(1000);
    of_seconds.saturating_add(duration.subsec_nanos().div_ceil(1_000_000).into())
}

pub(crate) fn millis(duration: Duration) -> Value {
    Value::Integer(whole_millis(duration))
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
