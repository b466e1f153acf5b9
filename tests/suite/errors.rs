//! `error_ttl` and `clone_error`.

use std::io;

use dogpile::{Config, LoadFailed, Options, Region, cache_on_arguments};
use tokio::spawn;

use crate::support::*;

/// Zero stands for an origin that is down.
async fn query(origin: &Origin) -> io::Result<u64> {
    Some(origin.load().await)
        .filter(|value| *value > 0)
        .ok_or_else(|| io::Error::new(io::ErrorKind::TimedOut, "down"))
}

fn kind_of(error: &io::Error) -> io::Error {
    error.kind().into()
}

#[cache_on_arguments(ttl = HOUR, lock = 1, error_ttl = HOUR, clone_error = kind_of, region = host.child("a"), key = (), tags = ["t"])]
async fn fetch(host: &Region, origin: &Origin) -> io::Result<u64> {
    query(origin).await
}

fn call(host: &Region, origin: &Origin) -> impl Future<Output = Option<u64>> + use<> {
    let (host, origin) = (host.clone(), origin.clone());
    async move { fetch(&host, &origin).await.ok() }
}

on_every_backend! {
    async fn one_load_fails_for_all_who_wait_and_all_who_come_later(fleet: Fleet) {
        let (host, origin) = (fleet.strict_host(), Origin::default());
        let pause = origin.pause();
        let calls = Calls::spawn(500, |_| {
            let (host, origin) = (host.clone(), origin.clone());
            async move { fetch(&host, &origin).await.unwrap_err() }
        });
        waiting(&host, 499).await;
        drop(pause);
        let errors = calls.results().await;
        assert!(errors.iter().all(|error| error.kind() == io::ErrorKind::TimedOut));
        assert_eq!(errors.iter().filter(|error| error.to_string() == "down").count(), 1, "the original");
        assert_eq!(Calls::spawn(100, |_| call(&host, &origin)).results().await, [None; 100]);
        assert_eq!((origin.loads(), host.stats().shared_errors), (1, 599));
        assert!(fetch::peek(&host, &origin).await.is_none());
    }

    async fn any_change_from_any_host_ends_it(fleet: Fleet) {
        let (here, other, down) = (fleet.deaf_host(), fleet.host(), Origin::default());
        call(&here, &down).await;
        for (loads, (by, way)) in (2..).zip([&here, &other].into_iter().flat_map(|by| (0..8).map(move |way| (by, way)))) {
            let done = match way {
                0 => fetch::invalidate(by, &down).await,
                1 => fetch::expire(by, &down).await,
                2 => fetch::invalidate_all(by).await,
                3 => by.invalidate_tag("t").await,
                4 => by.child("a").invalidate_tag("t").await,
                5 => by.child("a").invalidate_all().await,
                6 => by.invalidate_all().await,
                _ => by.expire_all().await,
            };
            done.unwrap();
            assert_eq!([call(&here, &down).await, call(&here, &down).await], [None; 2]);
            assert_eq!(down.loads(), loads, "{way}");
        }
        fetch::save_to_cache(1, &other, &down).await.unwrap();
        assert_eq!(call(&here, &down).await, Some(1));
    }

    async fn a_refresh_loads_in_spite_of_it_and_ends_it(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::default());
        call(&host, &origin).await;
        origin.set(1);
        let (pause, (region, same)) = (origin.pause(), (host.clone(), origin.clone()));
        let refresh = spawn(async move { fetch::refresh(&region, &same).await.ok() });
        origin.began(2).await;
        let meanwhile = spawn(call(&host, &origin));
        waiting(&host, 1).await;
        drop(pause);
        assert_eq!([refresh.await.unwrap(), meanwhile.await.unwrap()], [Some(1); 2]);
    }

    async fn the_error_of_a_load_that_was_overtaken_is_not_kept(fleet: Fleet) {
        let (host, other, origin) = (fleet.deaf_host(), fleet.host(), Origin::default());
        let (pause, failing) = (origin.pause(), spawn(call(&host, &origin)));
        origin.began(1).await;
        origin.set(1);
        fetch::invalidate(&other, &origin).await.unwrap();
        drop(pause);
        assert_eq!([failing.await.unwrap(), call(&host, &origin).await], [None, Some(1)]);
    }

    async fn direct_calls_and_batches_share_it(fleet: Fleet) {
        let (host, origin, options) = (fleet.host(), Origin::default(), lasting().error_ttl(HOUR));
        let sharing = host.clone_error(kind_of);
        let batch = |keys: &'static [&'static str]| {
            let (sharing, origin, options) = (sharing.clone(), origin.clone(), options.clone());
            async move {
                let load = async |keys: Vec<&'static str>| query(&origin).await.map(|it| keys.into_iter().map(move |key| (key, it)));
                sharing.try_get_or_create_many(keys.iter().copied(), &options, load).await.is_ok()
            }
        };
        let (pause, first) = (origin.pause(), spawn(batch(&["a", "b"])));
        origin.began(1).await;
        let second = spawn(batch(&["b"]));
        waiting(&host, 1).await;
        drop(pause);
        origin.set(1);
        assert_eq!([first.await.unwrap(), second.await.unwrap(), batch(&["b", "c"]).await], [false; 3]);
        assert!(sharing.try_get_or_create("a", &options, || query(&origin)).await.is_err());
        let by_id = sharing.try_get_or_create_many_by([1], |_| "a", &options, async |_| query(&origin).await.map(|it| [(1, it)]));
        assert_eq!((by_id.await.is_err(), origin.loads()), (true, 1));
        host.invalidate("b").await.unwrap();
        assert!(batch(&["b", "c"]).await);
        assert_eq!(host.try_get_or_create("a", &options, || query(&origin)).await.ok(), Some(1), "it takes no error");
    }
}

