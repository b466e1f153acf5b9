use std::sync::Arc;

#[cfg(feature = "redis")]
use dogpile::redis::{RedisBackend, RedisConfig};
use dogpile::{Backend, Config, MemoryBackend, Region};
#[cfg(feature = "redis")]
use dogpile_harness::Redis;

use super::{HOUR, Silent, region};

/// One backend, and any number of regions on it that share nothing else, like hosts.
pub(crate) enum Fleet {
    /// The default backend, where all hosts are one.
    Alone(Region),
    Memory(MemoryBackend),
    #[cfg(feature = "redis")]
    Redis(Redis),
}

/// With a timeout that a busy test machine does not reach.
#[cfg(feature = "redis")]
pub(crate) fn patient(config: impl Into<RedisConfig>) -> RedisBackend {
    RedisBackend::connect_lazy(
        config.into().timeout(super::PATIENCE).connect_timeout(super::PATIENCE),
    )
    .unwrap()
}

impl Fleet {
    pub(crate) fn alone() -> Self {
        Self::Alone(region(Config::new()))
    }

    pub(crate) fn memory() -> Self {
        Self::Memory(MemoryBackend::new())
    }

    #[cfg(feature = "redis")]
    pub(crate) fn redis() -> Self {
        Self::Redis(Redis::start())
    }

    pub(crate) fn backend(&self) -> Arc<dyn Backend> {
        match self {
            Self::Alone(_) => panic!("the default backend is its region's alone"),
            Self::Memory(backend) => Arc::new(backend.clone()),
            #[cfg(feature = "redis")]
            Self::Redis(redis) => Arc::new(patient(redis.url())),
        }
    }

    pub(crate) fn host_with(&self, config: Config) -> Region {
        match self {
            Self::Alone(host) => host.clone(),
            _ => region(config.backend(self.backend())),
        }
    }

    /// A host that trusts its copies for ever, so that only its own changes and notices can drop them.
    pub(crate) fn host(&self) -> Region {
        self.host_with(Config::new().local_ttl(HOUR))
    }

    /// A host that asks the backend on every call, and gets no notices, which could make up for something else.
    pub(crate) fn deaf_host(&self) -> Region {
        match self {
            Self::Alone(host) => host.clone(),
            _ => {
                region(Config::new().local_ttl(std::time::Duration::ZERO).backend(Silent::on(self)))
            }
        }
    }

    /// A host that asks the backend on every call.
    pub(crate) fn strict_host(&self) -> Region {
        self.host_with(Config::new().local_ttl(std::time::Duration::ZERO))
    }
}
