//! `RedisConfig`, and the checked form that the rest of the crate uses.

mod checked;
mod credentials;
#[cfg(feature = "tls")]
mod tls;
mod url;
#[cfg(feature = "tls")]
mod verifier;

use std::path::Path;
use std::time::Duration;

pub(crate) use checked::{Checked, Role};
pub(crate) use credentials::Auth;
pub use credentials::Credentials;
use credentials::{Login, Password, Provider};
use dogpile_core::{BoxError, Error};
#[cfg(feature = "tls")]
pub use tls::TlsConfig;

use crate::address::Address;

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Servers {
    Standalone(Address),
    Sentinel { service: String, sentinels: Vec<Address> },
    Cluster(Vec<Address>),
}

impl Servers {
    /// Those that the settings name.
    pub(crate) fn addresses(&self) -> &[Address] {
        match self {
            Self::Standalone(address) => std::slice::from_ref(address),
            Self::Sentinel { sentinels: all, .. } | Self::Cluster(all) => all,
        }
    }
}

/// Where Redis is and how to talk to it. Mistakes are reported by
/// [`connect`](crate::RedisBackend::connect). `Debug` shows no password.
///
/// ```
/// # use dogpile_redis::RedisConfig;
/// # use std::time::Duration;
/// let config = RedisConfig::sentinel("cache", ["sentinel-1:26379", "sentinel-2:26379"])
///     .password("for the primary")
///     .timeout(Duration::from_millis(200));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct RedisConfig {
    servers: Result<Servers, Error>,
    login: Login,
    sentinel_login: Login,
    db: Option<u8>,
    use_tls: bool,
    #[cfg(feature = "tls")]
    tls: TlsConfig,
    replicas: Vec<RedisConfig>,
    pool_size: usize,
    connect_timeout: Duration,
    timeout: Duration,
    min_backoff: Duration,
    max_backoff: Duration,
}

fn addresses(nodes: impl IntoIterator<Item: AsRef<str>>, port: u16) -> Result<Vec<Address>, Error> {
    nodes.into_iter().map(|node| Address::parse(node.as_ref(), port)).collect()
}

impl RedisConfig {
    fn new(servers: Result<Servers, Error>) -> Self {
        Self {
            servers,
            login: Login::default(),
            sentinel_login: Login::default(),
            db: None,
            use_tls: false,
            #[cfg(feature = "tls")]
            tls: TlsConfig::new(),
            replicas: Vec::new(),
            pool_size: 1,
            connect_timeout: Duration::from_secs(2),
            timeout: Duration::from_millis(500),
            min_backoff: Duration::from_millis(50),
            max_backoff: Duration::from_secs(1),
        }
    }

    /// From a URL of one of these forms. `rediss` in place of `redis` means TLS, and `valkey` and
    /// `valkeys` are the same as those.
    ///
    /// ```text
    /// redis://user:password@host:6379/0
    /// redis+unix:///run/redis.sock?db=0&username=user&password=password
    /// redis-sentinel://user:password@host:26379/0?sentinelServiceName=name&node=host2:26379
    /// redis-cluster://user:password@host:6379?node=host2:6379
    /// ```
    ///
    /// Sentinel URLs also take `sentinelUsername` and `sentinelPassword`.
    pub fn url(url: impl AsRef<str>) -> Self {
        url::parse(url.as_ref()).unwrap_or_else(|error| Self::new(Err(error)))
    }

    /// One server.
    pub fn standalone(host: impl AsRef<str>, port: u16) -> Self {
        Self::new(Ok(Servers::Standalone(Address::tcp(host.as_ref(), port))))
    }

    /// One server, on a Unix socket.
    pub fn unix(path: impl AsRef<Path>) -> Self {
        Self::new(Ok(Servers::Standalone(Address::Unix(path.as_ref().into()))))
    }

    /// The primary that these sentinels (`host:port`) know as `service`.
    pub fn sentinel(
        service: impl Into<String>,
        sentinels: impl IntoIterator<Item: AsRef<str>>,
    ) -> Self {
        let service = service.into();
        Self::new(
            addresses(sentinels, SENTINEL_PORT)
                .map(|sentinels| Servers::Sentinel { service, sentinels }),
        )
    }

    /// The cluster that these nodes (`host:port`) belong to.
    pub fn cluster(nodes: impl IntoIterator<Item: AsRef<str>>) -> Self {
        Self::new(addresses(nodes, REDIS_PORT).map(Servers::Cluster))
    }

    /// The ACL user.
    pub fn username(mut self, username: impl Into<String>) -> Self {
        self.login.username = Some(username.into());
        self
    }

    /// The password.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.login.password = Some(Password(password.into()));
        self
    }

    /// Takes the password from this function, for one that runs out.
    ///
    /// It is called for each new connection, and again when half of
    /// [`valid_for`](Credentials::valid_for) has passed. It has `connect_timeout` to answer, and must
    /// not block, since it also runs on dogpile's own thread.
    ///
    /// ```
    /// # use dogpile_redis::{Credentials, RedisConfig};
    /// # use std::time::Duration;
    /// # async fn sign_a_token() -> std::io::Result<String> { Ok(String::new()) }
    /// let config = RedisConfig::url("rediss://app@cache.example").credentials(|| async {
    ///     let token = sign_a_token().await?;
    ///     std::io::Result::Ok(Credentials::new(token).valid_for(Duration::from_secs(15 * 60)))
    /// });
    /// ```
    pub fn credentials<F, E>(mut self, provider: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.login.provider = Some(Provider::new(provider));
        self
    }

    /// The ACL user on the sentinels.
    pub fn sentinel_username(mut self, username: impl Into<String>) -> Self {
        self.sentinel_login.username = Some(username.into());
        self
    }

    /// The password on the sentinels. They never get the primary's.
    pub fn sentinel_password(mut self, password: impl Into<String>) -> Self {
        self.sentinel_login.password = Some(Password(password.into()));
        self
    }

    /// The database number. Default: 0.
    pub fn db(mut self, db: u8) -> Self {
        self.db = Some(db);
        self
    }

    /// Turns TLS on, for the sentinels too, with these certificates.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: TlsConfig) -> Self {
        (self.use_tls, self.tls) = (true, tls);
        self
    }

    /// Adds a replica for reads. Only its address, its credentials and whether it uses TLS count;
    /// the rest is the primary's. Not for Cluster.
    pub fn replica(mut self, replica: impl Into<Self>) -> Self {
        self.replicas.push(replica.into());
        self
    }

    /// Connections per server and Tokio runtime. Default: 1, on which commands are pipelined.
    pub fn pool_size(mut self, size: usize) -> Self {
        self.pool_size = size;
        self
    }

    /// How long making a connection may take. Default: 2 s. No operation waits for it longer than
    /// its own timeout.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// How long an operation may take. Its connection is then dropped and remade. Default: 500 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The pause after a first failure to connect, which doubles with each one. Default: 50 ms.
    pub fn min_backoff(mut self, pause: Duration) -> Self {
        self.min_backoff = pause;
        self
    }

    /// The longest pause between attempts to connect. Default: 1 s.
    pub fn max_backoff(mut self, pause: Duration) -> Self {
        self.max_backoff = pause;
        self
    }
}

impl From<&str> for RedisConfig {
    fn from(url: &str) -> Self {
        Self::url(url)
    }
}

impl From<String> for RedisConfig {
    fn from(url: String) -> Self {
        Self::url(url)
    }
}

impl From<&String> for RedisConfig {
    fn from(url: &String) -> Self {
        Self::url(url)
    }
}
