use std::sync::Arc;

#[cfg(feature = "redis")]
use dogpile::redis::{RedisBackend, RedisConfig};
use dogpile::{Backend, Config, MemoryBackend, Region};
#[cfg(feature = "redis")]
use dogpile_harness::Redis;

#[cfg(feature = "file")]
use dogpile::file::{FileBackend, FileConfig};
#[cfg(feature = "memcached")]
use dogpile::memcached::{MemcachedBackend, MemcachedConfig};
#[cfg(feature = "memcached")]
use dogpile_harness::Memcached;

use super::{HOUR, Silent, region};

/// One backend, and any number of regions on it that share nothing else, like hosts.
pub(crate) enum Fleet {
    /// The default backend, where all hosts are one.
    Alone(Region),
    Memory(MemoryBackend),
    #[cfg(feature = "redis")]
    Redis(Redis),
    /// Hosts on one backend hear of each other's changes. Deaf ones have backends of their own.
    #[cfg(feature = "memcached")]
    Memcached(Memcached, MemcachedBackend),
    #[cfg(feature = "file")]
    File(tempfile::TempDir, FileBackend),
}

#[cfg(feature = "memcached")]
pub(crate) fn on_memcached(url: &str) -> MemcachedBackend {
    MemcachedBackend::connect_lazy(MemcachedConfig::url(url).timeout(super::PATIENCE)).unwrap()
}

#[cfg(feature = "file")]
pub(crate) fn in_folder(config: impl Into<FileConfig>) -> FileBackend {
    let opening = FileBackend::open(config.into().timeout(super::PATIENCE));
    dogpile::__private::block_on(Box::pin(opening)).unwrap()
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

    #[cfg(feature = "memcached")]
    pub(crate) fn memcached() -> Self {
        let server = Memcached::with("-I 16m -m 256");
        let backend = on_memcached(&server.url());
        Self::Memcached(server, backend)
    }

    #[cfg(feature = "file")]
    pub(crate) fn file() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let backend = in_folder(&folder);
        Self::File(folder, backend)
    }

    /// As another process would have it.
    pub(crate) fn backend_apart(&self) -> Arc<dyn Backend> {
        match self {
            #[cfg(feature = "memcached")]
            Self::Memcached(server, _) => Arc::new(on_memcached(&server.url())),
            #[cfg(feature = "file")]
            Self::File(folder, _) => Arc::new(in_folder(folder)),
            _ => self.backend(),
        }
    }

    pub(crate) fn backend(&self) -> Arc<dyn Backend> {
        match self {
            Self::Alone(_) => panic!("the default backend is its region's alone"),
            Self::Memory(backend) => Arc::new(backend.clone()),
            #[cfg(feature = "redis")]
            Self::Redis(redis) => Arc::new(patient(redis.url())),
            #[cfg(feature = "memcached")]
            Self::Memcached(_, backend) => Arc::new(backend.clone()),
            #[cfg(feature = "file")]
            Self::File(_, backend) => Arc::new(backend.clone()),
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
