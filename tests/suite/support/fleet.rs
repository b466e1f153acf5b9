use std::sync::Arc;

#[cfg(feature = "redis")]
use dogpile::redis::{RedisBackend, RedisConfig};
use dogpile::{Backend, Config, MemoryBackend, Region};
#[cfg(feature = "redis")]
use dogpile_harness::Redis;

use super::{HOUR, region};

/// One backend, and any number of regions on it that share nothing else, like hosts.
pub(crate) enum Fleet {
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
    pub(crate) fn memory() -> Self {
        Self::Memory(MemoryBackend::new())
    }

    #[cfg(feature = "redis")]
    pub(crate) fn redis() -> Self {
        Self::Redis(Redis::start())
    }

    pub(crate) fn backend(&self) -> Arc<dyn Backend> {
        match self {
            Self::Memory(backend) => Arc::new(backend.clone()),
            #[cfg(feature = "redis")]
            Self::Redis(redis) => Arc::new(patient(redis.url())),
        }
    }

    pub(crate) fn host_with(&self, config: Config) -> Region {
        region(config.backend(self.backend()))
    }

    /// A host that trusts its copies for ever, so that only its own changes and notices can drop them.
    pub(crate) fn host(&self) -> Region {
        self.host_with(Config::new().local_ttl(HOUR))
    }

    /// A host that asks the backend on every call.
    pub(crate) fn strict_host(&self) -> Region {
        self.host_with(Config::new().local_ttl(std::time::Duration::ZERO))
    }
}
