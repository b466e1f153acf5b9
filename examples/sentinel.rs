//! Sentinel, with a second Redis to fall back on. Stop servers while it runs: the calls go on.
//!
//! ```text
//! cargo run --example sentinel -- \
//!     'redis-sentinel://127.0.0.1:26379?sentinelServiceName=cache' redis://127.0.0.1:6380
//! ```

use std::time::Duration;

use dogpile::redis::{RedisBackend, RedisConfig};
use dogpile::{Config, cache_on_arguments};

#[cache_on_arguments(ttl = 1, lock = 2)]
async fn exchange_rate(currency: &str) -> f64 {
    println!("loading the rate of {currency}");
    1.08
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let [sentinels, fallback] = &std::env::args().skip(1).collect::<Vec<_>>()[..] else {
        anyhow::bail!("usage: sentinel SENTINEL_URL FALLBACK_URL");
    };
    let primary = RedisConfig::url(sentinels).timeout(Duration::from_millis(250));
    let config = Config::new()
        .backend(RedisBackend::connect(primary).await?)
        .fallback(RedisBackend::connect_lazy(fallback)?)
        .breaker_failures(2);
    dogpile::global().configure(config)?;

    for _ in 0..240 {
        let rate = exchange_rate("EUR").await;
        println!("rate {rate}, breaker {:?}", dogpile::global().stats().breaker);
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    dogpile::global().close().await;
    Ok(())
}
