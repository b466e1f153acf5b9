//! `track_dependencies` and `depends_on`.

mod kinds;
mod limits;
mod races;

use dogpile::{Options, Region, cache_on_arguments};

use crate::support::*;

fn tracking() -> Options {
    lasting().track_dependencies(true)
}

#[cache_on_arguments(ttl = HOUR, region = host.child("users.eu"), key = id, tags = [format!("user:{id}")])]
async fn price(host: &Region, origin: &Origin, id: u64) -> u64 {
    origin.load().await
}

#[cache_on_arguments(track_dependencies, ttl = HOUR, region = host, key = ())]
async fn section(host: &Region, origin: &Origin) -> u64 {
    price(host, origin, 7).await
}

/// `rest` stands for what the body does once it has the section.
#[cache_on_arguments(track_dependencies, ttl = HOUR, region = host.child("pages"), key = ())]
async fn page(host: &Region, origin: &Origin, rest: &Origin) -> u64 {
    let section = section(host, origin).await;
    rest.load().await;
    section
}

fn call(host: &Region, origin: &Origin, rest: &Origin) -> impl Future<Output = u64> + use<> {
    let (host, origin, rest) = (host.clone(), origin.clone(), rest.clone());
    async move { page(&host, &origin, &rest).await }
}

/// Each way to invalidate or replace the price.
const WAYS: u64 = 8;

/// Raises the price to `way + 1`.
async fn change(host: &Region, origin: &Origin, way: u64) {
    origin.set(way + 1);
    let done = match way {
        0 => price::invalidate(host, origin, 7).await,
        1 => price::save_to_cache(way + 1, host, origin, 7).await,
        2 => Ok(_ = price::refresh(host, &Origin::holding(way + 1), 7).await),
        3 => price::invalidate_all(host).await,
        4 => host.invalidate_tag("user:7").await,
        5 => host.child("users").invalidate_tag("user:7").await,
        6 => host.child("users").invalidate_all().await,
        _ => host.child("users.eu").invalidate_all().await,
    };
    done.unwrap();
}

on_every_backend! {
    async fn any_change_from_any_host_reaches_a_page_whatever_its_inner_calls_found(fleet: Fleet) {
        let (here, other, third) = (fleet.deaf_host(), fleet.host(), fleet.deaf_host());
        for (by, warm) in [(&here, 0), (&other, 0), (&other, 1), (&other, 2), (&other, 3)] {
            let (origin, rest) = (Origin::holding(0), Origin::default());
            here.invalidate_all().await.unwrap();
            for way in 0..WAYS {
                match warm {
                    1 => _ = price(&here, &origin, 7).await,
                    2 => _ = section(&here, &origin).await,
                    3 => _ = section(&third, &origin).await,
                    _ => {}
                }
                assert_eq!([call(&here, &origin, &rest).await, call(&third, &origin, &rest).await], [way; 2]);
                assert_eq!(rest.loads(), way + 1, "it is stored");
                change(by, &origin, way).await;
                assert_eq!(page::peek(&here, &origin, &rest).await, None, "{warm}, {way}");
            }
        }
    }

    async fn a_trusted_copy_of_the_page_goes_too(fleet: Fleet) {
        let (here, other, origin, rest) = (fleet.host(), fleet.host(), Origin::holding(0), Origin::default());
        for way in 0..WAYS {
            assert_eq!(call(&here, &origin, &rest).await, way);
            eventually("it is there", async || call(&other, &origin, &rest).await == way).await;
            change(&here, &origin, way).await;
        }
    }

    async fn nothing_else_does(fleet: Fleet) {
        let (host, origin, rest) = (fleet.strict_host(), Origin::holding(1), Origin::default());
        call(&host, &origin, &rest).await;
        price::invalidate(&host, &origin, 8).await.unwrap();
        host.invalidate_tag("user:8").await.unwrap();
        host.child("users.us").invalidate_all().await.unwrap();
        call(&host, &origin, &rest).await;
        assert_eq!(rest.loads(), 1);
        assert!(host.stats().dependencies > 0);
    }

    async fn a_page_depends_on_what_its_last_load_used(fleet: Fleet) {
        let (host, origin) = (fleet.strict_host(), Origin::holding(1));
        for id in [1, 2] {
            host.get_or_create("page", &tracking(), || price(&host, &origin, id)).await;
            price::invalidate(&host, &origin, 1).await.unwrap();
            assert_eq!(host.contains("page").await.unwrap(), id == 2);
        }
    }

    async fn expiring_the_inner_value_expires_the_page(fleet: Fleet) {
        let (host, other, origin, rest) = (fleet.deaf_host(), fleet.host(), Origin::holding(0), Origin::default());
        call(&host, &origin, &rest).await;
        for way in 0..3 {
            origin.set(way + 1);
            let done = match way {
                0 => price::expire(&other, &origin, 7).await,
                1 => price::expire_all(&other).await,
                _ => other.child("users").expire_tag("user:7").await,
            };
            done.unwrap();
            assert_eq!((page::peek(&host, &origin, &rest).await, call(&host, &origin, &rest).await), (Some(way), way + 1));
        }
    }
}

#[tokio::test]
async fn an_inner_entry_that_ages_and_is_loaded_again_leaves_the_page_alone() {
    let ((host, clock), origin) = (on_manual_clock(dogpile::Config::new()), Origin::holding(1));
    let inner = || origin.call_with(&host, "inner", lasting().ttl(secs(10)).jitter(0.0));
    host.get_or_create("page", &tracking(), inner).await;
    for (age, value) in [(15, 2), (100, 3)] {
        clock.advance(secs(age));
        origin.set(value);
        assert_eq!(
            (inner().await, host.get_or_create("page", &tracking(), inner).await),
            (value, 1)
        );
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn in_a_cluster_any_change_reaches_a_page() {
    let (cluster, origin, rest) =
        (dogpile_harness::Cluster::start(), Origin::holding(0), Origin::default());
    let config = || dogpile::Config::new().local_ttl(ms(0)).backend(patient(cluster.url()));
    let (here, other) = (region(config()), region(config()));
    for way in 0..WAYS {
        assert_eq!(
            [
                call(&here, &origin, &rest).await,
                call(&other, &origin, &rest).await,
                rest.loads() - 1
            ],
            [way; 3]
        );
        change(&other, &origin, way).await;
    }
}
