//! From fred's errors, which are mostly text, to types.

use std::fmt::Display;

use dogpile_core::{Error, ErrorKind};
use fred::error::{Error as FredError, ErrorKind as FredKind};

use crate::address::Address;

/// How those of fred's own errors start that it gives the same kind as a server's.
const FREDS_OWN: [&str; 4] = ["Missing ", "Failed to ", "Client is not", "Spawn Error"];

/// Why a command gave no reply.
pub(crate) enum Failure {
    /// The slot is on another node, for good or just for this command.
    Redirect { to: Address, asking: bool },
    /// The keys' slot is halfway through a migration.
    TryAgain,
    /// A write arrived after its deadline, and did nothing.
    Late(Error),
    /// The command failed, and the connection is still of use.
    Refused(Refusal, Error),
    /// The connection is of no more use.
    Broken(Error),
}

/// The refusals that say something about the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The keys are in several slots.
    CrossSlot,
    /// They are on another node.
    Moved,
    ReadOnly,
    /// The ACL does not allow one of the keys.
    KeyDenied,
    /// It does not allow the command.
    Denied,
    Other,
}

impl Failure {
    pub(crate) fn new(error: &FredError, from: &Address) -> Self {
        // "unknown command" errors go on to quote the arguments, which for AUTH is the password.
        let text = error.details().split(", with args").next().unwrap_or_default();
        let describe = |kind| Error::new(kind, format_args!("Redis at {from}: {text}"));
        let refused = |refusal| Self::Refused(refusal, describe(ErrorKind::Rejected));
        let mut words = text.split(' ');
        match words.next().unwrap_or_default() {
            code @ ("MOVED" | "ASK") => {
                match words.nth(1).and_then(|to| Address::announced(to, from)) {
                    Some(to) => Self::Redirect { to, asking: code == "ASK" },
                    None => refused(Refusal::Moved),
                }
            }
            "TRYAGAIN" => Self::TryAgain,
            "LATE" => Self::Late(describe(ErrorKind::Rejected)),
            _ if text.contains("CROSSSLOT") || text.contains("same slot") => {
                refused(Refusal::CrossSlot)
            }
            "NOPERM" if text.contains("to access") => refused(Refusal::KeyDenied),
            "NOPERM" => refused(Refusal::Denied),
            "NOAUTH" | "WRONGPASS" => Self::Broken(Error::new(
                ErrorKind::Auth,
                format_args!("Redis at {from} refused the credentials: {text}"),
            )),
            "ERR" if text.contains("AUTH") => Self::Broken(describe(ErrorKind::Auth)),
            // Redis 6.2 wraps this code in an ERR.
            _ if text.contains("READONLY") => refused(Refusal::ReadOnly),
            // fred hangs up on the first, and Redis after the second.
            "CLUSTERDOWN" => Self::Broken(describe(ErrorKind::Unavailable)),
            "ERR" if text.contains("max number of clients") => {
                Self::Broken(describe(ErrorKind::Unavailable))
            }
            "LOADING" | "MASTERDOWN" | "BUSY" => {
                Self::Refused(Refusal::Other, describe(ErrorKind::Unavailable))
            }
            "ERR" | "OOM" | "MISCONF" | "NOREPLICAS" | "WRONGTYPE" => refused(Refusal::Other),
            _ if *error.kind() == FredKind::Timeout => Self::Broken(timeout(from)),
            _ if text.contains("InvalidCertificate") => {
                let hint =
                    "trust it or its authority with `ca_pem`, or set the `server_name` in it";
                Self::Broken(unreachable(from, format_args!("{text}; {hint}")))
            }
            "upstream" | "no" if text.contains("upstream") => {
                Self::Refused(Refusal::Other, describe(ErrorKind::Unavailable))
            }
            // Some proxies put no code before an error.
            _ if *error.kind() == FredKind::Unknown
                && !FREDS_OWN.iter().any(|it| text.starts_with(it)) =>
            {
                refused(Refusal::Other)
            }
            _ => Self::Broken(unreachable(from, text)),
        }
    }

    pub(crate) fn into_error(self, from: &Address) -> Error {
        self.into_refusal(from).1
    }

    pub(crate) fn into_refusal(self, from: &Address) -> (Refusal, Error) {
        match self {
            Self::Refused(refusal, error) => (refusal, error),
            Self::Late(error) | Self::Broken(error) => (Refusal::Other, error),
            Self::Redirect { .. } | Self::TryAgain => {
                let cause = format_args!("Redis at {from} redirects to another node");
                (Refusal::Moved, Error::new(ErrorKind::Rejected, cause))
            }
        }
    }
}

/// For an error while a connection is being made. fred does not say at which step it came.
pub(crate) fn in_set_up(error: Error) -> Error {
    let text = error.to_string();
    if !["Connection closed", "ConnectionReset", "BrokenPipe"].iter().any(|it| text.contains(it)) {
        return error;
    }
    let hint = "It hung up during the set-up. A proxy that does so at CLIENT ID or INFO, as \
        twemproxy does, cannot be used; a port for TLS needs rediss://";
    Error::new(error.kind(), format_args!("{}. {hint}", text.trim_end_matches('.')))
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
