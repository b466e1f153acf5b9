//! One process of the fleet.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant, SystemTime};

use dogpile::{BreakerState, MemoryBackend, MemoryConfig, Settings, cache_on_arguments};
use tokio::io::{AsyncBufReadExt, BufReader, stdin};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::protocol::{Burst, Order, Status};

/// How long the shared keys of the steady traffic are fresh, and then stale.
pub(crate) const STEADY_TTL: Duration = Duration::from_secs(1);
const TAG: &str = "gated";
const STEADY_KEYS: u64 = 20;
const STEADY_CALLERS: usize = 8;
const LOAD_TIME: Duration = Duration::from_millis(20);
const HANG: Duration = Duration::from_secs(10);
/// Small bounds, so that memory reaches its plateau within seconds.
const MAX_ENTRIES: usize = 1000;

static STATUS: LazyLock<Mutex<Status>> = LazyLock::new(Mutex::default);
static STEADY_LOADS: Mutex<Vec<(u64, Instant)>> = Mutex::new(Vec::new());
static FINISH: Semaphore = Semaphore::const_new(0);
static VALUE: AtomicU64 = AtomicU64::new(0);

fn update(change: impl FnOnce(&mut Status)) {
    change(&mut STATUS.lock().unwrap());
}

#[cache_on_arguments(ttl = "1h", lock = burst.lock, wait = burst.wait, key = burst.key, tags = [TAG])]
async fn gated(burst: &Burst, at_once: Option<u64>) -> u64 {
    if let Some(value) = at_once {
        return value;
    }
    update(|status| status.loads += 1);
    FINISH.acquire().await.unwrap().forget();
    VALUE.load(SeqCst)
}

#[cache_on_arguments(ttl = 5)]
async fn probe(_key: u64) {
    update(|status| status.loads += 1);
    sleep(LOAD_TIME).await;
}

/// Returns its key, and a number that tells this load from any other.
#[cache_on_arguments(ttl = STEADY_TTL, jitter = 0, lock = 2)]
async fn shared(key: u64) -> (u64, u64) {
    STEADY_LOADS.lock().unwrap().push((key, Instant::now()));
    sleep(LOAD_TIME).await;
    (key, rand::random())
}

#[cache_on_arguments(ttl = 60, lock = 2, key = key)]
async fn private(key: u64, version: u64) -> u64 {
    version
}

#[cache_on_arguments(ttl = 5, lock = 2)]
async fn filler(key: u64) -> (u64, String) {
    (key, "x".repeat(2000))
}

#[cache_on_arguments(ttl = "1h", lock = 2, key = extra)]
async fn bytes(byte: u8, extra: Option<Option<u8>>) -> (Vec<u8>, Option<Option<u8>>) {
    (vec![byte; 10_000], extra)
}

async fn call_bytes(byte: u8, extra: Option<Option<u8>>) {
    let (all, returned) = bytes(byte, extra).await;
    assert!(returned == extra && all == [all[0]; 10_000]);
    update(|status| status.results.push(all[0].into()));
}

/// Runs a call in its own task, so that a panic or a hang is counted instead of ending the traffic.
async fn observe<T: Send + 'static>(call: impl Future<Output = T> + Send + 'static) -> Option<T> {
    let started = Instant::now();
    let result = timeout(HANG, tokio::spawn(call)).await.ok().and_then(Result::ok);
    update(|Status { steady, .. }| {
        steady.calls += 1;
        steady.failures += u64::from(result.is_none());
        steady.slowest = steady.slowest.max(started.elapsed());
    });
    sleep(Duration::from_millis(2)).await;
    result
}

async fn call_shared_keys() {
    let mut first_seen = [(0, Instant::now()); STEADY_KEYS as usize];
    loop {
        let (key, started) = (rand::random_range(0..STEADY_KEYS), Instant::now());
        let Some((returned, load)) = observe(shared(key)).await else { continue };
        let seen = &mut first_seen[key as usize];
        if seen.0 != load {
            *seen = (load, Instant::now());
        }
        let too_old =
            started.saturating_duration_since(seen.1) > 2 * STEADY_TTL + Duration::from_millis(500);
        update(|status| status.steady.wrong_values += u64::from(returned != key || too_old));
    }
}

