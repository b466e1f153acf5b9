//! Each kind of inner call, and each kind of outer value.

use dogpile::depends_on;
use tokio::spawn;

use super::*;

#[cache_on_arguments(local, track_dependencies, ttl = HOUR, region = host, key = ())]
async fn local_page(host: &Region, origin: &Origin, id: u64) -> u64 {
    price(host, origin, id).await
}

#[cache_on_arguments(local, ttl = HOUR, region = host.child("plain"), key = (), tags = ["rate"])]
fn rate(host: &Region, value: u64) -> u64 {
    value
}

#[cache_on_arguments(local, track_dependencies, ttl = HOUR, region = host, key = ())]
fn plain_section(host: &Region, value: u64) -> u64 {
    rate(host, value)
}

#[cache_on_arguments(ttl = HOUR, region = host.child("orders"), key = (), background)]
async fn order(host: Region, origin: Origin) -> u64 {
    depends_on("customer:42").await;
    origin.load().await
}

#[cache_on_arguments(region = host, key = (), error_ttl = error_ttl, should_cache = |value| *value != 1)]
async fn unstored(
    host: &Region,
    origin: &Origin,
    error_ttl: std::time::Duration,
) -> Result<u64, ()> {
    Some(origin.load().await).filter(|value| *value > 0).ok_or(())
}

async fn has_page(host: &Region) -> bool {
    host.get::<u64>("page").await.unwrap().is_some()
}

on_every_backend! {
    async fn direct_reads_count_even_if_they_find_nothing(fleet: Fleet) {
        let (host, other) = (fleet.deaf_host(), fleet.host().child("a"));
        for way in 0..6 {
            let read = async || host.child("a").get::<i64>("n").await.unwrap().unwrap_or(0) as u64;
            host.get_or_create("page", &tracking(), read).await;
            assert!(has_page(&host).await);
            match way {
                0 => assert!(other.add("n", 1, &lasting().tag("t")).await.unwrap()),
                1 => other.invalidate_tag("t").await.unwrap(),
                2 | 3 => _ = other.incr("n", 1, HOUR).await.unwrap(),
                4 => other.set_many([("n", 1), ("m", 2)], &lasting()).await.unwrap(),
                _ => other.invalidate_many(["n"]).await.unwrap(),
            }
            assert!(!has_page(&host).await, "{way}");
        }
    }

    async fn so_does_contains(fleet: Fleet) {
        let host = fleet.host();
        for is_there in [false, true] {
            assert_eq!(host.get_or_create("page", &tracking(), async || host.contains("flag").await.unwrap()).await, is_there);
            host.set("flag", 1, &lasting()).await.unwrap();
            assert!(!host.contains("page").await.unwrap());
        }
    }

    async fn expiring_a_plain_value_expires_the_page_also_during_its_load(fleet: Fleet) {
        let host = fleet.host();
        let page = async |value, expires: bool| {
            let load = async || (rate(&host, value), expires.then(|| rate::expire_all(&host))).0;
            host.get_or_create("page", &tracking(), load).await
        };
        assert_eq!((page(1, true).await, has_page(&host).await, page(2, false).await), (1, true, 2));
        rate::expire(&host, 0).unwrap();
        assert_eq!((has_page(&host).await, page(3, false).await, page(4, false).await), (true, 3, 3));
    }

    async fn a_batch_can_be_either(fleet: Fleet) {
        let host = fleet.strict_host();
        let inner = async || host.get_or_create_many(["x", "absent"], &lasting(), async |_| [("x", 1_u64)]).await["x"];
        for key in ["x", "absent"] {
            let load = async |_| [("page", inner().await), ("second", 0)];
            host.get_or_create_many(["page", "second"], &tracking(), load).await;
            assert!(has_page(&host).await);
            host.invalidate(key).await.unwrap();
            assert_eq!(host.get_many::<u64>(["page", "second"]).await.unwrap(), [None; 2]);
        }
    }

    async fn so_do_errors_and_values_that_are_not_stored(fleet: Fleet) {
        let (host, other) = (fleet.deaf_host(), fleet.host());
        for (value, error_ttl) in [(1, ms(0)), (0, ms(0)), (0, HOUR)] {
            let origin = Origin::holding(value);
            let inner = async || unstored(&host, &origin, error_ttl).await.unwrap_or(0);
            inner().await;
            host.get_or_create("page", &tracking(), inner).await;
            assert_eq!((has_page(&host).await, origin.loads()), (true, if error_ttl.is_zero() { 2 } else { 1 }));
            unstored::invalidate(&other, &origin, error_ttl).await.unwrap();
            assert!(!has_page(&host).await);
        }
    }

    async fn a_local_value_can_be_either(fleet: Fleet) {
        let (host, other, origin) = (fleet.deaf_host(), fleet.host(), Origin::holding(0));
        for way in 0..WAYS {
            if way % 2 == 0 {
                local_page(&host, &origin, 7).await;
            }
            assert_eq!(host.get_or_create("page", &tracking(), || local_page(&host, &origin, 7)).await, way);
            assert!(has_page(&host).await);
            change(&other, &origin, way).await;
        }
    }

    async fn a_plain_function_can_be_either(fleet: Fleet) {
        let host = fleet.strict_host();
        for way in 0..6 {
            if way % 2 == 0 {
                plain_section(&host, way);
            }
            assert_eq!(host.get_or_create("page", &tracking(), async || plain_section(&host, way)).await, way);
            assert!(has_page(&host).await);
            match way {
                0 => rate::invalidate(&host, 0).unwrap(),
                1 => rate::save_to_cache(2, &host, 0).unwrap(),
                2 => _ = rate::refresh(&host, 3),
                3 => rate::invalidate_all(&host).unwrap(),
                4 => host.invalidate_tag("rate").await.unwrap(),
                _ => host.child("plain").invalidate_all().await.unwrap(),
            }
            assert_eq!((has_page(&host).await, plain_section::peek(&host, 0)), (false, None), "{way}");
        }
    }

    async fn a_plain_value_that_changes_during_the_load_keeps_the_page_out(fleet: Fleet) {
        let host = fleet.host();
        let load = || async { (rate(&host, 1), host.invalidate_tag("rate").await.unwrap()).0 };
        assert_eq!((host.get_or_create("page", &tracking(), load).await, has_page(&host).await), (1, false));
    }

    async fn depends_on_adds_a_tag_from_then_on_with_or_without_tracking(fleet: Fleet) {
        let (host, other, origin) = (fleet.deaf_host(), fleet.host(), Origin::holding(0));
        let order = || order(host.clone(), origin.clone());
        for (value, by) in (0..).zip([other.clone(), other.child("orders")]) {
            let (pause, overtaken) = (origin.pause(), spawn(order()));
            origin.began(2 * value + 1).await;
            origin.set(2 * value + 1);
            by.invalidate_tag("customer:42").await.unwrap();
            drop(pause);
            assert_eq!(overtaken.await.unwrap(), 2 * value);
            assert_eq!([host.get_or_create("page", &tracking(), order).await, order().await], [2 * value + 1; 2]);
            assert!(has_page(&host).await);
            origin.set(2 * value + 2);
            by.invalidate_tag("customer:42").await.unwrap();
            assert!(!has_page(&host).await);
        }
        depends_on("outside any load").await;
    }
}

