//! Four processes send 125 callers each at one key.

use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use cached::macros::concurrent_cached;
use cachekit::{CacheKit, CachekitError, cachekit};
use dogpile::cache_on_arguments;
use dogpile_harness::{Redis, quantile};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use crate::child::{Child, Task};
use crate::on_redis::cached_store;
use crate::origin::{load, loads, page};
use crate::rounds::Figure;

const TTL: Duration = Duration::from_secs(2);
const LOAD_TIME: Duration = Duration::from_millis(50);
const ROUNDS: u64 = 5;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Contender {
    Dogpile,
    Cached,
    Moka,
    Cachekit,
}

static URL: OnceLock<String> = OnceLock::new();
static CACHEKIT: OnceLock<CacheKit> = OnceLock::new();

async fn slow(key: u64) -> String {
    tokio::time::sleep(load(LOAD_TIME)).await;
    page(key)
}

/// Without jitter, so that it is known when the key has expired.
#[cache_on_arguments(ttl = TTL, jitter = 0)]
async fn with_dogpile(key: u64) -> String {
    slow(key).await
}

#[concurrent_cached(
    map_error = "|error| error.to_string()",
    ty = "cached::AsyncRedisCache<u64, String>",
    create = "{ cached_store(URL.get().unwrap(), TTL).await }"
)]
async fn with_cached(key: u64) -> Result<String, String> {
    Ok(slow(key).await)
}

async fn with_moka(key: u64) -> String {
    static CACHE: LazyLock<moka::future::Cache<u64, String>> =
        LazyLock::new(|| moka::future::Cache::builder().time_to_live(TTL).build());
    CACHE.get_with(key, slow(key)).await
}

#[cachekit(client = cache, ttl = 2, interop = "page", namespace = "bench")]
async fn with_cachekit(cache: &CacheKit, key: u64) -> Result<String, CachekitError> {
    Ok(slow(key).await)
}

pub(crate) async fn connect(url: String) {
    dogpile::init(&url).await.unwrap();
    let _ = CACHEKIT.set(CacheKit::production(&url).await.unwrap().build().unwrap());
    URL.set(url).unwrap();
}

/// This process's loads, and each caller's milliseconds.
pub(crate) async fn wave(contender: Contender, key: u64) -> (u64, Vec<f64>) {
    let (started, before) = (Instant::now(), loads());
    let call = || async move {
        let found = match contender {
            Contender::Dogpile => with_dogpile(key).await,
            Contender::Cached => with_cached(key).await.unwrap(),
            Contender::Moka => with_moka(key).await,
            Contender::Cachekit => with_cachekit(CACHEKIT.get().unwrap(), key).await.unwrap(),
        };
        assert_eq!(found, page(key));
        started.elapsed().as_secs_f64() * 1e3
    };
    let latencies = try_join_all((0..125).map(|_| tokio::spawn(call()))).await.unwrap();
    (loads() - before, latencies)
}

/// Loads, p50, p99 and commands.
fn measure(redis: &Redis, children: &mut [Child], contender: Contender, key: u64) -> [f64; 4] {
    redis.run("CONFIG RESETSTAT");
    children.iter_mut().for_each(|child| child.send(&Task::Wave(contender, key)));
    let (loads, latencies): (Vec<u64>, Vec<Vec<f64>>) =
        children.iter().map(Child::receive::<(u64, Vec<f64>)>).unzip();
    let (mut latencies, commands) =
        (latencies.concat(), redis.command_counts().values().sum::<u64>());
    [
        loads.iter().sum::<u64>() as f64,
        quantile(&mut latencies, 0.5),
        quantile(&mut latencies, 0.99),
        commands as f64,
    ]
}

pub(crate) fn run() {
    let redis = Redis::start();
    let mut children = [(); 4].map(|()| Child::on(&redis.url()));
    let all = [
        ("dogpile", Contender::Dogpile),
        ("cached", Contender::Cached),
        ("moka", Contender::Moka),
        ("cachekit-rs", Contender::Cachekit),
    ];
    let mut everyone =
        |key| all.map(|(_, contender)| measure(&redis, &mut children, contender, key));
    everyone(ROUNDS);
    let round = |key| {
        let cold = everyone(key);
        std::thread::sleep(TTL + 4 * LOAD_TIME);
        [cold, everyone(key)]
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    println!("| Key | Cache | Loads | p50, ms | p99, ms | Redis commands |");
    println!("|---|---|--:|--:|--:|--:|");
    for (phase, key) in ["cold", "expired"].into_iter().enumerate() {
        for (at, (name, _)) in all.iter().enumerate() {
            let [loads, p50, p99, commands] = [0, 1, 2, 3]
                .map(|column| Figure::of(rounds.iter().map(|round| round[phase][at][column])));
            println!("| {key} | {name} | {loads:.0} | {p50} | {p99} | {commands:.0} |");
        }
    }
}
