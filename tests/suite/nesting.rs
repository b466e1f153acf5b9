//! Cached functions that call cached functions.

use dogpile::{Config, Region, cache_on_arguments};
use tokio::spawn;

use crate::support::*;

#[cache_on_arguments(ttl = HOUR, region = host, skip(host, origin), tags = ["price"])]
async fn price(host: &Region, origin: &Origin) -> u64 {
    origin.load().await
}

/// `rest` stands for what the body does once it has the price.
#[cache_on_arguments(ttl = HOUR, region = host, skip(host, origin, rest), tags = ["price"])]
async fn page(host: &Region, origin: &Origin, rest: &Origin) -> u64 {
    let price = price(host, origin).await;
    rest.load().await;
    price
}

#[cache_on_arguments(ttl = HOUR, region = host, skip(host, origin), tags = ["price"], background)]
async fn site(host: &Region, origin: &Origin) -> u64 {
    page(host, origin, &Origin::default()).await
}

#[cache_on_arguments(ttl = HOUR, region = host, skip(host, origin), tags = ["price"])]
async fn too_dear(host: &Region, origin: &Origin) -> Result<(), u64> {
    Err(price(host, origin).await)
}

#[cache_on_arguments(region = host, skip(host, origin), tags = ["price"])]
async fn fails(host: &Region, origin: &Origin) -> Result<(), u64> {
    Err(origin.load().await)
}

/// A host that has a copy of the price 1, and will not hear of any change.
async fn host_with_a_copy(fleet: &Fleet) -> (Region, Silent, Origin) {
    let backend = Silent::on(fleet);
    let (host, origin) =
        (region(Config::new().local_ttl(HOUR).backend(backend.clone())), Origin::holding(1));
    assert_eq!(price(&host, &origin).await, 1);
    (host, backend, origin)
}

async fn raise_the_price(host: &Region, origin: &Origin) {
    origin.set(2);
    host.invalidate_tag("price").await.unwrap();
}

on_shared_backends! {
    async fn a_load_does_not_store_what_it_took_from_an_invalidated_copy(fleet: Fleet) {
        let ((b, _, origin), a, rest) = (host_with_a_copy(&fleet).await, fleet.strict_host(), Origin::default());
        raise_the_price(&a, &origin).await;
        assert_eq!((page(&b, &origin, &rest).await, b.stats().refused_commits), (1, 1));
        assert_eq!([page(&a, &origin, &rest).await, page(&b, &origin, &rest).await], [2, 2]);
    }

    async fn nor_does_any_load_around_that_one(fleet: Fleet) {
        let ((b, _, origin), a) = (host_with_a_copy(&fleet).await, fleet.strict_host());
        raise_the_price(&a, &origin).await;
        assert_eq!(site(&b, &origin).await, 1);
        assert_eq!([site(&a, &origin).await, site(&b, &origin).await], [2, 2]);
    }

    async fn nor_a_batch_or_one_that_makes_a_value_of_an_error(fleet: Fleet) {
        let ((b, _, origin), a) = (host_with_a_copy(&fleet).await, fleet.strict_host());
        raise_the_price(&a, &origin).await;
        let load = |_| async { [("k", too_dear(&b, &origin).await.unwrap_err())] };
        assert_eq!(b.get_or_create_many(["k"], &lasting(), load).await["k"], 1);
        assert_eq!(a.get::<u64>("k").await.unwrap(), None);
    }

    async fn nor_one_that_follows_such_a_load(fleet: Fleet) {
        let ((b, backend, origin), a, rest) = (host_with_a_copy(&fleet).await, fleet.strict_host(), Origin::default());
        raise_the_price(&a, &origin).await;
        let check = backend.reads.pause();
        let follower = async {
            rest.began(1).await;
            tokio::join!(site(&b, &origin), async { waiting(&b, 1).await; drop(check) }).0
        };
        assert_eq!(tokio::join!(page(&b, &origin, &rest), follower), (1, 2));
    }

    async fn nor_one_that_follows_a_load_from_before_the_invalidation_which_fails(fleet: Fleet) {
        let ((b, ..), a, origin) = (host_with_a_copy(&fleet).await, fleet.strict_host(), Origin::holding(1));
        let pause = origin.pause();
        let outer = async {
            origin.began(1).await;
            raise_the_price(&a, &origin).await;
            let (options, load) = (lasting(), || async { fails(&b, &origin).await.unwrap_err() });
            tokio::join!(b.get_or_create("k", &options, load), async { waiting(&b, 1).await; drop(pause) }).0
        };
        assert_eq!(tokio::join!(fails(&b, &origin), outer), (Err(1), 2));
    }

    async fn a_refresh_that_took_one_leaves_nothing_behind(fleet: Fleet) {
        let ((b, _, origin), a, rest) = (host_with_a_copy(&fleet).await, fleet.strict_host(), Origin::default());
        page(&b, &origin, &rest).await;
        price::save_to_cache(2, &a, &origin).await.unwrap();
        assert_eq!(page::refresh(&b, &origin, &rest).await, 1);
        assert_eq!([page(&b, &origin, &rest).await, page(&a, &origin, &rest).await], [2, 2]);
    }

    async fn the_body_goes_on_during_the_check_and_the_commit_waits_for_it(fleet: Fleet) {
        let ((b, backend, origin), a, rest) = (host_with_a_copy(&fleet).await, fleet.strict_host(), Origin::default());
        let check = backend.reads.pause();
        let call = spawn({
            let (origin, rest) = (origin.clone(), rest.clone());
            async move { page(&b, &origin, &rest).await }
        });
        rest.began(1).await;
        tokio::time::sleep(ms(50)).await;
        assert_eq!((call.is_finished(), page::peek(&a, &origin, &rest).await), (false, None));
        drop(check);
        assert_eq!((call.await.unwrap(), page::peek(&a, &origin, &rest).await), (1, Some(1)));
    }

    async fn an_inner_entry_that_is_refreshed_or_expires_later_does_not_stop_the_outer(fleet: Fleet) {
        let ((b, backend, origin), a) = (host_with_a_copy(&fleet).await, fleet.strict_host());
        let reads = backend.reads.loads();
        let load = || async {
            let price = price(&b, &origin).await;
            backend.reads.began(reads + 1).await;
            price::refresh(&a, &origin).await;
            price::expire(&a, &origin).await.unwrap();
            price
        };
        b.get_or_create("k", &lasting(), load).await;
        assert_eq!(a.get("k").await.unwrap(), Some(1));
    }

    async fn a_copy_that_is_taken_many_times_is_not_checked_each_time(fleet: Fleet) {
        let (b, backend, origin) = host_with_a_copy(&fleet).await;
        let reads = backend.reads.loads();
        let load = || async {
            for _ in 0..100 {
                price(&b, &origin).await;
            }
        };
        b.get_or_create("k", &lasting(), load).await;
        // A check that is slow is made a second time.
        assert!((1..=2).contains(&(backend.reads.loads() - reads)) && b.stats().local_hits == 100);
    }

    async fn a_value_whose_check_fails_serves_its_process_and_is_not_stored(fleet: Fleet) {
        let ((b, backend, origin), a, rest) = (host_with_a_copy(&fleet).await, fleet.strict_host(), Origin::default());
        backend.is_down.send_replace(true);
        assert_eq!([page(&b, &origin, &rest).await, page(&b, &origin, &rest).await, rest.loads()], [1; 3]);
        assert_eq!(page::peek(&a, &origin, &rest).await, None);
    }

    async fn a_region_with_no_other_hosts_stores_it(fleet: Fleet) {
        let ((b, backend, origin), own) = (host_with_a_copy(&fleet).await, Region::new("own"));
        backend.is_down.send_replace(true);
        own.get_or_create("k", &lasting(), || price(&b, &origin)).await;
        assert!(own.contains("k").await.unwrap());
    }

    async fn a_counter_is_read_again_inside_a_load(fleet: Fleet) {
        let ((b, ..), a) = (host_with_a_copy(&fleet).await, fleet.strict_host());
        a.incr("n", 1, HOUR).await.unwrap();
        assert_eq!(b.get("n").await.unwrap(), Some(1));
        a.incr("n", 1, HOUR).await.unwrap();
        assert_eq!(b.get_or_create("k", &lasting(), || async { b.get("n").await.unwrap() }).await, Some(2));
    }
}