on_shared_backends! {
    async fn hosts_that_fail_in_turn_do_not_end_each_others_errors(fleet: Fleet) {
        let (hosts, origin) = ([(); 3].map(|()| fleet.host()), Origin::default());
        let (pause, calls) = (origin.pause(), Calls::spawn(3, |at| call(&hosts[at], &origin)));
        eventually("two wait", async || hosts.iter().map(|it| it.stats().waits).sum::<u64>() == 2).await;
        drop(pause);
        calls.results().await;
        for host in hosts.iter().cycle().take(60) {
            assert_eq!(call(host, &origin).await, None);
        }
        assert_eq!(origin.loads(), 3);
    }

    async fn it_is_kept_however_long_the_load_took_to_fail(fleet: Fleet) {
        let (host, origin) = (fleet.strict_host().clone_error(kind_of), Origin::default());
        let options = lasting().lock(ms(500)).wait(ms(10)).error_ttl(HOUR);
        let slowly = async || (tokio::time::sleep(ms(1300)).await, query(&origin).await).1;
        host.try_get_or_create("k", &options, slowly).await.unwrap_err();
        tokio::time::sleep(ms(1300)).await;
        host.try_get_or_create("k", &options, slowly).await.unwrap_err();
        assert_eq!(origin.loads(), 1);
    }

    async fn a_change_to_what_the_failed_load_used_ends_it(fleet: Fleet) {
        let (host, origin, options) = (fleet.deaf_host(), Origin::default(), lasting().error_ttl(HOUR).track_dependencies(true));
        let (sharing, load) = (host.clone_error(kind_of), async || (host.get::<u8>("used").await, query(&origin).await).1);
        for loads in [1, 2] {
            sharing.try_get_or_create("k", &options, load).await.unwrap_err();
            sharing.try_get_or_create("k", &options, load).await.unwrap_err();
            assert_eq!(origin.loads(), loads);
            fleet.host().invalidate("used").await.unwrap();
        }
    }

    async fn a_page_that_handles_it_is_stored_whatever_the_failed_load_used(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::default());
        let (sharing, load) = (host.clone_error(kind_of), async || (host.get::<u8>("used").await, query(&origin).await).1);
        host.set("used", 1_u8, &lasting()).await.unwrap();
        for (key, tracks) in [("plain", false), ("tracking", true)] {
            let options = lasting().error_ttl(HOUR).track_dependencies(tracks);
            let section = async || sharing.try_get_or_create(key, &options, load).await.is_ok();
            host.get::<u8>("used").await.unwrap();
            section().await;
            eventually("the page is stored", async || {
                host.invalidate("page").await.unwrap();
                host.get_or_create("page", &options, section).await;
                host.contains("page").await.unwrap()
            }).await;
        }
        assert_eq!(origin.loads(), 2);
    }

    async fn a_load_stores_nothing_of_an_error_that_another_host_has_ended(fleet: Fleet) {
        let (host, origin) = (region(Config::new().local_ttl(HOUR).backend(Silent::on(&fleet))), Origin::default());
        let page = async || host.get_or_create("page", &lasting(), || call(&host, &origin)).await;
        call(&host, &origin).await;
        assert_eq!((page().await, host.contains("page").await.unwrap(), origin.loads()), (None, true, 1));
        origin.set(1);
        fetch::invalidate(&fleet.host(), &origin).await.unwrap();
        host.invalidate("page").await.unwrap();
        assert_eq!(page().await, Some(1));
    }
}

#[tokio::test]
async fn it_lasts_for_error_ttl_and_a_stale_value_comes_first() {
    for stale_on_error in [true, false] {
        let ((host, clock), origin) = (on_manual_clock(Config::new()), Origin::holding(1));
        let options = Options::new().ttl(secs(10)).jitter(0.0).stale(secs(50)).lock(secs(1));
        let options = options.error_ttl(secs(30)).stale_on_error(stale_on_error);
        let sharing = host.clone_error(kind_of);
        let mut seen = Vec::new();
        for pause in [0, 10, 29, 1, 20, 9, 1] {
            clock.advance(secs(pause));
            seen.push((
                sharing.try_get_or_create("k", &options, || query(&origin)).await.ok(),
                origin.loads(),
            ));
            origin.set(0);
        }
        let stale = stale_on_error.then_some(1);
        assert_eq!(
            seen,
            [(Some(1), 1), (stale, 2), (stale, 2), (stale, 3), (None, 3), (None, 3), (None, 4)]
        );
    }
}

