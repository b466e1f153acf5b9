//! When values are freed, and what their `Drop` and `Clone` may do. Each test counts its own.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::channel;
use std::time::Duration;

use dogpile::{
    Config, ManualClock, MemoryBackend, MemoryConfig, Options, Region, cache_on_arguments,
};
use dogpile_harness::{PATIENCE, eventually};
use futures_util::FutureExt;
use serde::{Deserialize, Serialize};

const HOUR: Duration = Duration::from_secs(3600);

static LIVE_BYTES: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; 3];

#[derive(Serialize, Deserialize)]
#[serde(from = "String")]
struct Blob<const TEST: usize>(String);

impl<const TEST: usize> From<String> for Blob<TEST> {
    fn from(text: String) -> Self {
        LIVE_BYTES[TEST].fetch_add(text.len(), SeqCst);
        Self(text)
    }
}

impl<const TEST: usize> Clone for Blob<TEST> {
    fn clone(&self) -> Self {
        self.0.clone().into()
    }
}

impl<const TEST: usize> Drop for Blob<TEST> {
    fn drop(&mut self) {
        LIVE_BYTES[TEST].fetch_sub(self.0.len(), SeqCst);
    }
}

fn region(config: Config) -> Region {
    let region = Region::new("test");
    region.configure(config).unwrap();
    region
}

/// Each `FUNCTION` has a table of its own.
#[cache_on_arguments(skip(region), region = region, ttl = 60, jitter = 0, stale = 0)]
async fn blob<const TEST: usize, const FUNCTION: usize>(
    region: &Region,
    _id: u32,
    len: usize,
) -> Blob<TEST> {
    "x".repeat(len).into()
}

async fn live_after_filling<const TEST: usize>(max_bytes: usize, len: usize) -> usize {
    let backend = MemoryBackend::with_config(MemoryConfig::new().max_bytes(8 << 20));
    let region = region(Config::new().local_max_bytes(max_bytes).backend(backend));
    macro_rules! fill {
        ($($function:literal)*) => {$(
            for id in 0..15 {
                blob::<TEST, $function>(&region, id, len).await;
            }
        )*};
    }
    fill!(0 1 2 3 4 5 6 7 8 9);
    LIVE_BYTES[TEST].load(SeqCst)
}

#[tokio::test]
async fn evicted_copies_are_freed_whichever_function_they_belong_to() {
    assert!(live_after_filling::<0>(16 << 20, 1 << 20).await <= 16 << 20);
    // Each table may hold on to 16 KiB.
    assert!(live_after_filling::<1>(160_000, 10_000).await <= 160_000 + 10 * (16 << 10));
}

#[tokio::test]
async fn values_are_freed_soon_after_they_are_gone() {
    let clock = ManualClock::new();
    let backend = MemoryBackend::with_config(MemoryConfig::new().clock(clock.clone()));
    let region = region(Config::new().clock(clock.clone()).backend(backend.clone()));
    let stay_busy =
        async || region.get_or_create("busy", &Options::new().ttl(HOUR), || async {}).await;
    for id in 0..500 {
        blob::<2, 0>(&region, id, 100_000).await;
    }
    assert_eq!((LIVE_BYTES[2].load(SeqCst), backend.len()), (50_000_000, 502));
    clock.advance(Duration::from_secs(62));
    eventually("only the busy key and its stamp are left", async || {
        stay_busy().await;
        (LIVE_BYTES[2].load(SeqCst), backend.len()) == (0, 2)
    })
    .await;
}

static REENTERED: LazyLock<Region> = LazyLock::new(|| region(Config::new().local_max_entries(10)));

/// Takes the locks of the local tier, the flights and the record of changes.
fn use_the_cache() {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let key = format!("other {}", NEXT.fetch_add(1, SeqCst) % 50);
    REENTERED.get_or_create(&key, &Options::new(), || async {}).now_or_never();
    REENTERED.invalidate(&key).now_or_never();
}

#[derive(Deserialize)]
struct CallsBack(String);

impl Drop for CallsBack {
    fn drop(&mut self) {
        use_the_cache();
    }
}

impl Clone for CallsBack {
    fn clone(&self) -> Self {
        use_the_cache();
        Self(self.0.clone())
    }
}

impl Serialize for CallsBack {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use_the_cache();
        serializer.serialize_newtype_struct("CallsBack", &self.0)
    }
}

#[test]
fn a_values_drop_clone_and_serialize_may_call_the_cache() {
    let (done, is_done) = channel();
    std::thread::spawn(move || {
        let calls = async {
            for n in 0..300 {
                let (key, options) = ((n % 40).to_string(), Options::new());
                let load = || async {
                    tokio::task::yield_now().await;
                    CallsBack("x".repeat(if n % 3 == 0 { 20_000 } else { 1 }))
                };
                let call = || REENTERED.get_or_create(&key, &options, load);
                tokio::join!(call(), call());
                REENTERED.expire(&key).await.unwrap();
                call().await;
            }
            REENTERED.close().await;
        };
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(calls);
        done.send(()).unwrap();
    });
    assert_eq!(is_done.recv_timeout(PATIENCE), Ok(()), "deadlock");
}
