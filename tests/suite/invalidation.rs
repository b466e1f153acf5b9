//! Invalidation wins.

use dogpile::{Config, Region, cache_on_arguments};
use tokio::spawn;

use crate::support::*;

#[cache_on_arguments(region = host.child("a.b"), skip(host, origin), tags = ["tag"], ttl = HOUR, lock = HOUR)]
async fn read(host: &Region, origin: &Origin) -> u64 {
    origin.load().await
}

fn spawn_read(host: &Region, origin: &Origin) -> tokio::task::JoinHandle<u64> {
    let (host, origin) = (host.clone(), origin.clone());
    spawn(async move { read(&host, &origin).await })
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Invalidate,
    Save,
    Refresh,
    Tag,
    TagInParent,
    Function,
    OwnRegion,
    Parent,
    Root,
}

impl Change {
    const ALL: [Self; 9] = [
        Self::Invalidate,
        Self::Save,
        Self::Refresh,
        Self::Tag,
        Self::TagInParent,
        Self::Function,
        Self::OwnRegion,
        Self::Parent,
        Self::Root,
    ];

    /// Writes 2 to the origin, and tells the cache.
    async fn make(self, host: &Region, origin: &Origin) {
        origin.set(2);
        match self {
            Self::Invalidate => read::invalidate(host, origin).await,
            Self::Save => read::save_to_cache(2, host, origin).await,
            Self::Refresh => return assert_eq!(read::refresh(host, &Origin::holding(2)).await, 2),
            Self::Tag => host.child("a.b").invalidate_tag("tag").await,
            Self::TagInParent => host.child("a").invalidate_tag("tag").await,
            Self::Function => read::invalidate_all(host).await,
            Self::OwnRegion => host.child("a").child("b").invalidate_all().await,
            Self::Parent => host.child("a").invalidate_all().await,
            Self::Root => host.invalidate_all().await,
        }
        .unwrap();
    }
}

