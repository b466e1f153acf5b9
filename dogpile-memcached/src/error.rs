//! Errors that name their server.

use std::fmt::Display;

use async_memcached::Status;
use dogpile_core::{Error, ErrorKind};

pub(crate) fn at(address: &str, kind: ErrorKind, cause: impl Display) -> Error {
    Error::new(kind, format_args!("memcached at {address}: {cause}"))
}

pub(crate) fn timeout(address: &str) -> Error {
    at(address, ErrorKind::Timeout, "no answer in time")
}

pub(crate) fn of_client(address: &str, cause: &async_memcached::Error) -> Error {
    use async_memcached::ErrorKind::{Client, Server};
    match cause {
        async_memcached::Error::Protocol(Status::Error(Server(text) | Client(text))) => {
            at(address, ErrorKind::Rejected, text.escape_debug())
        }
        // The client's own text may quote a value.
        async_memcached::Error::Protocol(_) => {
            at(address, ErrorKind::Rejected, "an unexpected reply")
        }
        _ => at(address, ErrorKind::Unavailable, cause),
    }
}

pub(crate) fn runtime_ended() -> Error {
    Error::new(ErrorKind::Unavailable, "the runtime of the memcached connection has ended")
}
