//! One attribute makes an async function safe from cache stampedes across a whole fleet.
//!
//! ```
//! use dogpile::cache_on_arguments;
//!
//! #[cache_on_arguments(ttl = 5, lock = 2)]
//! async fn user_name(id: u64) -> Result<String, std::io::Error> {
//!     Ok(format!("user {id}")) // a slow query, run once however many callers and hosts ask
//! }
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     // With this line the fleet shares one cache; without it, each process has its own.
//!     // dogpile::init("redis://127.0.0.1:6379").await?;
//!
//!     assert_eq!(user_name(7).await?, "user 7");
//!     user_name::save_to_cache("Ada".into(), 7).await?;
//!     assert_eq!(user_name(7).await?, "Ada");
//!     user_name::invalidate(7).await?;
//!     assert_eq!(user_name(7).await?, "user 7");
//!     Ok(())
//! }
//! ```
//!
//! With `ttl = 5` an entry is fresh for 5 to 10 seconds, because of jitter. It may then be served
//! stale for as long again, while one caller refreshes it.
//!
//! - [`cache_on_arguments`] is the attribute, with all its options. With `local` it also caches
//!   values that cannot be serialized, and functions that are not async.
//! - A [`Region`] is a part of the cache: direct calls, batches, counters, group invalidation.
//! - [`Config`] sets a region up in code, and [`Settings`] from a file or the environment.
//!
//! # Features
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `redis` | yes | `init` and the `redis` module |
//! | `tls` | | `rediss://`, by rustls |
//! | `memcached` | | the `memcached` module |
//! | `file` | | the `file` module |
//! | `metrics` | | counters, gauges and histograms for the `metrics` crate |
//! | `conformance` | | the test suite for a [`backend`] of your own |

mod settings;

#[doc(hidden)]
pub mod __private {
    pub use dogpile_core::__private::*;
    pub use dogpile_macros::name_arguments;

    pub mod operator {
        pub use crate::settings::operator::*;
    }
}
#[doc(inline)]
pub use dogpile_core::{
    BoxError, BreakerState, Codec, Config, Encoding, EntryInfo, Error, ErrorKind, Format,
    Inspection, Json, LoadFailed, ManualClock, MemoryBackend, MemoryConfig, MessagePack, Options,
    Region, SharingErrors, Stats, backend, backend::Backend, depends_on, global,
};
#[doc = include_str!("../docs/attribute.md")]
#[doc(inline)]
pub use dogpile_macros::cache_on_arguments;
pub use settings::Settings;

/// The Redis backend: standalone, Sentinel and Cluster.
#[cfg(feature = "redis")]
pub mod redis {
    #[cfg(feature = "tls")]
    #[doc(inline)]
    pub use dogpile_redis::TlsConfig;
    #[doc(inline)]
    pub use dogpile_redis::{Credentials, RedisBackend, RedisConfig};
}

/// The memcached backend.
#[cfg(feature = "memcached")]
pub mod memcached {
    #[doc(inline)]
    pub use dogpile_memcached::{MemcachedBackend, MemcachedConfig};
}

/// The file backend: a folder that one user's processes share.
#[cfg(feature = "file")]
pub mod file {
    #[doc(inline)]
    pub use dogpile_file::{FileBackend, FileConfig};
}

/// Connects to Redis and configures the [`global`] region with it and the default settings.
///
/// # Errors
/// If the URL is wrong, Redis cannot be reached or refuses the credentials, or the global region
/// is already configured.
#[cfg(feature = "redis")]
pub async fn init(redis: impl Into<redis::RedisConfig>) -> Result<(), Error> {
    global().configure(Config::new().backend(redis::RedisBackend::connect(redis).await?))
}

/// Compiles and runs the Rust in the manual.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($name:ident: $path:literal,)*) => {$(
            #[doc = include_str!($path)]
            mod $name {}
        )*};
    }

    pages! {
        readme: "../README.md",
        architecture: "../docs/architecture.md",
        backends: "../docs/backends.md",
        comparison: "../docs/comparison.md",
        invalidation: "../docs/invalidation.md",
        local: "../docs/local.md",
        observability: "../docs/observability.md",
        origin: "../docs/origin.md",
        performance: "../docs/performance.md",
        redis: "../docs/redis.md",
        regions: "../docs/regions.md",
        reliability: "../docs/reliability.md",
        settings: "../docs/settings.md",
        testing: "../docs/testing.md",
        values: "../docs/values.md",
    }
}