#[tokio::test]
async fn errors_do_not_crowd_values_out_of_the_default_backend() {
    let (host, options) = (region(Config::new()), lasting().error_ttl(HOUR));
    host.set("value", 1, &options).await.unwrap();
    let sharing = host.clone_error(|(): &()| ());
    for key in 0..101_000 {
        sharing
            .try_get_or_create(key.to_string(), &options, async || Err::<u8, _>(()))
            .await
            .unwrap_err();
    }
    assert!(host.contains("value").await.unwrap());
}

#[tokio::test]
async fn clone_error_alone_shares_an_error_only_with_those_who_wait() {
    #[cache_on_arguments(clone_error = |error| io::Error::other(format!("{id}: {error}")), region = host, key = ())]
    #[deny(unused_variables)]
    async fn once(host: Region, origin: Origin, id: u8) -> io::Result<u64> {
        query(&origin).await
    }

    let (host, origin) = (region(Config::new()), Origin::default());
    let (pause, calls) =
        (origin.pause(), Calls::spawn(50, |_| once(host.clone(), origin.clone(), 7)));
    waiting(&host, 49).await;
    drop(pause);
    assert!(calls.results().await.iter().all(Result::is_err));
    assert_eq!(
        (origin.loads(), once(host, origin.clone(), 7).await.is_err(), origin.loads()),
        (1, true, 2)
    );
}

#[tokio::test]
async fn errors_that_are_clone_or_can_be_made_from_text_need_no_clone_error() {
    #[cache_on_arguments(error_ttl = 60, key = ())]
    async fn with_anyhow(origin: &Origin) -> anyhow::Result<u64> {
        anyhow::Context::context(query(origin).await, "no price")
    }

    #[cache_on_arguments(error_ttl = 60, key = ())]
    async fn boxed(origin: &Origin) -> Result<u64, Box<dyn std::error::Error>> {
        Ok(query(origin).await?)
    }

    #[cache_on_arguments(error_ttl = 60, key = ())]
    async fn generic<E: std::fmt::Display + From<io::Error> + From<LoadFailed>>(
        origin: &Origin,
    ) -> Result<u64, E> {
        Ok(query(origin).await?)
    }

    #[cache_on_arguments(local, error_ttl = 60, key = ())]
    fn plain(text: &str) -> Result<u64, std::num::ParseIntError> {
        text.parse()
    }

    isolated(async {
        let origin = Origin::default();
        let [first, second] =
            [with_anyhow(&origin).await, with_anyhow(&origin).await].map(Result::unwrap_err);
        assert!(first.is::<io::Error>() && second.is::<LoadFailed>());
        assert_eq!(format!("{second} | {second:#}"), "no price | no price: down");
        for _ in 0..2 {
            assert_eq!(boxed(&origin).await.unwrap_err().to_string(), "down");
            assert!(generic::<anyhow::Error>(&origin).await.is_err());
        }
        assert_eq!((origin.loads(), plain("x").ok(), plain("1").ok()), (3, None, None));
        plain::invalidate("").unwrap();
        assert_eq!(plain("1"), Ok(1));
    })
    .await;
}

#[tokio::test]
async fn a_regions_default_applies_and_without_it_each_caller_keeps_its_own_error() {
    #[cache_on_arguments(region = host, key = ())]
    async fn price(host: Region, origin: Origin) -> anyhow::Result<u64> {
        Ok(query(&origin).await?)
    }

    for (error_ttl, originals) in [(HOUR, 1), (ms(0), 5)] {
        let (host, origin) = (
            region(Config::new().defaults(Options::new().error_ttl(error_ttl))),
            Origin::default(),
        );
        let (pause, calls) =
            (origin.pause(), Calls::spawn(5, |_| price(host.clone(), origin.clone())));
        waiting(&host, 4).await;
        drop(pause);
        let errors = calls.results().await.into_iter().map(Result::unwrap_err);
        assert_eq!(errors.filter(anyhow::Error::is::<io::Error>).count(), originals);
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn it_is_kept_while_the_backend_is_down() {
    let nobody = patient(format!("redis://127.0.0.1:{}", dogpile_harness::free_port()));
    let (host, origin) =
        (region(Config::new().local_ttl(ms(0)).backend(nobody)), Origin::default());
    for _ in 0..20 {
        assert_eq!(call(&host, &origin).await, None);
    }
    origin.set(1);
    fetch::invalidate(&host, &origin).await.unwrap_err();
    assert_eq!((origin.loads(), call(&host, &origin).await), (1, Some(1)));
}
