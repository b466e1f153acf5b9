//! A backend whose shards fail one by one.

mod outages;
mod recovery;
mod stamps;

use dogpile::{BreakerState, Config, MemoryBackend, Region};

use crate::support::*;

fn host(backend: &MemoryBackend, config: Config) -> (Region, Sharded) {
    let link = Sharded::on(backend);
    (region(config.backend(link.clone()).breaker_failures(1).breaker_cooldown(ms(20))), link)
}

fn strict(backend: &MemoryBackend) -> (Region, Sharded) {
    host(backend, Config::new().local_ttl(ms(0)))
}

/// Returns once the host has noticed.
async fn lose((host, link): &(Region, Sharded), shard: u64) {
    link.lose(shard);
    host.get::<u8>(&keys_on::<1>(shard)[0]).await.unwrap();
    assert_ne!(host.stats().breaker, BreakerState::Closed);
}

/// That of the region's stamp.
fn root_shard() -> u64 {
    Sharded::shard_of("dogpile:{test}:stamp")
}

fn other_shard() -> u64 {
    (root_shard() + 1) % 3
}

/// Direct keys.
fn keys_on<const N: usize>(shard: u64) -> [String; N] {
    let names = (0..).map(|n| format!("k{n}"));
    let mut names =
        names.filter(|name| Sharded::shard_of(&format!("dogpile:{{test/{name}}}")) == shard);
    std::array::from_fn(|_| names.next().unwrap())
}

/// A tag whose stamp in the root region is on this shard.
fn tag_on(shard: u64) -> String {
    let stamp = |tag: &str| {
        format!("dogpile:{{test#{}}}:stamp", &blake3::hash(tag.as_bytes()).to_hex()[..32])
    };
    (0..).map(|n| format!("t{n}")).find(|tag| Sharded::shard_of(&stamp(tag)) == shard).unwrap()
}

async fn recovered(host: &Region) {
    eventually("the host recovers", async || {
        host.stats().breaker == BreakerState::Closed && host.count().await.is_ok()
    })
    .await;
}
