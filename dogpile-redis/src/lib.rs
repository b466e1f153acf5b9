//! The Redis backend of the `dogpile` cache. Use it as `dogpile::redis`.
//!
//! fred serves as one connection to one server. Discovery, routing and reconnection are done here,
//! so that one dead node stalls no other, and no command is ever sent twice or late.

mod backend;
mod client;
mod command;
mod config;
mod error;
mod gather;
mod lane;
mod link;
mod notices;
mod reads;
mod replicas;
mod scripts;
mod topology;

pub use backend::RedisBackend;
pub use config::RedisConfig;
#[cfg(feature = "tls")]
pub use config::TlsConfig;
