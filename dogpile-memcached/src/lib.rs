//! The memcached backend of the `dogpile` cache. Depend on `dogpile`, with its `memcached` feature.

mod backend;
mod batcher;
mod clock;
mod config;
mod error;
mod inquiry;
mod names;
mod page;
mod pool;
mod requests;
mod server;
mod store;

pub use backend::MemcachedBackend;
pub use config::MemcachedConfig;
