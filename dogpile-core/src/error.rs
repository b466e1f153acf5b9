use std::fmt;
use std::sync::Arc;

/// Any error, as a [`Codec`](crate::Codec) returns it.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Why a set-up step or an explicit cache operation failed.
///
/// A cached function never returns this: it logs and counts the fault, and loads.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
}

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting or URL is wrong, or the region is already configured.
    Config,
    /// The backend cannot be reached, or its breaker is open.
    Unavailable,
    /// The backend did not answer in time.
    Timeout,
    /// The backend refused the credentials.
    Auth,
    /// The backend answered with a refusal: it is full or read-only, or access is denied.
    Rejected,
    /// No key can be built from these arguments.
    Key,
    /// The value cannot be encoded, is over a limit, or would not come back the same.
    Codec,
    /// The entry is not an integer, or the counter would overflow.
    Counter,
    /// The region has been closed.
    Closed,
}

impl Error {
    /// Makes an error, for use in a [`Backend`](crate::backend::Backend) of your own.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string().into() }
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// The text of another caller's error.
///
/// With `error_ttl`, this stands in for an error that is not `Clone` but can be made from it, as
/// `anyhow::Error` and `Box<dyn Error>` can. The caller whose load failed gets the original.
#[derive(Clone, Debug)]
pub struct LoadFailed {
    message: Arc<str>,
    causes: Option<Arc<LoadFailed>>,
}

impl LoadFailed {
    /// anyhow and eyre add an error's causes in the alternate form.
    pub(crate) fn describing(error: &dyn fmt::Display) -> Self {
        let (message, in_full) = (error.to_string(), format!("{error:#}"));
        let causes = in_full.strip_prefix(&message).and_then(|rest| rest.strip_prefix(": "));
        let causes = causes.map(|causes| Arc::new(Self { message: causes.into(), causes: None }));
        Self { message: message.into(), causes }
    }
}

impl fmt::Display for LoadFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for LoadFailed {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.causes.as_deref().map(|causes| causes as _)
    }
}
