//! Hits that stay in the process.

use std::hint::black_box;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use cached::macros::{cached, concurrent_cached};
use dogpile::cache_on_arguments;

use crate::origin::{load, zipf};
use crate::rounds::race;
use crate::tasks::{self, Callers};

const TURN: Duration = Duration::from_millis(300);
const CAPACITY: u64 = 100_000;

#[derive(serde::Serialize, serde::Deserialize)]
struct User {
    id: u64,
    name: String,
}

fn user(tenant: &str, id: u64) -> Arc<User> {
    load(Arc::new(User { id, name: tenant.to_owned() }))
}

#[cache_on_arguments(ttl = 3600)]
async fn dogpile_number(key: u64) -> u64 {
    load(key)
}

#[cache_on_arguments(ttl = 3600)]
async fn dogpile_user(tenant: &str, id: u64) -> Arc<User> {
    user(tenant, id)
}

#[cached(max_size = 100_000, ttl_secs = 3600)]
async fn locked_number(key: u64) -> u64 {
    load(key)
}

#[cached(
    max_size = 100_000,
    ttl_secs = 3600,
    key = "(String, u64)",
    convert = "{ (tenant.to_owned(), id) }"
)]
async fn locked_user(tenant: &str, id: u64) -> Arc<User> {
    user(tenant, id)
}

#[concurrent_cached(max_size = 100_000, ttl_secs = 3600)]
async fn sharded_number(key: u64) -> u64 {
    load(key)
}

#[concurrent_cached(
    max_size = 100_000,
    ttl_secs = 3600,
    key = "(String, u64)",
    convert = "{ (tenant.to_owned(), id) }"
)]
async fn sharded_user(tenant: &str, id: u64) -> Arc<User> {
    user(tenant, id)
}

pub(crate) fn moka<K, V>(capacity: u64) -> moka::future::Cache<K, V>
where
    K: std::hash::Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    moka::future::Cache::builder()
        .max_capacity(capacity)
        .time_to_live(Duration::from_secs(3600))
        .build()
}

async fn moka_number(key: u64) -> u64 {
    static CACHE: LazyLock<moka::future::Cache<u64, u64>> = LazyLock::new(|| moka(CAPACITY));
    CACHE.get_with(key, async { load(key) }).await
}

async fn moka_user(tenant: &str, id: u64) -> Arc<User> {
    static CACHE: LazyLock<moka::future::Cache<(String, u64), Arc<User>>> =
        LazyLock::new(|| moka(CAPACITY));
    CACHE.get_with((tenant.to_owned(), id), async { user(tenant, id) }).await
}

fn quick<K: std::hash::Hash + Eq, V: Clone>() -> quick_cache::sync::Cache<K, V> {
    quick_cache::sync::Cache::new(CAPACITY as usize)
}

async fn quick_number(key: u64) -> u64 {
    static CACHE: LazyLock<quick_cache::sync::Cache<u64, u64>> = LazyLock::new(quick);
    CACHE.get(&key).unwrap_or_else(|| {
        CACHE.insert(key, load(key));
        key
    })
}

async fn quick_user(tenant: &'static str, id: u64) -> Arc<User> {
    static CACHE: LazyLock<quick_cache::sync::Cache<(&str, u64), Arc<User>>> = LazyLock::new(quick);
    CACHE.get(&(tenant, id)).unwrap_or_else(|| {
        let user = user(tenant, id);
        CACHE.insert((tenant, id), user.clone());
        user
    })
}

pub(crate) fn run() {
    println!(
        "| Million hits a second | dogpile | `#[cached]` | `#[concurrent_cached]` | moka | quick_cache | × cached | × moka |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    let rows = [
        (false, 1, 1),
        (false, 1, 10_000),
        (false, 2, 1),
        (false, 2, 10_000),
        (true, 1, 10_000),
        (true, 2, 10_000),
    ];
    for (users, threads, keys) in rows {
        let callers = Callers { runtime: &tasks::runtime(threads), count: threads, burst: 1 << 16 };
        let (trace, tenant) = (&zipf(keys, 0.0, 1 << 16).into(), black_box("tenant-europe-42"));
        let rates = if users {
            race(
                TURN,
                [
                    &|turn| callers.hits(trace, turn, move |id| dogpile_user(tenant, id)),
                    &|turn| callers.hits(trace, turn, move |id| locked_user(tenant, id)),
                    &|turn| callers.hits(trace, turn, move |id| sharded_user(tenant, id)),
                    &|turn| callers.hits(trace, turn, move |id| moka_user(tenant, id)),
                    &|turn| callers.hits(trace, turn, move |id| quick_user(tenant, id)),
                ],
            )
        } else {
            race(
                TURN,
                [
                    &|turn| callers.hits(trace, turn, dogpile_number),
                    &|turn| callers.hits(trace, turn, locked_number),
                    &|turn| callers.hits(trace, turn, sharded_number),
                    &|turn| callers.hits(trace, turn, moka_number),
                    &|turn| callers.hits(trace, turn, quick_number),
                ],
            )
        };
        let shape = if users { "`(&str, u64)` to `Arc`" } else { "`u64` to `u64`" };
        let (cached, moka) = (rates.lead_over(rates.better_of(1, 2)), rates.lead_over(3));
        let cells = rates.cells(1e6);
        println!("| {shape}, threads: {threads}, keys: {keys} | {cells} | {cached:.2} | {moka} |");
    }
}