#[tokio::test]
async fn an_inner_entry_that_is_about_to_end_does_not_stop_the_outer() {
    let clock = dogpile::ManualClock::new();
    let memory =
        dogpile::MemoryBackend::with_config(dogpile::MemoryConfig::new().clock(clock.clone()));
    let host = region(Config::new().backend(memory).clock(clock.clone()));
    let (origin, brief) = (Origin::holding(1), lasting().ttl(ms(500)).jitter(0.0).stale(ms(0)));
    for (key, age) in [("young", 0), ("old", 499)] {
        origin.call_with(&host, "inner", brief.clone()).await;
        clock.advance(ms(age));
        let load = || async {
            (origin.call_with(&host, "inner", brief.clone()).await, clock.advance(HOUR / 2))
        };
        host.get_or_create(key, &lasting(), load).await;
        assert!(host.contains(key).await.unwrap(), "{key}");
    }
    assert_eq!(origin.loads(), 2);
}

/// Sync code inside a task, where nothing renews Tokio's budget.
#[tokio::test]
async fn a_load_that_takes_many_copies_in_one_process_never_has_to_wait() {
    let (host, options) = (region(Config::new().local_ttl(HOUR)), lasting());
    let sum = async || {
        let mut sum = 0;
        for n in 0..1000_u64 {
            sum += host.get_or_create(n.to_string(), &options, || async { n }).await;
        }
        sum
    };
    sum().await;
    let outer = futures_util::FutureExt::now_or_never(host.get_or_create("sum", &options, sum));
    assert_eq!((outer, host.contains("sum").await.unwrap()), (Some(499_500), true));
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn a_body_that_blocks_its_runtime_does_not_hold_its_check_up() {
    let fleet = Fleet::redis();
    let (b, backend, origin) = host_with_a_copy(&fleet).await;
    let reads = backend.reads.loads();
    let load = || async {
        price(&b, &origin).await;
        dogpile_harness::wait_until("Redis has answered", || backend.reads.loads() > reads);
    };
    b.get_or_create("k", &lasting(), load).await;
    assert!(b.contains("k").await.unwrap());
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn in_an_outage_a_load_does_not_undo_an_invalidation_that_is_under_way() {
    let nobody = patient(format!("redis://127.0.0.1:{}", dogpile_harness::free_port()));
    let (fallback, origin, rest) =
        (Silent::on(&Fleet::memory()), Origin::holding(1), Origin::default());
    let host = region(Config::new().backend(nobody).fallback(fallback.clone()));
    price(&host, &origin).await;
    origin.set(2);
    let (writes, answer) = (fallback.writes.loads(), fallback.writes.pause());
    let load = async {
        fallback.writes.began(writes + 1).await;
        assert_eq!(page(&host, &origin, &rest).await, 1);
        drop(answer);
    };
    tokio::join!(host.invalidate_tag("price"), load).0.unwrap_err();
    assert_eq!(page(&host, &origin, &rest).await, 2);
}
