//! What only Redis can show.

mod connecting;
mod credentials;
mod hosted;
mod notices;
mod outages;
mod recovery;
mod replicas;
mod runtimes;
mod scale;
mod stored;
#[cfg(feature = "tls")]
mod tls;
#[cfg(feature = "conformance")]
mod topologies;
mod traffic;

use dogpile::redis::RedisConfig;
use dogpile::{BreakerState, Config, Region};
use dogpile_harness::Redis;

use crate::support::*;

fn host(redis: impl Into<RedisConfig>, config: Config) -> Region {
    region(config.backend(patient(redis)))
}

fn strict() -> Config {
    Config::new().local_ttl(ms(0))
}

fn trusting() -> Config {
    Config::new().local_ttl(HOUR)
}

fn quick(config: Config) -> Config {
    config.breaker_cooldown(ms(50))
}

/// Refuses dogpile's user, or lets it in again, while the data stays.
fn allow(redis: &Redis, allowed: bool) -> String {
    redis.run(&format!(
        "ACL SETUSER app on >secret ~* &* {}",
        if allowed { "+@all" } else { "-@all" }
    ));
    format!("redis://app:secret@{}", redis.address())
}

/// Waits until `host` acts on notices from `redis`. Before that, its copies may be doubted once.
async fn listening(host: &Region, redis: &Redis) {
    let other = self::host(redis.url(), strict());
    for round in 0..2 {
        other.set("probe", round, &lasting()).await.unwrap();
        eventually("a notice arrives", async || host.get("probe").await.unwrap() == Some(round))
            .await;
    }
    other.close().await;
}

/// Waits until the host uses its backend again, and has nothing left to replay.
async fn recovered(host: &Region) {
    eventually("the host recovers", async || {
        host.stats().breaker == BreakerState::Closed && host.contains("").await.is_ok()
    })
    .await;
}