on_shared_backends! {
    async fn a_slow_load_cannot_undo_any_change(fleet: Fleet) {
        for (case, change) in Change::ALL.into_iter().enumerate() {
            for (refreshing, same_host) in [(false, false), (false, true), (true, false), (true, true)] {
                let config = Config::new().prefix(format!("{case}{refreshing}{same_host}")).local_ttl(HOUR);
                let (a, origin) = (fleet.host_with(config.clone()), Origin::holding(1));
                let b = if same_host { a.clone() } else { fleet.host_with(config.clone()) };
                if refreshing {
                    read::save_to_cache(0, &a, &origin).await.unwrap();
                    read::expire(&a, &origin).await.unwrap();
                }
                let pause = origin.pause();
                let slow = spawn_read(&a, &origin);
                origin.began(1).await;
                change.make(&b, &origin).await;
                drop(pause);
                assert_eq!(slow.await.unwrap(), 1);
                assert_eq!(a.stats().refused_commits, 1);
                let later = [read(&b, &origin).await, read(&fleet.host_with(config), &origin).await];
                assert_eq!(later, [2, 2], "{change:?}, refreshing: {refreshing}, same host: {same_host}");
                eventually("the loader's host agrees", async || read(&a, &origin).await == 2).await;
            }
        }
    }

    async fn only_callers_from_before_a_refused_load_take_its_value(fleet: Fleet) {
        for change in Change::ALL {
            let (host, origin) = (fleet.host_with(Config::new().prefix(format!("{change:?}"))), Origin::holding(1));
            let pause = origin.pause();
            let slow = spawn_read(&host, &origin);
            origin.began(1).await;
            change.make(&host, &origin).await;
            let later = Calls((0..10).map(|_| spawn_read(&host, &origin)).collect());
            if !matches!(change, Change::Save | Change::Refresh) {
                waiting(&host, 10).await;
            }
            drop(pause);
            assert_eq!((slow.await.unwrap(), later.results().await), (1, vec![2; 10]), "{change:?}");
            assert!(origin.loads() <= 2);
        }
    }

    async fn nobody_waits_for_more_than_two_loads_under_constant_invalidation(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::default());
        let pause = origin.pause();
        let calls = Calls::spawn(20, |_| {
            let (host, origin) = (host.clone(), origin.clone());
            async move {
                let load = || async {
                    origin.load().await;
                    // Long enough for everyone who goes round to board the next flight.
                    tokio::time::sleep(ms(500)).await;
                    host.invalidate("k").await.unwrap();
                };
                host.get_or_create("k", &lasting(), load).await
            }
        });
        waiting(&host, 19).await;
        drop(pause);
        calls.results().await;
        assert!(origin.loads() <= 2, "{}", origin.loads());
    }

    async fn every_change_drops_the_copies_of_all_hosts(fleet: Fleet) {
        for change in Change::ALL {
            let config = Config::new().prefix(format!("{change:?}"));
            let [own, other] = [(); 2].map(|()| fleet.host_with(config.clone().local_ttl(HOUR)));
            let (strict, origin) = (fleet.host_with(config.local_ttl(ms(0))), Origin::holding(1));
            for host in [&own, &other, &strict] {
                assert_eq!(read(host, &origin).await, 1);
            }
            change.make(&own, &origin).await;
            assert_eq!([read(&own, &origin).await, read(&strict, &origin).await], [2, 2], "{change:?}");
            eventually("the notice arrives", async || read(&other, &origin).await == 2).await;
        }
    }

    async fn a_refresh_displaces_the_old_value_whatever_becomes_of_a_later_one(fleet: Fleet) {
        for (cancels, expires) in [(false, false), (true, false), (true, true)] {
            let config = Config::new().prefix(format!("{cancels}{expires}"));
            let [a, b] = [HOUR, ms(0)].map(|local_ttl| fleet.host_with(config.clone().local_ttl(local_ttl)));
            let origins = [0, 1, 2].map(Origin::holding);
            read(&a, &origins[0]).await;
            let [first_pause, second_pause] = [1, 2].map(|at| origins[at].pause());
            let refresh = |at: usize| {
                let (host, origin) = (a.clone(), origins[at].clone());
                spawn(async move { read::refresh(&host, &origin).await })
            };
            let first = refresh(1);
            origins[1].began(1).await;
            let second = refresh(2);
            origins[2].began(1).await;
            if cancels {
                second.abort();
            }
            if expires {
                read::expire(&b, &origins[0]).await.unwrap();
            }
            drop(first_pause);
            assert_eq!(first.await.unwrap(), 1);
            assert_eq!([read::peek(&a, &origins[0]).await, read::peek(&b, &origins[0]).await], [None; 2]);
            drop(second_pause);
            assert_eq!(second.await.ok(), read::peek(&b, &origins[0]).await, "the later one is stored");
        }
    }

    async fn a_refused_refresh_leaves_a_later_write_alone(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(1));
        read(&host, &origin).await;
        let pause = origin.pause();
        let write = async {
            origin.began(2).await;
            read::save_to_cache(2, &host, &origin).await.unwrap();
            drop(pause);
        };
        tokio::join!(read::refresh(&host, &origin), write);
        assert_eq!(read::peek(&host, &origin).await, Some(2));
    }

    async fn expire_also_shuts_out_a_load_that_began_before(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(1));
        let pause = origin.pause();
        let slow = spawn(origin.call(&host));
        origin.began(1).await;
        origin.set(2);
        host.expire("k").await.unwrap();
        drop(pause);
        assert_eq!((slow.await.unwrap(), origin.call(&host).await), (1, 2));
    }

    async fn an_invalidation_reaches_copies_of_another_type(fleet: Fleet) {
        let host = fleet.host();
        host.set("k", 1_u8, &lasting()).await.unwrap();
        assert_eq!(host.get::<u64>("k").await.unwrap(), Some(1));
        host.set("k", 2_u8, &lasting()).await.unwrap();
        assert_eq!(host.get::<u64>("k").await.unwrap(), Some(2));
    }
}
