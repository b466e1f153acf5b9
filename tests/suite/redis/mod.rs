//! What only Redis can show.

mod check;
mod connecting;
mod credentials;
mod hosted;
mod large;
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

use dogpile::redis::{RedisBackend, RedisConfig};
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

/// Holds some loads up until each one's lease has been renewed on one of these servers.
async fn renews_leases(host: &Region, servers: &[Redis]) {
    let origin = Origin::default();
    let pause = origin.pause();
    let calls =
        Calls::spawn(10, |n| origin.call_with(host, &format!("slow{n}"), lasting().lock(secs(2))));
    let renewed = |redis: &Redis| {
        let times = |key: &String| redis.run(&format!("HMGET {key} began until")).texts();
        let is_renewed = |times: &Vec<String>| {
            times[1].parse::<f64>().unwrap() > times[0].parse::<f64>().unwrap() + 2000.0
        };
        redis.run("KEYS *slow*:lock").texts().iter().map(times).filter(is_renewed).count()
    };
    eventually("all are renewed", async || servers.iter().map(renewed).sum::<usize>() == 10).await;
    drop(pause);
    calls.results().await;
}

async fn connect(config: impl Into<RedisConfig>) -> RedisBackend {
    RedisBackend::connect(config.into().timeout(PATIENCE).connect_timeout(PATIENCE)).await.unwrap()
}
