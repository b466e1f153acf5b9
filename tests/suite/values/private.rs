//! A value that is kept in each process obeys all that a shared one does.

use std::time::Duration;

use dogpile::{Config, ManualClock, MemoryBackend, MemoryConfig, Region, cache_on_arguments};
use tokio::spawn;

use super::data;
use crate::support::*;

data! {
    struct Secret(u8, #[serde(skip)] u64);
}

#[cache_on_arguments(region = host, key = (), tags = ["t"], ttl = 100, jitter = 0, lock = HOUR, wait = HOUR)]
async fn secret(host: &Region, origin: &Origin) -> Secret {
    Secret(0, origin.load().await)
}

async fn get(host: Region, origin: Origin) -> u64 {
    secret(&host, &origin).await.1
}

fn on_one_clock() -> (Region, Region, ManualClock) {
    let clock = ManualClock::new();
    let backend = MemoryBackend::with_config(MemoryConfig::new().clock(clock.clone()));
    let host = || region(Config::new().backend(backend.clone()).clock(clock.clone()));
    (host(), host(), clock)
}

on_shared_backends! {
    async fn a_stampede_makes_one_load_in_each_process(fleet: Fleet) {
        let (hosts, origin) = ([fleet.host(), fleet.strict_host(), fleet.host()], Origin::holding(7));
        for _ in 0..2 {
            let calls = Calls::spawn(150, |n| get(hosts[n % 3].clone(), origin.clone()));
            assert_eq!((calls.results().await, origin.loads()), (vec![7; 150], 3));
        }
    }

    async fn every_kind_of_change_from_any_host_reaches_it(fleet: Fleet) {
        let (a, b, c) = (fleet.strict_host(), fleet.strict_host(), fleet.strict_host());
        for (value, kind) in (1..).zip(0..7) {
            let (old, new) = (Origin::holding(value), Origin::holding(value + 1));
            for host in [&a, &b] {
                assert_eq!(secret(host, &old).await.1, value);
            }
            match kind {
                0 => secret::invalidate(&c, &new).await.unwrap(),
                1 => secret::invalidate_all(&c).await.unwrap(),
                2 => c.invalidate_tag("t").await.unwrap(),
                3 => c.invalidate_all().await.unwrap(),
                4 => secret::expire(&c, &new).await.unwrap(),
                5 => _ = secret::refresh(&c, &Origin::holding(99)).await,
                _ => secret::save_to_cache(Secret(0, 99), &c, &new).await.unwrap(),
            }
            for host in [&a, &b, &a, &b] {
                assert_eq!(secret(host, &new).await.1, value + 1, "kind {kind}");
            }
            assert_eq!(new.loads(), 2, "kind {kind}");
        }
    }

    async fn an_invalidation_during_the_load_wins(fleet: Fleet) {
        let (a, b, slow) = (fleet.strict_host(), fleet.host(), Origin::holding(1));
        secret(&a, &Origin::holding(1)).await;
        let pause = slow.pause();
        let loader = spawn(get(b.clone(), slow.clone()));
        slow.began(1).await;
        secret::invalidate(&a, &slow).await.unwrap();
        secret(&a, &Origin::holding(2)).await;
        drop(pause);
        assert_eq!((loader.await.unwrap(), b.stats().refused_commits), (1, 1));
        assert_eq!(secret(&b, &Origin::holding(2)).await.1, 2);
    }

    async fn the_host_that_saves_or_refreshes_has_the_value(fleet: Fleet) {
        let (host, origin) = (fleet.strict_host(), Origin::holding(1));
        secret::save_to_cache(Secret(0, 5), &host, &origin).await.unwrap();
        assert_eq!((secret(&host, &origin).await.1, origin.loads()), (5, 0));
        secret::refresh(&host, &origin).await;
        assert_eq!((secret(&host, &origin).await.1, origin.loads()), (1, 1));
        assert_eq!(secret::peek(&host, &origin).await, Some(Secret(0, 1)));
        assert_eq!(secret::peek(&fleet.host(), &origin).await, None);
    }

    async fn it_is_served_stale_while_it_is_refreshed(fleet: Fleet) {
        let (a, b, slow) = (fleet.host(), fleet.strict_host(), Origin::holding(2));
        for host in [&a, &b] {
            secret(host, &Origin::holding(1)).await;
        }
        secret::expire(&a, &slow).await.unwrap();
        let pause = slow.pause();
        let refresher = spawn(get(a.clone(), slow.clone()));
        slow.began(1).await;
        assert_eq!([secret(&a, &slow).await.1, secret(&b, &slow).await.1], [1, 1]);
        drop(pause);
        assert_eq!(refresher.await.unwrap(), 2);
    }

    async fn direct_calls_and_batches_keep_theirs_too(fleet: Fleet) {
        let (hosts, origin) = ([fleet.strict_host(), fleet.strict_host()], Origin::default());
        for host in hosts.iter().chain(&hosts) {
            let one = host.get_or_create("k", &lasting(), || async { origin.load().await; Some(None::<u8>) }).await;
            let many = host.get_or_create_many(["a", "b"], &lasting(), |keys| async {
                origin.load().await;
                keys.into_iter().map(|key| (key, Some(None::<u8>)))
            }).await;
            assert_eq!([one, many["a"], many["b"]], [Some(None); 3]);
        }
        assert_eq!(hosts.each_ref().map(|host| host.stats().loads), [3, 3]);
    }
}

#[tokio::test]
async fn it_ends_with_its_entry() {
    let ((a, b, clock), origin) = (on_one_clock(), Origin::holding(1));
    secret(&a, &origin).await;
    for (wait, loads) in [(90, 2), (9, 2), (1, 3)] {
        clock.advance(secs(wait));
        secret(&b, &origin).await;
        assert_eq!(origin.loads(), loads);
    }
}

#[tokio::test]
async fn or_sooner_if_the_value_says_so() {
    #[cache_on_arguments(region = host, key = (), ttl_from = |it| Duration::from_secs(it.1))]
    async fn token(host: &Region, lifetime: u64) -> Secret {
        Secret(0, lifetime)
    }

    let (a, b, clock) = on_one_clock();
    assert_eq!([token(&a, 100).await.1, token(&b, 5).await.1, token(&b, 6).await.1], [100, 5, 5]);
    clock.advance(secs(5));
    assert_eq!([token(&b, 6).await.1, token(&a, 7).await.1], [6, 100]);
}

#[tokio::test]
async fn a_value_that_a_memory_backend_has_no_room_for_is_no_outage() {
    let backend = dogpile::MemoryBackend::with_config(dogpile::MemoryConfig::new().max_bytes(1000));
    let (host, large) = (region(dogpile::Config::new().backend(backend)), || "x".repeat(2000));
    for _ in 0..2 {
        host.get_or_create("loaded", &lasting(), async || large()).await;
    }
    host.set("written", "old".to_owned(), &lasting()).await.unwrap();
    host.set("written", large(), &lasting()).await.unwrap_err();
    assert_eq!(host.get::<String>("written").await.unwrap().unwrap(), "old");
    assert_eq!((host.stats().loads, host.stats().backend_errors), (1, 0));
}
