//! A seeded random workload on several hosts, whose history is checked against the promises.
//!
//! `DOGPILE_SEEDS=2000 cargo test --test suite history` is the long mode. A seed fixes each task's
//! operations and the delays drawn, but not the order in which threads run.

mod check;
mod unreliable;
mod workload;

use check::Violation;
use unreliable::Sabotage;

use crate::support::Fleet;

fn seeds(quick: u64) -> std::ops::Range<u64> {
    0..std::env::var("DOGPILE_SEEDS")
        .map_or(quick, |seeds| seeds.parse().expect("DOGPILE_SEEDS is a number"))
}

async fn promises_hold(fleet: Fleet, quick: u64) {
    let (mut hits, mut refused) = (0, 0);
    for seed in seeds(quick) {
        let history = workload::run(&fleet, seed, Sabotage::None).await;
        assert_eq!(check::violations(&history), [], "seed {seed}");
        hits += history.calls.len() - history.calls.len().min(history.loads.len());
        refused += history.refused_commits;
    }
    assert!(hits > 100 && refused > 10, "the workload must both hit and race: {hits}, {refused}");
}

#[tokio::test(flavor = "multi_thread")]
async fn promises_hold_in_memory() {
    promises_hold(Fleet::memory(), 24).await;
}

#[cfg(feature = "redis")]
#[tokio::test(flavor = "multi_thread")]
async fn promises_hold_on_redis() {
    promises_hold(Fleet::redis(), 6).await;
}

#[cfg(feature = "memcached")]
#[tokio::test(flavor = "multi_thread")]
async fn promises_hold_on_memcached() {
    promises_hold(Fleet::memcached(), 6).await;
}

#[cfg(feature = "file")]
#[tokio::test(flavor = "multi_thread")]
async fn promises_hold_in_a_folder() {
    promises_hold(Fleet::file(), 6).await;
}

async fn is_found(sabotage: Sabotage, expected: fn(&Violation) -> bool) {
    for seed in 0..100 {
        if check::violations(&workload::run(&Fleet::memory(), seed, sabotage).await)
            .iter()
            .any(expected)
        {
            return;
        }
    }
    panic!("{sabotage:?} went unnoticed");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_check_finds_a_missing_fence() {
    is_found(Sabotage::NoFence, |found| matches!(found, Violation::OldValue { .. })).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_check_finds_a_missing_stamp_check() {
    is_found(Sabotage::NoStamps, |found| matches!(found, Violation::OldValue { .. })).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_check_finds_a_missing_lease() {
    is_found(Sabotage::NoLease, |found| matches!(found, Violation::ExtraLoad { .. })).await;
}
