//! An async function with `local`.

use dogpile::backend::{Key, Source};
use dogpile::{Backend, Config, Region, cache_on_arguments};
use tokio::spawn;

use super::{Handle, with_and_without_entries};
use crate::support::*;

#[cache_on_arguments(local, region = host, key = (), tags = ["t"], ttl = 100, jitter = 0, lock = HOUR, wait = HOUR)]
async fn handle(host: &Region, origin: &Origin) -> Handle {
    Handle::new(origin.load().await)
}

fn get(host: &Region, origin: &Origin) -> impl Future<Output = u64> + use<> {
    let (host, origin) = (host.clone(), origin.clone());
    async move { handle(&host, &origin).await.0 }
}

/// Each way to get rid of the value.
async fn change(way: u64, host: &Region, origin: &Origin) {
    match way {
        0 => handle::invalidate(host, origin).await.unwrap(),
        1 => handle::invalidate_all(host).await.unwrap(),
        2 => host.invalidate_tag("t").await.unwrap(),
        3 => host.invalidate_all().await.unwrap(),
        4 => handle::save_to_cache(Handle::new(origin.load().await), host, origin).await.unwrap(),
        5 => drop(handle::refresh(host, origin).await),
        _ => handle::expire(host, origin).await.unwrap(),
    }
}

const WAYS: u64 = 7;

on_shared_backends! {
    async fn a_stampede_makes_one_load_in_each_process_and_no_fault(fleet: Fleet) {
        let (hosts, origin) = ([fleet.host(), fleet.strict_host(), fleet.host()], Origin::holding(7));
        for _ in 0..2 {
            let calls = Calls::spawn(150, |n| get(&hosts[n % 3], &origin));
            assert_eq!((calls.results().await, origin.loads()), (vec![7; 150], 3));
        }
        assert_eq!(hosts.map(|host| host.stats().codec_errors), [0; 3]);
    }

    async fn every_kind_of_change_from_another_host_reaches_it(fleet: Fleet) {
        let (strict, trusting, other) = (fleet.strict_host(), fleet.host(), fleet.host());
        let origin = Origin::default();
        for way in 0..WAYS {
            assert_eq!([get(&strict, &origin).await, get(&trusting, &origin).await], [way; 2]);
            origin.set(way + 1);
            change(way, &other, &origin).await;
            assert_eq!(get(&strict, &origin).await, way + 1);
            eventually("the notice arrives", async || get(&trusting, &origin).await == way + 1).await;
        }
    }

    async fn the_value_never_meets_serde_or_the_backend(fleet: Fleet) {
        #[derive(Clone)]
        struct Secret(&'static str);

        impl serde::Serialize for Secret {
            fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
                std::process::abort()
            }
        }

        #[cache_on_arguments(local, region = host, skip(host))]
        async fn secret(host: &Region) -> Secret {
            Secret("sesame")
        }

        let host = fleet.strict_host();
        assert_eq!((secret(&host).await.0, secret(&host).await.0, host.stats().loads), ("sesame", "sesame", 1));
        let key = Key::from(&*secret::cache_key(&host).unwrap());
        let entry = fleet.backend().read(&key, &[], Source::Primary).await.unwrap().entry.unwrap();
        assert!(!entry.windows(6).any(|bytes| bytes == b"sesame"));
    }

    async fn it_rides_on_the_entry_of_a_release_that_shared_the_value(fleet: Fleet) {
        #[cache_on_arguments(namespace = "n", region = host, skip(host))]
        async fn before(host: &Region) -> u8 {
            1
        }

        #[cache_on_arguments(namespace = "n", local, region = host, skip(host))]
        async fn after(host: &Region) -> u8 {
            2
        }

        let (old, new) = (fleet.strict_host(), fleet.strict_host());
        for _ in 0..3 {
            assert_eq!((before(&old).await, after(&new).await), (1, 2));
        }
        assert_eq!((old.stats().loads, new.stats().loads, new.stats().codec_errors), (1, 1, 0));
        before::invalidate(&old).await.unwrap();
        assert_eq!(after::peek(&new).await, None);
    }
}

