use std::collections::BTreeSet;
use std::time::Instant;

use dogpile::memcached::{MemcachedBackend, MemcachedConfig};
use dogpile::{BreakerState, ErrorKind};
use dogpile_harness::{Memcached, Signal, free_port};
use futures_util::TryStreamExt;
use futures_util::future::join_all;

use super::*;

fn two_hosts(url: &str) -> [Region; 2] {
    [(); 2].map(|()| host(on_memcached(url)))
}

#[cfg(feature = "conformance")]
#[tokio::test]
async fn one_server_conforms_and_so_do_three() {
    let servers = [(); 4].map(|()| Memcached::start());
    let [one, three] =
        [&servers[..1], &servers[1..]].map(|it| on_memcached(&Memcached::url_of(it)));
    tokio::join!(
        dogpile::backend::conformance::run(one),
        dogpile::backend::conformance::run(three)
    );
}

#[tokio::test]
async fn connect_names_what_is_wrong_and_shows_no_password() {
    let (good, no_cas, nobody) = (Memcached::start(), Memcached::with("-C"), free_port());
    for (url, cause) in [
        (no_cas.url(), "no CAS"),
        (Memcached::url_of([&good, &no_cas]), "no CAS"),
        (format!("memcache://127.0.0.1:{nobody}"), "refused"),
        (format!("memcache://app:secret@{}", good.address()), "credentials"),
        (format!("{}?password=secret", good.url()), "only parameter"),
        (format!("{}?node=", good.url()), "no host"),
        (format!("{}/0", good.url()), "may follow the port"),
        (good.address(), "memcache://"),
    ] {
        let config = MemcachedConfig::url(url);
        let shown =
            format!("{config:?} {}", MemcachedBackend::connect(config.clone()).await.unwrap_err());
        assert!(shown.contains(cause) && !shown.contains("secret"), "{shown}");
    }
    MemcachedBackend::connect(format!("{}?node=127.0.0.1:{nobody}", good.url())).await.unwrap();
    let lazy = host(on_memcached(&no_cas.url()));
    assert_eq!((load(&lazy, "k", 1).await, lazy.stats().fallbacks), (1, 1));
}

#[tokio::test]
async fn any_key_is_shared_and_listed() {
    let server = Memcached::start();
    let [one, other] = two_hosts(&server.url()).map(|it| it.child("c".repeat(40)));
    let keys = [
        "",
        "a b",
        "a%20b",
        "x\r\nflush_all",
        "é",
        &"é".repeat(90),
        &"k".repeat(199),
        &"k".repeat(200),
    ];
    for (n, key) in (0..).zip(keys) {
        assert_eq!([load(&one, key, n).await, load(&other, key, 99).await], [n, n]);
    }
    assert_eq!(
        other.keys().try_collect::<BTreeSet<_>>().await.unwrap(),
        keys.map(String::from).into()
    );
}

#[tokio::test]
async fn an_item_lasts_at_least_as_long_as_its_entry_whatever_the_ttl() {
    let server = Memcached::start();
    let [one, other] = two_hosts(&server.url());
    for days in [0, 29, 30, 31, 100_000] {
        let options = lasting().ttl(secs(20) + 24 * days * HOUR).jitter(0.0).stale(ms(0));
        one.set("k", days, &options).await.unwrap();
        assert_eq!(other.get("k").await.unwrap(), Some(days));
        let left: i64 = server.run("mg /dogpile:{test/k} t")[0]["HD t".len()..].parse().unwrap();
        assert!(left == -1 || left > i64::from(days) * 86_400 + 10, "{days} days: {left}");
    }
    one.set("k", 0, &lasting().ttl(ms(20)).jitter(0.0).stale(ms(0))).await.unwrap();
    tokio::time::sleep(ms(50)).await;
    assert!(!other.contains("k").await.unwrap());
}

#[tokio::test]
async fn a_value_over_the_item_size_is_kept_in_each_process_and_is_no_failure() {
    let server = Memcached::with("-I 2m");
    let hosts = two_hosts(&server.url());
    assert_eq!(load_on_both(&hosts, "large", 2 << 20).await, [0, 1]);
    assert_eq!(hosts.each_ref().map(|it| it.stats().loads), [1, 1]);
    hosts[0].invalidate("large").await.unwrap();
    assert_eq!(load_on_both(&hosts, "large", 10).await, [0, 0]);
    // Around the limit, a value is either shared or kept.
    let mut outcomes = BTreeSet::new();
    for short_by in (0..1000).step_by(100) {
        outcomes.insert(load_on_both(&hosts, &format!("{short_by}"), (2 << 20) - short_by).await);
    }
    assert_eq!(outcomes.len(), 2);
    let refusal = hosts[0].set("large", vec![0_u8; 2 << 20], &lasting()).await.unwrap_err();
    assert_eq!(
        (refusal.kind(), hosts.each_ref().map(|it| it.stats().backend_errors)),
        (ErrorKind::Codec, [0, 0])
    );
}

