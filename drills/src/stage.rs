//! What a fleet runs on.

use dogpile_harness::{Cluster, Memcached, Proxy, Redis, Sentinels};
use tempfile::TempDir;

/// A kind of backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Redis.
    Redis,
    /// memcached.
    Memcached,
    /// A folder.
    File,
}

/// A backend that is ready for workers, until this is dropped.
#[allow(missing_docs, reason = "the types say it")]
pub enum Stage {
    Single(Redis, Option<Proxy>),
    Sentinels(Box<Sentinels>),
    Cluster(Cluster),
    Memcached(Vec<Memcached>),
    File(TempDir),
}

impl Kind {
    /// The simplest of its kind.
    pub fn start(self) -> Stage {
        match self {
            Self::Redis => Stage::Single(Redis::start(), None),
            Self::Memcached => Stage::Memcached(vec![Memcached::start()]),
            Self::File => Stage::File(TempDir::new().unwrap()),
        }
    }
}

impl Stage {
    /// For the workers.
    pub fn url(&self) -> String {
        match self {
            Self::Single(_, Some(proxy)) => proxy.url(),
            Self::Single(redis, None) => redis.url(),
            Self::Sentinels(sentinels) => sentinels.url(),
            Self::Cluster(cluster) => cluster.url(),
            Self::Memcached(servers) => Memcached::url_of(servers),
            Self::File(folder) => format!("file://{}", folder.path().display()),
        }
    }
}
