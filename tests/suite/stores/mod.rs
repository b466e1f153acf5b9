//! The `Store` adapter, and what only the backends on it can show.

mod adapter;
#[cfg(all(feature = "file", unix))]
mod file;
#[cfg(feature = "memcached")]
mod memcached;
#[cfg(all(feature = "file", feature = "memcached", feature = "redis"))]
mod settings;

use dogpile::{Backend, Config, Region};

use crate::support::*;

/// A host that asks its backend on every call.
fn host(backend: impl Backend) -> Region {
    region(Config::new().backend(backend).local_ttl(ms(0)))
}

/// What the key holds, or else `value`.
async fn load(host: &Region, key: &str, value: u32) -> u32 {
    host.get_or_create(key, &lasting(), || async { value }).await
}

/// Two hosts load a value of this size, each of its own byte. Returns the bytes that they end up with.
async fn load_on_both(hosts: &[Region; 2], key: &str, len: usize) -> [u8; 2] {
    let mut bytes = [0; 2];
    for _ in 0..2 {
        for (at, host) in hosts.iter().enumerate() {
            bytes[at] =
                host.get_or_create(key, &lasting(), || async { vec![at as u8; len] }).await[0];
        }
    }
    bytes
}