async fn invalidate_and_read_back() {
    let key = rand::random();
    for version in 0.. {
        // Whether this fails or not, it must hold in this process.
        let _ = private::invalidate(key, version).await;
        let found = observe(private(key, version)).await;
        update(|status| {
            status.steady.undone_invalidations +=
                u64::from(found.is_some_and(|found| found != version))
        });
        sleep(Duration::from_millis(20)).await;
    }
}

/// Keys that never repeat, to fill Redis, the local tier, the fallback and the replay queue.
async fn call_new_keys() {
    loop {
        let key = rand::random();
        let found = observe(filler(key)).await;
        update(|status| {
            status.steady.wrong_values += u64::from(found.is_some_and(|(found, _)| found != key))
        });
        if key % 4 == 0 {
            let _ = filler::invalidate(key).await;
        }
    }
}

async fn obey(order: Order) {
    let burst = |key| Burst { key, callers: 0, lock: HANG, wait: HANG };
    match order {
        Order::Call(burst) => {
            for burst in vec![burst.clone(); burst.callers as usize] {
                tokio::spawn(async move {
                    let result = gated(&burst, None).await;
                    update(|status| status.results.push(result));
                });
            }
        }
        Order::Finish(value) => {
            VALUE.store(value, SeqCst);
            FINISH.add_permits(1);
        }
        Order::Save(key, value) => gated::save_to_cache(value, &burst(key), None).await.unwrap(),
        Order::Invalidate(key) => gated::invalidate(&burst(key), None).await.unwrap(),
        Order::Expire(key) => gated::expire(&burst(key), None).await.unwrap(),
        Order::Refresh(key, value) => _ = gated::refresh(&burst(key), Some(value)).await,
        Order::Peek(key) => {
            let peeked = gated::peek(&burst(key), None).await;
            update(|status| status.peeked = peeked);
        }
        Order::InvalidateTag => dogpile::global().invalidate_tag(TAG).await.unwrap(),
        Order::InvalidateFunction => gated::invalidate_all().await.unwrap(),
        Order::InvalidateAll => dogpile::global().invalidate_all().await.unwrap(),
        Order::Bytes(byte) => call_bytes(byte, None).await,
        Order::Unshared(byte) => call_bytes(byte, Some(None)).await,
        Order::Steady => {
            (0..STEADY_CALLERS).for_each(|_| drop(tokio::spawn(call_shared_keys())));
            tokio::spawn(invalidate_and_read_back());
            tokio::spawn(call_new_keys());
        }
        Order::Probe(key) => probe(key).await,
        Order::SurviveFileLimit => {
            #[cfg(unix)]
            {
                use tokio::signal::unix::{SignalKind, signal};
                const SIGXFSZ: i32 = 25;
                drop(signal(SignalKind::from_raw(SIGXFSZ)).unwrap());
            }
        }
        Order::Status => {}
    }
}

fn status() -> Status {
    let (mut status, stats) = (STATUS.lock().unwrap().clone(), dogpile::global().stats());
    (status.waits, status.closed) = (stats.waits, stats.breaker == BreakerState::Closed);
    status.backend_errors = stats.backend_errors;
    status.wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    status.steady.loads =
        STEADY_LOADS.lock().unwrap().drain(..).map(|(key, at)| (key, at.elapsed())).collect();
    let memory = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let resident = memory
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse().ok());
    status.steady.resident_kib = resident.unwrap_or(0);
    status
}

/// Obeys orders until its input ends. Timeouts and the breaker have their default settings.
pub async fn serve(url: &str) {
    let settings: Settings = serde_json::from_value(serde_json::json!({ "url": url })).unwrap();
    let config = settings
        .into_config()
        .await
        .unwrap()
        .fallback(MemoryBackend::with_config(MemoryConfig::new().max_entries(MAX_ENTRIES)))
        .local_max_entries(MAX_ENTRIES)
        .max_replay_keys(MAX_ENTRIES);
    dogpile::global().configure(config).unwrap();
    let mut lines = BufReader::new(stdin()).lines();
    while let Some(line) = lines.next_line().await.unwrap() {
        obey(serde_json::from_str(&line).unwrap()).await;
        println!("status: {}", serde_json::to_string(&status()).unwrap());
    }
}
