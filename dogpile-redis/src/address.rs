use std::fmt;
use std::path::Path;
use std::sync::Arc;

use dogpile_core::{Error, ErrorKind};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Address {
    Tcp(Arc<str>, u16),
    Unix(Arc<Path>),
}

impl Address {
    pub(crate) fn tcp(host: &str, port: u16) -> Self {
        Self::Tcp(host.trim_start_matches('[').trim_end_matches(']').into(), port)
    }

    /// `host`, `host:port` or `[v6]:port`, as a user writes it.
    pub(crate) fn parse(text: &str, default_port: u16) -> Result<Self, Error> {
        let url = url::Url::parse(&format!("redis://{}", text.trim())).ok();
        let plain = url.filter(|url| {
            url.path().is_empty() && url.query().is_none() && !text.contains(['@', '#'])
        });
        let address = plain
            .and_then(|url| Some(Self::tcp(url.host_str()?, url.port().unwrap_or(default_port))));
        address.ok_or_else(|| {
            Error::new(ErrorKind::Config, "a Redis node's address must be `host` or `host:port`")
        })
    }

    /// `host:port` as a cluster node writes it. An empty host means that node's own.
    pub(crate) fn announced(text: &str, by: &Self) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(by.sibling(host, port.parse().ok()?))
    }

    pub(crate) fn sibling(&self, host: &str, port: u16) -> Self {
        match self {
            Self::Tcp(own, _) if host.is_empty() => Self::Tcp(own.clone(), port),
            _ => Self::tcp(host, port),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}
