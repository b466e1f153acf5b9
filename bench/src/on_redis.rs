//! Hits on Redis.

use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use cached::macros::concurrent_cached;
use dogpile::redis::RedisBackend;
use dogpile::{Config, Region, cache_on_arguments};
use dogpile_harness::Redis;
use fred::prelude::{Builder, Client, ClientLike, KeysInterface};
use futures_util::future::join_all;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;

use crate::origin::{load, page, zipf};
use crate::rounds::race;
use crate::tasks::Callers;

const TURN: Duration = Duration::from_millis(500);

static URL: OnceLock<String> = OnceLock::new();
static FRED: OnceLock<Client> = OnceLock::new();
static STRICT: LazyLock<Region> = LazyLock::new(|| Region::new("strict"));
static TIERED: LazyLock<Region> = LazyLock::new(|| Region::new("tiered"));

#[cache_on_arguments(ttl = 3600, region = STRICT)]
async fn strict(key: u64) -> String {
    load(page(key))
}

#[cache_on_arguments(ttl = 3600, region = TIERED)]
async fn tiered(key: u64) -> String {
    load(page(key))
}

pub(crate) async fn cached_store<V: Serialize + DeserializeOwned + Send>(
    url: &str,
    ttl: Duration,
) -> cached::AsyncRedisCache<u64, V> {
    cached::AsyncRedisCache::builder("bench").ttl(ttl).connection_string(url).build().await.unwrap()
}

#[concurrent_cached(
    map_error = "|error| error.to_string()",
    ty = "cached::AsyncRedisCache<u64, String>",
    create = "{ cached_store(URL.get().unwrap(), Duration::from_secs(3600)).await }"
)]
async fn cached_page(key: u64) -> Result<String, String> {
    Ok(load(page(key)))
}

pub(crate) async fn fred(url: &str) -> Client {
    let mut builder = Builder::from_config(fred::prelude::Config::from_url(url).unwrap());
    let client = builder
        .with_connection_config(|connection| connection.tcp.nodelay = Some(true))
        .build()
        .unwrap();
    client.init().await.unwrap();
    client
}

async fn bare_get(key: u64) -> String {
    FRED.get().unwrap().get(format!("bare:{key}")).await.unwrap()
}

pub(crate) fn run() {
    let (redis, runtime) = (Redis::start(), &Runtime::new().unwrap());
    let url = URL.get_or_init(|| redis.url());
    runtime.block_on(async {
        let backend = RedisBackend::connect(url).await.unwrap();
        STRICT.configure(Config::new().backend(backend.clone()).local_ttl(Duration::ZERO)).unwrap();
        TIERED.configure(Config::new().backend(backend)).unwrap();
        FRED.set(fred(url).await).unwrap();
        for key in 0..10_000 {
            let _ = (strict(key).await, tiered(key).await, cached_page(key).await);
            let () = FRED
                .get()
                .unwrap()
                .set(format!("bare:{key}"), page(key), None, None, false)
                .await
                .unwrap();
        }
    });
    println!("| Thousand hits a second | dogpile | cached | bare fred GET | × cached |");
    println!("|---|--:|--:|--:|--:|");
    for (local, callers, keys) in
        [(false, 1, 1000), (false, 64, 1000), (false, 512, 10_000), (true, 64, 10_000)]
    {
        let trace = &zipf(keys, if local { 1.0 } else { 0.0 }, 1 << 18).into();
        let tasks = Callers { runtime, count: callers, burst: 16 };
        let rates = race(
            TURN,
            [
                &|turn| {
                    if local {
                        tasks.hits(trace, turn, tiered)
                    } else {
                        tasks.hits(trace, turn, strict)
                    }
                },
                &|turn| tasks.hits(trace, turn, async |key| cached_page(key).await.unwrap()),
                &|turn| tasks.hits(trace, turn, bare_get),
            ],
        );
        let setting = if local { "default local tier, Zipf" } else { "`local_ttl = 0`" };
        println!(
            "| {setting}, callers: {callers}, keys: {keys} | {} | {:.2} |",
            rates.cells(1e3),
            rates.lead_over(1)
        );
    }
    assert_eq!(
        (STRICT.stats().local_hits, STRICT.stats().fallbacks, TIERED.stats().fallbacks),
        (0, 0, 0)
    );
    runtime.block_on(join_all([STRICT.close(), TIERED.close()]));
}
