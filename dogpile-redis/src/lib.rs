//! The Redis backend of the `dogpile` cache. Use it as `dogpile::redis`.
//!
//! fred serves as one connection to one server. Discovery, routing and reconnection are done here,
//! so that one dead node stalls no other, and no command that may have run is sent again.

mod address;
mod announce;
mod backend;
mod batcher;
mod clock;
mod command;
mod config;
mod connection;
mod deployment;
mod describe;
mod discovery;
mod error;
mod notices;
mod pool;
mod reads;
mod replicas;
mod router;
mod scan;
mod scripts;
mod session;
mod staging;
mod survey;
mod topology;

pub use backend::RedisBackend;
#[cfg(feature = "tls")]
pub use config::TlsConfig;
pub use config::{Credentials, RedisConfig};
