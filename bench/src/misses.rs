//! Calls that all miss, load and store: in the process with the cache full, and on Redis.
//!
//! A load only builds its value, so nearly all that is timed is the cache's own work.

use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use cached::macros::{cached, concurrent_cached};
use dogpile::redis::RedisBackend;
use dogpile::{Config, Region, cache_on_arguments};
use dogpile_harness::Redis;

use crate::in_process::moka;
use crate::on_redis::cached_store;
use crate::origin::{Person, file, load, page, people};
use crate::rounds::take_turns;
use crate::tasks::{self, Callers};

const TURN: Duration = Duration::from_millis(400);

static URL: OnceLock<String> = OnceLock::new();
static LOCAL: LazyLock<Region> = LazyLock::new(|| Region::new("local"));
static SHARED: LazyLock<Region> = LazyLock::new(|| Region::new("shared"));

/// A module that races one kind of value in the process, in caches with room for `$room`.
macro_rules! in_process {
    ($name:ident: $value:ty = $make:expr, $room:literal $(, $option:ident)?) => {
        mod $name {
            use super::*;

            #[cache_on_arguments(ttl = 3600, region = LOCAL $(, $option = $room)?)]
            async fn ours(key: u64) -> $value {
                load($make(key))
            }

            #[cached(max_size = $room, ttl_secs = 3600)]
            async fn locked(key: u64) -> $value {
                load($make(key))
            }

            #[concurrent_cached(max_size = $room, ttl_secs = 3600)]
            async fn sharded(key: u64) -> $value {
                load($make(key))
            }

            async fn in_moka(key: u64) -> $value {
                static CACHE: LazyLock<moka::future::Cache<u64, $value>> =
                    LazyLock::new(|| moka($room));
                CACHE.get_with(key, async { load($make(key)) }).await
            }

            pub(super) fn row(name: &str, threads: usize, burst: usize) {
                let runtime = &tasks::runtime(threads);
                let filling = Callers { runtime, count: 1, burst: 2 * $room };
                let callers = Callers { runtime, count: threads, burst };
                let once = Duration::from_millis(50);
                let evictions = LOCAL.stats().evictions;
                filling.misses(once, ours);
                filling.misses(once, locked);
                filling.misses(once, sharded);
                filling.misses(once, in_moka);
                assert!(LOCAL.stats().evictions > evictions, "the cache is not full");
                let rates = take_turns(
                    TURN,
                    [
                        &|turn| callers.misses(turn, ours),
                        &|turn| callers.misses(turn, locked),
                        &|turn| callers.misses(turn, sharded),
                        &|turn| callers.misses(turn, in_moka),
                    ],
                );
                let (cached, moka) = (rates.lead_over(rates.better_of(1, 2)), rates.lead_over(3));
                let cells = rates.cells(1e3);
                println!("| {name}, threads: {threads} | {cells} | {cached:.2} | {moka:.2} |");
            }
        }
    };
}

in_process!(numbers: u64 = std::convert::identity, 100_000);
in_process!(structs: Vec<Person> = people, 1000, max_entries);

pub(crate) fn in_process() {
    println!(
        "| Thousand misses a second | dogpile | `#[cached]` | `#[concurrent_cached]` | moka | × cached | × moka |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    numbers::row("`u64`", 1, 1024);
    numbers::row("`u64`", 2, 1024);
    structs::row("100 structs", 1, 16);
}

/// The same on Redis. cached wants its store's type as text.
macro_rules! on_redis {
    ($name:ident: $value:ty = $make:expr, $store:literal) => {
        mod $name {
            use super::*;

            #[cache_on_arguments(ttl = 3600, region = SHARED)]
            async fn ours(key: u64) -> $value {
                load($make(key))
            }

            #[concurrent_cached(
                map_error = "|error| error.to_string()",
                ty = $store,
                create = "{ cached_store(URL.get().unwrap(), Duration::from_secs(3600)).await }"
            )]
            async fn theirs(key: u64) -> Result<$value, String> {
                Ok(load($make(key)))
            }

            pub(super) fn row(name: &str, redis: &Redis, callers: Callers<'_>) {
                let then_empty = |rate| (redis.run("FLUSHALL"), rate).1;
                let contenders: [&dyn Fn(Duration) -> f64; 2] = [
                    &|turn| then_empty(callers.misses(turn, ours)),
                    &|turn| then_empty(callers.misses(turn, async |key| theirs(key).await.unwrap())),
                ];
                contenders.iter().for_each(|warm_up| _ = warm_up(TURN));
                let rates = take_turns(TURN, contenders);
                let (cells, lead) = (rates.cells(1e3), rates.lead_over(1));
                println!("| {name}, callers: {} | {cells} | {lead:.2} |", callers.count);
            }
        }
    };
}

on_redis!(shared_pages: String = page, "cached::AsyncRedisCache<u64, String>");
on_redis!(shared_structs: Vec<Person> = people, "cached::AsyncRedisCache<u64, Vec<Person>>");
on_redis!(shared_files: Vec<u8> = file, "cached::AsyncRedisCache<u64, Vec<u8>>");

pub(crate) fn on_redis() {
    let (redis, runtime) = (&Redis::start(), &tasks::runtime(2));
    let backend = runtime.block_on(RedisBackend::connect(URL.get_or_init(|| redis.url())));
    SHARED.configure(Config::new().backend(backend.unwrap())).unwrap();
    let callers = |count| Callers { runtime, count, burst: 1 };
    println!("| Thousand misses a second | dogpile | cached | × cached |\n|---|--:|--:|--:|");
    shared_pages::row("200 bytes", redis, callers(1));
    shared_pages::row("200 bytes", redis, callers(64));
    shared_structs::row("100 structs", redis, callers(16));
    shared_files::row("`Vec<u8>` of 256 KiB", redis, callers(4));
    let stats = SHARED.stats();
    assert_eq!((stats.fallbacks, stats.codec_errors, stats.refused_commits), (0, 0, 0));
    runtime.block_on(SHARED.close());
}
