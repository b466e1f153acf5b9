//! Hits on memcached and in a folder, with `local_ttl = 0`.

use std::path::PathBuf;
use std::sync::{LazyLock, Mutex, OnceLock};
use std::time::Duration;

use async_memcached::{AsciiProtocol, Client};
use cached::macros::concurrent_cached;
use dogpile::file::FileBackend;
use dogpile::memcached::MemcachedBackend;
use dogpile::{Config, Region, cache_on_arguments};
use dogpile_harness::Memcached;

use crate::origin::{load, page, zipf};
use crate::rounds::race;
use crate::tasks::{self, Callers};

const TURN: Duration = Duration::from_millis(400);
const KEYS: u64 = 1000;
const MOST_CALLERS: usize = 64;

static ON_MEMCACHED: LazyLock<Region> = LazyLock::new(|| Region::new("memcached"));
static IN_FOLDER: LazyLock<Region> = LazyLock::new(|| Region::new("folder"));
static FOLDER: OnceLock<PathBuf> = OnceLock::new();
/// One for each caller.
static CLIENTS: Mutex<Vec<Client>> = Mutex::new(Vec::new());

#[cache_on_arguments(ttl = 3600, region = ON_MEMCACHED)]
async fn on_memcached(key: u64) -> String {
    load(page(key))
}

#[cache_on_arguments(ttl = 3600, region = IN_FOLDER)]
async fn in_folder(key: u64) -> String {
    load(page(key))
}

async fn bare_get(key: u64) -> Vec<u8> {
    let mut client = CLIENTS.lock().unwrap().pop().unwrap();
    let item = client.get(format!("bare:{key}")).await.unwrap().unwrap();
    CLIENTS.lock().unwrap().push(client);
    item.data.unwrap()
}

fn disk_store() -> cached::RedbCache<u64, String> {
    let builder = cached::RedbCache::builder("bench").ttl(Duration::from_secs(3600));
    builder.disk_dir(FOLDER.get().unwrap()).build().unwrap()
}

#[concurrent_cached(
    map_error = "|error| error.to_string()",
    ty = "cached::RedbCache<u64, String>",
    create = "{ disk_store() }"
)]
async fn cached_on_disk(key: u64) -> Result<String, String> {
    Ok(load(page(key)))
}

pub(crate) fn run() {
    let (server, folder, runtime) =
        (Memcached::start(), tempfile::tempdir().unwrap(), &tasks::runtime(2));
    FOLDER.set(folder.path().into()).unwrap();
    runtime.block_on(async {
        let strict = Config::new().local_ttl(Duration::ZERO);
        let memcached = MemcachedBackend::connect(server.url()).await.unwrap();
        ON_MEMCACHED.configure(strict.clone().backend(memcached)).unwrap();
        IN_FOLDER.configure(strict.backend(FileBackend::open(&folder).await.unwrap())).unwrap();
        let connect = async || Client::new(format!("tcp://{}", server.address())).await.unwrap();
        let mut clients =
            futures_util::future::join_all((0..MOST_CALLERS).map(|_| connect())).await;
        for key in 0..KEYS {
            let _ = (on_memcached(key).await, in_folder(key).await, cached_on_disk(key).await);
            clients[0].set(format!("bare:{key}"), &page(key), None, None).await.unwrap();
        }
        *CLIENTS.lock().unwrap() = clients;
    });
    println!("| Thousand hits a second | dogpile | The peer | × the peer |\n|---|--:|--:|--:|");
    let trace = &zipf(KEYS, 0.0, 1 << 18).into();
    for count in [1, MOST_CALLERS] {
        let callers = Callers { runtime, count, burst: 16 };
        let rates = race(
            TURN,
            [&|turn| callers.hits(trace, turn, on_memcached), &|turn| {
                callers.hits(trace, turn, bare_get)
            }],
        );
        println!(
            "| memcached, callers: {count} | {} | {:.2} |",
            rates.cells(1e3),
            rates.lead_over(1)
        );
    }
    for count in [1, MOST_CALLERS] {
        let callers = Callers { runtime, count, burst: 16 };
        let theirs =
            |turn| callers.hits(trace, turn, async |key| cached_on_disk(key).await.unwrap());
        let rates = race(TURN, [&|turn| callers.hits(trace, turn, in_folder), &theirs]);
        println!("| Files, callers: {count} | {} | {:.2} |", rates.cells(1e3), rates.lead_over(1));
    }
    for stats in [ON_MEMCACHED.stats(), IN_FOLDER.stats()] {
        assert_eq!((stats.local_hits, stats.fallbacks), (0, 0));
    }
}