on_shared_backends! {
    async fn a_page_that_is_made_from_a_plain_value_stays_in_its_process(fleet: Fleet) {
        let (a, b) = (fleet.deaf_host(), fleet.deaf_host());
        let page = async |host: &Region, value| {
            let section = async || host.get_or_create("section", &tracking(), async || rate(host, value)).await;
            host.get_or_create("page", &tracking(), section).await
        };
        assert_eq!([page(&a, 1).await, page(&b, 2).await, page(&a, 9).await], [1, 2, 1]);
        rate::save_to_cache(3, &b, 0).unwrap();
        assert_eq!([page(&a, 9).await, page(&b, 9).await], [1, 3]);
        b.invalidate_tag("rate").await.unwrap();
        assert_eq!([page(&a, 4).await, page(&b, 4).await, b.stats().fallbacks], [1, 4, 0]);
    }

    async fn a_local_page_that_needs_a_new_entry_does_not_undo_a_refresh(fleet: Fleet) {
        #[cache_on_arguments(local, track_dependencies, ttl = HOUR, region = host, key = ())]
        async fn tagged(host: Region, origin: Origin, tag: u8) -> u64 {
            depends_on(tag).await;
            origin.load().await
        }

        let (a, b, old, new) = (fleet.deaf_host(), fleet.deaf_host(), Origin::holding(1), Origin::holding(2));
        tagged(a.clone(), Origin::default(), 0).await;
        let (rider, earlier) = (old.pause(), spawn(tagged(b.clone(), old.clone(), 1)));
        old.began(1).await;
        let (pause, refresh) = (new.pause(), spawn(tagged::refresh(a, new.clone(), 0)));
        new.began(1).await;
        drop(rider);
        earlier.await.unwrap();
        drop(pause);
        assert_eq!([refresh.await.unwrap(), tagged(b, new, 1).await], [2, 2]);
    }

    async fn local_pages_with_different_dependencies_each_keep_their_own(fleet: Fleet) {
        let (hosts, origin) = ([fleet.deaf_host(), fleet.deaf_host()], Origin::holding(1));
        let both = async || [local_page(&hosts[0], &origin, 1).await, local_page(&hosts[1], &origin, 2).await];
        let loads = || hosts.each_ref().map(|host| host.stats().loads);
        for id in [1, 2] {
            both().await;
            both().await;
            let settled = loads();
            assert_eq!((both().await[id - 1], loads()), (id as u64, settled));
            origin.set(id as u64 + 1);
            price::invalidate(&hosts[0], &origin, 1).await.unwrap();
            price::invalidate(&hosts[0], &origin, 2).await.unwrap();
        }
        both().await;
        origin.set(9);
        price::invalidate(&hosts[0], &origin, 2).await.unwrap();
        assert_eq!(local_page(&hosts[1], &origin, 2).await, 9);
    }
}
