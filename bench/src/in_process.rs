//! Hits that stay in the process.

use std::hint::black_box;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use cached::macros::concurrent_cached;
use dogpile::cache_on_arguments;

use crate::origin::{load, zipf};
use crate::rounds::race;

const TURN: Duration = Duration::from_millis(400);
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

#[concurrent_cached(max_size = 100_000, ttl_secs = 3600)]
async fn cached_number(key: u64) -> u64 {
    load(key)
}

#[concurrent_cached(
    max_size = 100_000,
    ttl_secs = 3600,
    key = "(String, u64)",
    convert = "{ (tenant.to_owned(), id) }"
)]
async fn cached_user(tenant: &str, id: u64) -> Arc<User> {
    user(tenant, id)
}

fn moka<K, V>() -> moka::future::Cache<K, V>
where
    K: std::hash::Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    moka::future::Cache::builder()
        .max_capacity(CAPACITY)
        .time_to_live(Duration::from_secs(3600))
        .build()
}

async fn moka_number(key: u64) -> u64 {
    static CACHE: LazyLock<moka::future::Cache<u64, u64>> = LazyLock::new(moka);
    CACHE.get_with(key, async { load(key) }).await
}

async fn moka_user(tenant: &str, id: u64) -> Arc<User> {
    static CACHE: LazyLock<moka::future::Cache<(String, u64), Arc<User>>> = LazyLock::new(moka);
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

/// Calls per second over all threads. `call` must return its key.
fn rate<F: Future<Output = u64>>(
    threads: usize,
    trace: &[u64],
    turn: Duration,
    call: impl Fn(u64) -> F + Sync,
) -> f64 {
    let one = |thread: usize| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (later, earlier) = trace.split_at(thread * trace.len() / threads);
        let (started, mut calls) = (Instant::now(), 0);
        runtime.block_on(async {
            while started.elapsed() < turn {
                for part in [earlier, later] {
                    for &key in part {
                        assert!(call(black_box(key)).await == key);
                    }
                }
                calls += trace.len();
            }
        });
        calls as f64 / started.elapsed().as_secs_f64()
    };
    std::thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|thread| scope.spawn(move || one(thread))).collect();
        running.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

pub(crate) fn run() {
    println!(
        "| Million hits a second | dogpile | cached | moka | quick_cache | × cached | × moka |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let rows = [
        (false, 1, 1),
        (false, 1, 10_000),
        (false, 2, 1),
        (false, 2, 10_000),
        (true, 1, 10_000),
        (true, 2, 10_000),
    ];
    for (users, threads, keys) in rows {
        let (trace, tenant) = (&zipf(keys, 0.0, 1 << 16), black_box("tenant-europe-42"));
        let rates = if users {
            race(
                TURN,
                [
                    &|turn| {
                        rate(threads, trace, turn, async |id| dogpile_user(tenant, id).await.id)
                    },
                    &|turn| rate(threads, trace, turn, async |id| cached_user(tenant, id).await.id),
                    &|turn| rate(threads, trace, turn, async |id| moka_user(tenant, id).await.id),
                    &|turn| rate(threads, trace, turn, async |id| quick_user(tenant, id).await.id),
                ],
            )
        } else {
            race(
                TURN,
                [
                    &|turn| rate(threads, trace, turn, dogpile_number),
                    &|turn| rate(threads, trace, turn, cached_number),
                    &|turn| rate(threads, trace, turn, moka_number),
                    &|turn| rate(threads, trace, turn, quick_number),
                ],
            )
        };
        let shape = if users { "`(&str, u64)` to `Arc`" } else { "`u64` to `u64`" };
        let (cells, cached, moka) = (rates.cells(1e6), rates.lead_over(1), rates.lead_over(2));
        println!("| {shape}, threads: {threads}, keys: {keys} | {cells} | {cached:.2} | {moka} |");
    }
}
