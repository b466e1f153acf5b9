//! What calls allocate. In a program of its own, since it replaces the allocator.

use std::sync::Arc;
use std::time::Duration;

use allocation_counter::measure;
use dogpile::{Config, Region, cache_on_arguments};
use futures_util::FutureExt;

#[derive(serde::Serialize, serde::Deserialize)]
struct User {
    name: String,
}

#[cache_on_arguments(ttl = "1h", tags = [format!("user:{id}")])]
async fn user(tenant: &str, id: u64) -> anyhow::Result<Arc<User>> {
    Ok(Arc::new(User { name: format!("{tenant} {id}") }))
}

#[cache_on_arguments]
async fn length(text: &str) -> usize {
    text.len()
}

#[test]
fn a_local_hit_allocates_nothing() {
    dogpile::global().configure(Config::new().local_ttl(Duration::from_secs(3600))).unwrap();
    let call = || {
        assert_eq!(
            user("tenant-europe-42", 7).now_or_never().unwrap().unwrap().name,
            "tenant-europe-42 7"
        )
    };
    assert!(measure(call).count_total > 0, "a miss allocates, so the allocator is counting");
    // A thread's first hit makes its counter.
    call();
    assert_eq!(measure(|| (0..1000).for_each(|_| call())).count_total, 0);
    assert_eq!(dogpile::global().stats().local_hits, 1001);
}

#[test]
fn a_miss_without_a_backend_allocates_little_and_keeps_one_block() {
    #[cache_on_arguments(region = region, key = number)]
    async fn same(region: &Region, number: u64) -> u64 {
        number
    }
    let region = Region::new("misses");
    let miss = |number| assert_eq!(same(&region, number).now_or_never(), Some(number));
    (0..1000).for_each(miss);
    let counts = measure(|| (1000..11_000).for_each(miss));
    assert!(counts.count_total < 200_000 && counts.count_current < 10_100, "{counts:?}");
}

#[test]
fn an_argument_of_100_mb_is_hashed_as_a_stream() {
    let (region, mut text) = (Region::new("large"), "x".repeat(100 << 20));
    let call = |text: &str| region.scope(length(text)).now_or_never().unwrap();
    call("");
    assert!(measure(|| assert_eq!(call(&text), 100 << 20)).bytes_max < 1 << 20);
    text.pop();
    assert_eq!(call(&text), (100 << 20) - 1);
}

#[test]
fn children_made_per_call_leave_nothing_behind() {
    let root = Region::new("tenants");
    let backend =
        dogpile::MemoryBackend::with_config(dogpile::MemoryConfig::new().max_entries(100));
    root.configure(Config::new().backend(backend).local_max_entries(100)).unwrap();
    let serve = |tenants: std::ops::Range<u32>| {
        for tenant in tenants {
            root.child(tenant.to_string()).scope(length("a")).now_or_never().unwrap();
        }
    };
    serve(0..2000);
    let kept = measure(|| serve(2000..12_000)).bytes_current;
    assert!(kept < 50_000, "{kept} bytes for 10,000 tenants");
}