#[tokio::test]
async fn no_load_that_began_before_a_change_is_kept() {
    for way in 0..WAYS {
        for (host, _) in with_and_without_entries() {
            let (slow, quick) = (Origin::holding(1), Origin::holding(2));
            let pause = slow.pause();
            let old = spawn(get(&host, &slow));
            slow.began(1).await;
            change(way, &host, &quick).await;
            drop(pause);
            assert_eq!((old.await.unwrap(), get(&host, &quick).await), (1, 2), "{way}");
            assert_eq!((quick.loads(), host.stats().refused_commits), (1, 1), "{way}");
        }
    }
}

#[tokio::test]
async fn the_old_value_serves_while_one_caller_loads() {
    for way in ["time", "expire", "refresh"] {
        for (host, clock) in with_and_without_entries() {
            let origin = Origin::holding(1);
            get(&host, &origin).await;
            origin.set(2);
            let pause = origin.pause();
            let load = spawn({
                let (host, origin) = (host.clone(), origin.clone());
                async move {
                    match way {
                        "time" => clock.advance(secs(100)),
                        "expire" => handle::expire(&host, &origin).await.unwrap(),
                        _ => return handle::refresh(&host, &origin).await.0,
                    }
                    get(&host, &origin).await
                }
            });
            origin.began(2).await;
            assert_eq!(Calls::spawn(20, |_| get(&host, &origin)).results().await, [1; 20], "{way}");
            drop(pause);
            assert_eq!((load.await.unwrap(), get(&host, &origin).await, origin.loads()), (2, 2, 2));
        }
    }
}

#[tokio::test]
async fn callers_wait_for_a_refresh_and_the_later_of_two_is_kept() {
    for (host, _) in with_and_without_entries() {
        let origin = Origin::holding(1);
        let refresh = || {
            let (host, origin) = (host.clone(), origin.clone());
            spawn(async move { handle::refresh(&host, &origin).await.0 })
        };
        let (pause, first) = (origin.pause(), refresh());
        origin.began(1).await;
        let caller = spawn(get(&host, &origin));
        waiting(&host, 1).await;
        drop(pause);
        assert_eq!((first.await.unwrap(), caller.await.unwrap(), origin.loads()), (1, 1, 1));

        let (pause, earlier) = (origin.pause(), refresh());
        origin.began(2).await;
        origin.set(2);
        let later = refresh();
        origin.began(3).await;
        pause.let_through(2);
        earlier.await.unwrap();
        let caller = spawn(get(&host, &origin));
        waiting(&host, 2).await;
        drop(pause);
        assert_eq!((later.await.unwrap(), caller.await.unwrap()), (2, 2));
        assert_eq!((get(&host, &origin).await, origin.loads()), (2, 3));
    }
}

#[tokio::test]
async fn a_caller_who_waited_through_close_leaves_nothing_cached() {
    let (host, origin) = (region(Config::new()), Origin::default());
    let (pause, first) = (origin.pause(), spawn(get(&host, &origin)));
    origin.began(1).await;
    let second = spawn(get(&host, &origin));
    waiting(&host, 1).await;
    host.close().await;
    drop(pause);
    Calls(vec![first, second]).results().await;
    origin.set(1);
    assert_eq!((origin.loads(), get(&host, &origin).await), (2, 1));
}

#[tokio::test]
async fn without_a_backend_it_has_no_entry_and_reaches_one_of_its_namespace() {
    #[cache_on_arguments(namespace = "n", local)]
    async fn own() -> u8 {
        1
    }

    #[cache_on_arguments(namespace = "n")]
    async fn other() -> u8 {
        2
    }

    let host = region(Config::new().local_ttl(ms(0)));
    host.scope(async {
        assert_eq!((own().await, own().await, host.count().await.unwrap()), (1, 1, 0));
        assert_eq!((host.stats().local_hits, host.stats().fallbacks), (1, 0));
        for way in 0..3 {
            other().await;
            match way {
                0 => own::invalidate().await.unwrap(),
                1 => own::invalidate_all().await.unwrap(),
                _ => own::save_to_cache(3).await.unwrap(),
            }
            assert_eq!(other::peek().await, None);
        }
    })
    .await;
}
