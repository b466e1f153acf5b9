//! `max_entries`.

use std::sync::Arc;

use dogpile::{Config, Region, cache_on_arguments};

use super::{Handle, with_and_without_entries};
use crate::support::*;

#[cache_on_arguments(local, max_entries = most, region = host, key = id)]
async fn bounded(host: &Region, alive: &Arc<()>, most: usize, id: u64) -> Handle {
    Handle(id, alive.clone())
}

#[cache_on_arguments(max_entries = 10, region = host, key = id)]
async fn number(host: &Region, id: u64) -> u64 {
    id
}

#[tokio::test]
async fn no_more_values_are_alive_and_one_in_use_stays() {
    for (host, _) in with_and_without_entries() {
        let alive = Arc::default();
        for id in 1..=500 {
            bounded(&host, &alive, 3, 0).await;
            bounded(&host.child(format!("{}", id % 7)), &alive, 3, id).await;
            assert!(Arc::strong_count(&alive) - 1 <= 3);
        }
        assert_eq!((host.stats().loads, host.stats().evictions), (501, 498));
    }
}

#[tokio::test]
async fn removed_values_make_room_and_the_latest_bound_counts() {
    for (host, clock) in with_and_without_entries() {
        let alive = Arc::default();
        for round in 0..200 {
            for id in 0..4 {
                bounded(&host, &alive, 4, 4 * round + id).await;
            }
            for id in 0..4 {
                bounded::invalidate(&host, &alive, 4, 4 * round + id).await.unwrap();
            }
        }
        assert_eq!(host.stats().evictions, 0);
        for (id, most) in [4, 4, 4, 4, 2].into_iter().enumerate() {
            bounded(&host, &alive, most, id as u64).await;
        }
        assert_eq!(host.stats().evictions, 3);
        clock.advance(HOUR);
        eventually("they are swept", async || Arc::strong_count(&alive) == 1).await;
        for (id, most) in [2, 2, 0].into_iter().enumerate() {
            bounded(&host, &alive, most, id as u64).await;
        }
        assert_eq!((host.stats().evictions, Arc::strong_count(&alive) - 1), (3, 2));
    }
}

#[tokio::test]
async fn type_parameters_share_the_bound() {
    #[cache_on_arguments(max_entries = 2)]
    async fn size<T>() -> usize {
        size_of::<T>()
    }

    let host = region(Config::new());
    host.scope(async { [size::<u8>().await, size::<u16>().await, size::<u32>().await] }).await;
    assert_eq!((host.stats().evictions, host.scope(size::peek::<u8>()).await), (1, None));
}

#[tokio::test]
async fn on_the_default_backend_its_keys_do_not_crowd_out_others() {
    let host = region(Config::new());
    host.set("k", 7, &lasting()).await.unwrap();
    for id in 0..101_000 {
        number(&host, id).await;
    }
    assert!(host.contains("k").await.unwrap());
    assert_eq!(number::peek(&host, 100_989).await, None);
    assert_eq!(number::peek(&host, 100_990).await, Some(100_990));
}

on_shared_backends! {
    async fn a_shared_value_that_is_evicted_is_read_again_and_not_loaded(fleet: Fleet) {
        let host = fleet.host();
        for id in (0..50).chain(0..50) {
            assert_eq!(number(&host, id).await, id);
        }
        let stats = host.stats();
        assert_eq!((stats.loads, stats.backend_hits, stats.evictions), (50, 50, 90));
    }

    async fn the_regions_bounds_still_hold(fleet: Fleet) {
        let (host, alive) = (fleet.host_with(Config::new().local_max_entries(5)), Arc::default());
        for id in 0..50 {
            bounded(&host, &alive, 20, id).await;
        }
        assert_eq!(Arc::strong_count(&alive) - 1, 5);
    }
}