#[tokio::test]
async fn a_dead_server_costs_only_its_own_keys() {
    for dead in 0..3 {
        let mut servers = [(); 3].map(|()| Memcached::start());
        // The order of the list is no matter.
        let one = host(on_memcached(&Memcached::url_of(&servers)));
        let other = host(on_memcached(&Memcached::url_of(servers.iter().rev())));
        let keys = Vec::from_iter((0..90).map(|n| n.to_string()));
        for host in [&one, &other] {
            join_all(keys.iter().map(|key| load(host, key, 1))).await;
        }
        let has = |key: &&String| {
            servers[dead].run(&format!("mg {}/dogpile:{{test/{key}}}", list(&servers)))[0] == "HD"
        };
        let its_own = keys.iter().filter(has).count();
        assert!((10..60).contains(&its_own) && other.stats().loads == 0, "{its_own}");
        servers[dead].kill();
        let mut written = 0;
        for key in &keys {
            if one.set(key, 2, &lasting()).await.is_ok() {
                written += 1;
                assert_eq!(load(&other, key, 3).await, 2);
            }
        }
        assert_eq!(written, keys.len() - its_own);
    }
}

/// What the names of items start with.
fn list(servers: &[Memcached]) -> String {
    let addresses = Vec::from_iter(BTreeSet::from_iter(servers.iter().map(Memcached::address)));
    blake3::hash(addresses.join(" ").as_bytes()).to_hex()[..8].into()
}

#[tokio::test]
async fn another_list_of_servers_finds_no_value_of_the_old_one() {
    let servers = [(); 3].map(|()| Memcached::start());
    for (n, list) in (0..).zip([&servers[..1], &servers[..2], &servers[..], &servers[1..]]) {
        let host = host(on_memcached(&Memcached::url_of(list)));
        assert_eq!(
            join_all((0..30).map(async |key| load(&host, &key.to_string(), n).await)).await,
            [n; 30]
        );
    }
}

#[tokio::test]
async fn a_restart_between_calls_costs_no_error() {
    let mut server = Memcached::start();
    let [one, other] = two_hosts(&server.url());
    for round in 0..3 {
        assert_eq!([load(&one, "k", round).await, load(&other, "k", 9).await], [round; 2]);
        server.restart();
    }
    assert_eq!(one.stats().backend_errors + other.stats().backend_errors, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_hung_server_costs_a_crowd_one_timeout_and_is_used_again() {
    let server = Memcached::start();
    let backend =
        MemcachedBackend::connect(MemcachedConfig::url(server.url()).timeout(secs(1)).pool_size(1));
    let host = region(Config::new().backend(backend.await.unwrap()).breaker_cooldown(ms(50)));
    load(&host, "first", 0).await;
    server.signal(Signal::Stop);
    let began = Instant::now();
    let call = async |host: Region, n: usize| match n % 2 {
        0 => load(&host, &n.to_string(), 1).await == 1,
        _ => host.invalidate(n.to_string()).await.is_err(),
    };
    assert_eq!(Calls::spawn(400, |n| call(host.clone(), n)).results().await, [true; 400]);
    assert!(began.elapsed() < secs(15) && host.stats().breaker != BreakerState::Closed);
    server.signal(Signal::Continue);
    eventually("it is used again", async || host.contains("first").await.is_ok_and(|it| it)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_crowd_takes_few_connections_and_close_frees_them() {
    let server = Memcached::start();
    let host = host(on_memcached(&server.url()));
    let call = async |host: Region, n| load(&host, &format!("{n}"), n).await == n;
    assert_eq!(Calls::spawn(2000, |n| call(host.clone(), n as u32)).results().await, [true; 2000]);
    assert_eq!((host.stats().fallbacks, host.count().await.unwrap()), (0, 2000));
    eventually("only the pools are left", async || {
        server.stat("curr_connections") <= 1 + 8 + 2 * 3
    })
    .await;
    host.close().await;
    eventually("none is left", async || server.stat("curr_connections") == 1).await;
}

#[test]
fn it_outlives_a_runtime_and_needs_none() {
    let server = Memcached::start();
    let host = host(on_memcached(&server.url()));
    for value in 0..20 {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        assert_eq!(runtime.block_on(load(&host, "k", value)), 0);
    }
    assert_eq!(dogpile::__private::block_on(Box::pin(load(&host, "k", 1))), 0);
    assert_eq!((host.stats().backend_hits, host.stats().backend_errors), (20, 0));
    dogpile_harness::wait_until("their connections are gone", || {
        server.stat("curr_connections") < 8
    });
}

#[tokio::test]
async fn a_foreign_item_is_a_miss_and_is_replaced() {
    let server = Memcached::with("-X");
    let [one, other] = two_hosts(&server.url());
    for (n, junk) in (0..).zip(["", "junk", "\x01dc\x01"]) {
        for name in ["{test/k}", "{test}:stamp"] {
            assert_eq!(server.run(&format!("ms /dogpile:{name} {}\r\n{junk}", junk.len())), ["HD"]);
        }
        assert_eq!([load(&one, "k", n).await, load(&other, "k", 9).await], [n, n]);
    }
    assert_eq!(one.stats().backend_errors, 0);
    assert!(one.count().await.unwrap_err().to_string().contains("metadump"));
}
