//! The settings, and the URL.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use dogpile_core::{Error, ErrorKind};
use url::{Host, Url};

const DEFAULT_PORT: u16 = 11211;
const MAX_SERVERS: usize = 1024;
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);

/// The settings of a [`MemcachedBackend`](crate::MemcachedBackend). A URL converts into one.
#[derive(Clone)]
#[must_use]
pub struct MemcachedConfig {
    url: String,
    timeout: Duration,
    pool_size: usize,
}

impl MemcachedConfig {
    /// `memcache://host:11211`, with `?node=host2:11211&node=…` for more servers, in any order.
    pub fn url(url: impl Into<String>) -> Self {
        Self { url: url.into(), timeout: Duration::from_millis(500), pool_size: 8 }
    }

    /// For each request, with any connection that it needs. Default: 500 ms, at most an hour.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.min(LONGEST_TIMEOUT);
        self
    }

    /// The most connections to each server for writes. Reads take up to three more for each Tokio
    /// runtime. Default: 8.
    pub fn pool_size(mut self, connections: usize) -> Self {
        self.pool_size = connections;
        self
    }
}

impl<S: AsRef<str>> From<S> for MemcachedConfig {
    fn from(url: S) -> Self {
        Self::url(url.as_ref())
    }
}

/// Leaves the URL out, which may have a password by mistake.
impl fmt::Debug for MemcachedConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemcachedConfig")
            .field("servers", &servers(&self.url).ok())
            .field("timeout", &self.timeout)
            .field("pool_size", &self.pool_size)
            .finish()
    }
}

/// Settings that are known to be right.
#[derive(Clone)]
pub(crate) struct Checked {
    /// `host:port`, sorted.
    pub(crate) servers: Vec<String>,
    pub(crate) timeout: Duration,
    pub(crate) pool_size: usize,
}

impl Checked {
    pub(crate) fn new(
        MemcachedConfig { url, timeout, pool_size }: MemcachedConfig,
    ) -> Result<Self, Error> {
        let wrong = |cause: &dyn fmt::Display| Error::new(ErrorKind::Config, cause);
        let servers = servers(&url)
            .map_err(|cause| wrong(&format_args!("invalid memcached URL: {cause}")))?;
        if timeout.as_millis() == 0 {
            return Err(wrong(&"`timeout` must be at least 1 ms"));
        }
        if !(1..=1024).contains(&pool_size) {
            return Err(wrong(&"`pool_size` must be from 1 to 1,024"));
        }
        Ok(Self { servers, timeout, pool_size })
    }
}

/// No error quotes the URL.
fn servers(url: &str) -> Result<Vec<String>, &'static str> {
    let url = Url::parse(url.trim()).map_err(|_| "it must be like memcache://host:11211")?;
    if !["memcache", "memcached"].contains(&url.scheme()) {
        return Err("it must start with memcache://");
    }
    let mut servers = BTreeSet::from([address(&url)?]);
    for (name, node) in url.query_pairs() {
        if name != "node" {
            return Err("its only parameter is `node`");
        }
        let node = Url::parse(&format!("memcache://{node}")).ok().filter(|it| it.query().is_none());
        servers.insert(address(&node.ok_or("a `node` must be like host:11211")?)?);
    }
    if servers.len() > MAX_SERVERS {
        return Err("it names over 1,024 servers");
    }
    Ok(servers.into_iter().collect())
}

fn address(url: &Url) -> Result<String, &'static str> {
    match url.host() {
        _ if !url.username().is_empty() || url.password().is_some() => {
            Err("credentials are not supported")
        }
        _ if !["", "/"].contains(&url.path()) || url.fragment().is_some() => {
            Err("only `?node=` may follow the port")
        }
        Some(Host::Ipv6(_)) => Err("IPv6 is not supported"),
        Some(Host::Domain(host)) if host.contains(',') => {
            Err("give each further server as `?node=`")
        }
        Some(host) => {
            Ok(format!("{host}:{}", url.port().unwrap_or(DEFAULT_PORT)).to_ascii_lowercase())
        }
        None => Err("it names no host"),
    }
}
