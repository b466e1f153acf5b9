//! From fred's errors, which are mostly text, to types.

use std::fmt::Display;

use dogpile_core::{Error, ErrorKind};
use fred::error::{Error as FredError, ErrorKind as FredKind};

use crate::address::Address;

/// Why a command gave no reply.
pub(crate) enum Failure {
    /// The slot is on another node, for good or just for this command.
    Redirect { to: Address, asking: bool },
    /// The keys' slot is halfway through a migration.
    TryAgain,
    /// A write arrived after its deadline, and did nothing.
    Late(Error),
    /// The server answered with an error.
    Refused(Error),
    /// The connection is of no more use.
    Broken(Error),
}

impl Failure {
    pub(crate) fn new(error: &FredError, from: &Address) -> Self {
        // "unknown command" errors go on to quote the arguments, which for AUTH is the password.
        let text = error.details().split(", with args").next().unwrap_or_default();
        let describe = |kind| Error::new(kind, format_args!("Redis at {from}: {text}"));
        let mut words = text.split(' ');
        match words.next().unwrap_or_default() {
            code @ ("MOVED" | "ASK") => {
                match words.nth(1).and_then(|to| Address::announced(to, from)) {
                    Some(to) => Self::Redirect { to, asking: code == "ASK" },
                    None => Self::Refused(describe(ErrorKind::Rejected)),
                }
            }
            "TRYAGAIN" => Self::TryAgain,
            "LATE" => Self::Late(describe(ErrorKind::Rejected)),
            "CROSSSLOT" => Self::Refused(not_a_cluster_url(from)),
            "NOAUTH" | "WRONGPASS" => Self::Broken(Error::new(
                ErrorKind::Auth,
                format_args!("Redis at {from} refused the credentials: {text}"),
            )),
            "ERR" if text.contains("AUTH") => Self::Broken(describe(ErrorKind::Auth)),
            // The name may lead to the new primary by now. Redis 6.2 wraps this code in an ERR.
            _ if text.contains("READONLY") => Self::Broken(describe(ErrorKind::Rejected)),
            // fred hangs up on the first, and Redis after the second.
            "CLUSTERDOWN" => Self::Broken(describe(ErrorKind::Unavailable)),
            "ERR" if text.contains("max number of clients") => {
                Self::Broken(describe(ErrorKind::Unavailable))
            }
            "LOADING" | "MASTERDOWN" | "BUSY" => Self::Refused(describe(ErrorKind::Unavailable)),
            "ERR" | "OOM" | "NOPERM" | "MISCONF" | "NOREPLICAS" | "WRONGTYPE" => {
                Self::Refused(describe(ErrorKind::Rejected))
            }
            _ if *error.kind() == FredKind::Timeout => Self::Broken(timeout(from)),
            _ => Self::Broken(unreachable(from, text)),
        }
    }

    pub(crate) fn into_error(self, from: &Address) -> Error {
        match self {
            Self::Late(error) | Self::Refused(error) | Self::Broken(error) => error,
            Self::Redirect { .. } | Self::TryAgain => not_a_cluster_url(from),
        }
    }
}

fn not_a_cluster_url(address: &Address) -> Error {
    config(format_args!("Redis at {address} is part of a cluster; use a redis-cluster:// URL"))
}

pub(crate) fn unreachable(address: &Address, cause: impl Display) -> Error {
    Error::new(ErrorKind::Unavailable, format_args!("cannot reach Redis at {address}: {cause}"))
}

pub(crate) fn timeout(what: impl Display) -> Error {
    Error::new(ErrorKind::Timeout, format_args!("timed out waiting for Redis at {what}"))
}

pub(crate) fn runtime_ended() -> Error {
    Error::new(ErrorKind::Unavailable, "the Redis connection's runtime has ended")
}

pub(crate) fn unexpected(command: &str) -> Error {
    Error::new(ErrorKind::Rejected, format_args!("Redis gave an unexpected reply to {command}"))
}

pub(crate) fn config(cause: impl Display) -> Error {
    Error::new(ErrorKind::Config, cause)
}
