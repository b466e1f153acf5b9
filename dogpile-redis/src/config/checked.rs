//! A `RedisConfig` that is known to make sense, and fred's settings for each server.

use std::time::Duration;

use dogpile_core::__private::{Budget, random};
use dogpile_core::Error;
use fred::types::Builder;
use fred::types::config::{Config, Server, ServerConfig};
use tokio::runtime::Handle;

use super::credentials::provider_failed;
use super::{Address, Auth, RedisConfig, Servers};
use crate::error;

const MAX_TIME: Duration = Duration::from_secs(3600);

/// What a server is to us, which decides the credentials.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Role {
    Primary,
    Sentinel,
    Replica(usize),
}

#[derive(Clone)]
pub(crate) struct Checked {
    pub(crate) servers: Servers,
    pub(crate) replicas: Vec<Address>,
    pub(crate) db: u8,
    pub(crate) pool_size: usize,
    pub(crate) connect_timeout: Duration,
    pub(crate) timeout: Duration,
    config: RedisConfig,
    #[cfg(feature = "tls")]
    connector: Option<fred::types::config::TlsConnector>,
}

impl Checked {
    pub(crate) fn new(config: RedisConfig) -> Result<Self, Error> {
        let servers = config.servers.clone()?;
        let replica = |replica: &RedisConfig| match replica
            .servers
            .clone()
            .map_err(|cause| error::config(format_args!("`replicas`: {cause}")))?
        {
            Servers::Standalone(address) => Ok(address),
            _ => Err(error::config(
                "a replica must be one server, not a Sentinel or Cluster address",
            )),
        };
        let replicas = config.replicas.iter().map(replica).collect::<Result<Vec<_>, _>>()?;
        let db = config.db.unwrap_or(0);
        let everyone = || std::iter::once(&config).chain(&config.replicas);
        let uses_tls = everyone().any(|server| server.use_tls);
        let on_socket =
            |it: &RedisConfig| matches!(it.servers, Ok(Servers::Standalone(Address::Unix(_))));
        let in_range = |time| (Duration::from_millis(1)..=MAX_TIME).contains(&time);
        let cluster = matches!(servers, Servers::Cluster(_));
        let (named, listed) = match &servers {
            Servers::Standalone(_) => (true, true),
            Servers::Sentinel { service, sentinels } => {
                (!service.is_empty(), !sentinels.is_empty())
            }
            Servers::Cluster(nodes) => (true, !nodes.is_empty()),
        };
        let mut logins = config
            .replicas
            .iter()
            .map(|it| &it.login)
            .chain([&config.login, &config.sentinel_login]);
        let rules = [
            (named, "Sentinel needs the service's name; in a URL, add `?sentinelServiceName=…`"),
            (listed, "at least one Redis node is needed"),
            (!cluster || db == 0, "Redis Cluster has only `db` 0"),
            (!cluster || replicas.is_empty(), "`replicas` cannot be used with Redis Cluster"),
            (
                config.replicas.iter().all(|it| it.db.is_none_or(|own| own == db)),
                "a replica must have the primary's `db`",
            ),
            (
                logins.all(|it| {
                    it.username.is_none() || it.password.is_some() || it.provider.is_some()
                }),
                "a Redis `username` needs a `password`",
            ),
            (cfg!(feature = "tls") || !uses_tls, "rediss:// needs dogpile's `tls` feature"),
            (
                !everyone().any(|it| it.use_tls && on_socket(it)),
                "TLS cannot be used on a Unix socket",
            ),
            (cfg!(unix) || !everyone().any(on_socket), "this system has no Unix sockets"),
            ((1..=256).contains(&config.pool_size), "`pool_size` must be from 1 to 256"),
            (in_range(config.timeout), "`timeout` must be from 1 ms to 1 h"),
            (in_range(config.connect_timeout), "`connect_timeout` must be from 1 ms to 1 h"),
            (in_range(config.min_backoff), "`min_backoff` must be from 1 ms to 1 h"),
            (in_range(config.max_backoff), "`max_backoff` must be from 1 ms to 1 h"),
        ];
        if let Some((_, rule)) = rules.iter().find(|(holds, _)| !holds) {
            return Err(error::config(rule));
        }
        Ok(Self {
            config: config.clone(),
            replicas,
            db,
            pool_size: config.pool_size,
            connect_timeout: config.connect_timeout,
            timeout: config.timeout,
            #[cfg(feature = "tls")]
            connector: uses_tls.then(|| config.tls.connector(servers.addresses())).transpose()?,
            servers,
        })
    }

    /// The pause after this many failures in a row, spread so that a fleet does not return at once.
    pub(crate) fn backoff(&self, failures: u32) -> Duration {
        let pause = self.config.min_backoff * (1 << failures.saturating_sub(1).min(16));
        pause.min(self.config.max_backoff).mul_f64(0.5 + 0.5 * random::<f64>())
    }

    fn of(&self, role: Role) -> &RedisConfig {
        match role {
            Role::Replica(at) => &self.config.replicas[at],
            Role::Primary | Role::Sentinel => &self.config,
        }
    }

    /// On a runtime with timers.
    pub(crate) async fn auth(&self, role: Role) -> Result<Auth, Error> {
        let server = self.of(role);
        let login = if role == Role::Sentinel { &server.sentinel_login } else { &server.login };
        let auth = Budget::new(self.connect_timeout).wait(&Handle::current(), login.auth()).await;
        auth.unwrap_or_else(|| Err(provider_failed("no answer within `connect_timeout`")))
    }

    /// With no reconnect policy and one attempt per command, fred never repeats or holds back one.
    pub(crate) fn fred(&self, role: Role, address: &Address, auth: Auth) -> Builder {
        let config = Config {
            server: match address {
                Address::Tcp(host, port) => {
                    ServerConfig::Centralized { server: self.server(host, *port) }
                }
                #[cfg(unix)]
                Address::Unix(path) => ServerConfig::Unix { path: path.to_path_buf() },
                #[cfg(not(unix))]
                Address::Unix(_) => ServerConfig::default(),
            },
            username: auth.username,
            password: auth.password.map(|password| password.0),
            database: Some(self.db).filter(|db| *db != 0 && role != Role::Sentinel),
            #[cfg(feature = "tls")]
            tls: self.connector.clone().filter(|_| self.of(role).use_tls).map(Into::into),
            ..Config::default()
        };
        let mut builder = Builder::from_config(config);
        builder.with_connection_config(|connection| {
            // Off, since they would count the time for which the runtime is blocked.
            connection.connection_timeout = Duration::ZERO;
            connection.internal_command_timeout = Duration::ZERO;
            connection.max_command_attempts = 1;
            connection.tcp.nodelay = Some(true);
        });
        builder
    }

    fn server(&self, host: &str, port: u16) -> Server {
        #[cfg(feature = "tls")]
        if let Some(name) = &self.config.tls.server_name {
            return Server::new_with_tls(host, port, Some(name.clone()));
        }
        Server::new(host, port)
    }
}
