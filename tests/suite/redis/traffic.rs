//! How many commands things cost. `bench/` counts round trips.

use dogpile::cache_on_arguments;
use dogpile_harness::{Proxy, Redis};

use super::*;

#[cache_on_arguments(region = host.child("a"), skip(host), tags = ["t"], ttl = HOUR)]
async fn square(host: &Region, n: u64) -> u64 {
    n * n
}

/// The commands that the client sent, not those inside scripts.
async fn commands(redis: &Redis, work: impl Future) -> u64 {
    redis.run("CONFIG RESETSTAT");
    work.await;
    redis
        .command_counts()
        .iter()
        .filter(|(name, _)| ["mget", "evalsha", "eval"].contains(&name.as_str()))
        .map(|(_, n)| n)
        .sum()
}

#[tokio::test]
async fn a_hit_is_one_command_and_a_cold_miss_is_a_read_and_two_scripts() {
    let redis = Redis::start();
    let host = host(redis.url(), strict());
    square(&host, 0).await;
    assert_eq!(commands(&redis, square(&host, 1)).await, 3);
    assert_eq!(commands(&redis, square(&host, 1)).await, 1);
}

#[tokio::test]
async fn invalidating_a_group_costs_the_same_for_100_and_100_000_entries() {
    let redis = Redis::start();
    let host = host(redis.url(), strict());
    let mut costs = Vec::new();
    for entries in [100, 100_000] {
        for start in (0..entries).step_by(100) {
            let pairs = (start..start + 100).map(|n: u32| (n.to_string(), n));
            host.child("a").set_many(pairs, &lasting().tag("t")).await.unwrap();
        }
        assert!(redis.run("DBSIZE").number() > entries.into());
        eventually("it has subscribed", async || redis.subscribers() == 1).await;
        redis.run("CONFIG RESETSTAT");
        host.invalidate_tag("t").await.unwrap();
        host.child("a").invalidate_all().await.unwrap();
        square::invalidate_all(&host).await.unwrap();
        costs.push(Vec::from_iter(redis.command_counts()));
        assert_eq!(host.child("a").get::<u32>("7").await.unwrap(), None);
    }
    // Each but the root region's tag also has a stamp for its dependents.
    let expected =
        [("del", 10), ("evalsha", 3), ("publish", 5)].map(|(name, count)| (name.to_owned(), count));
    assert_eq!(costs, [expected.clone(), expected]);
}

#[tokio::test]
async fn a_batch_of_a_thousand_keys_is_a_few_commands() {
    let redis = Redis::start();
    let host = host(redis.url(), strict());
    square(&host, 0).await;
    host.invalidate("loads the script").await.unwrap();
    let (keys, options) = (Vec::from_iter((0..1000).map(|n| n.to_string())), lasting());
    let load = |keys: Vec<String>| async { keys.into_iter().map(|key| (key, 1)) };
    let costs = [
        commands(&redis, host.get_or_create_many(keys.clone(), &options, load)).await,
        commands(&redis, host.get_many::<u8>(&keys)).await,
        commands(&redis, host.set_many(keys.iter().map(|key| (key, 2)), &options)).await,
        commands(&redis, host.invalidate_many(&keys)).await,
    ];
    assert_eq!((host.stats().loads, host.stats().backend_hits), (1001, 1000));
    assert!(costs[0] <= 30 && costs[1] <= 5 && costs[2..] == [2, 1], "{costs:?}");
}

/// Measured in Redis's own counts: how much of the crowd it has served when the lone call returns.
#[tokio::test(flavor = "multi_thread")]
async fn a_lone_call_does_not_queue_behind_thousands_of_another_callers() {
    const CROWD: usize = 30_000;
    for (is_batch, is_spawned) in [(true, true), (true, false), (false, true)] {
        let redis = Redis::start();
        let proxy = Proxy::to(&redis);
        let host = host(RedisConfig::url(proxy.url()).pool_size(1), strict());
        square(&host, 0).await;
        proxy.delay(ms(200));
        let served = || redis.info("keyspace_misses").parse::<usize>().unwrap();
        let (before, region) = (served(), host.clone());
        let crowd = async move {
            let keys = (0..CROWD).map(|n| n.to_string());
            if is_batch {
                region.get_many::<u8>(keys).await.unwrap();
            } else {
                let calls = futures_util::future::join_all(keys.map(|key| region.get::<u8>(key)));
                tokio::task::coop::unconstrained(calls).await;
            }
        };
        let crowd =
            async { if is_spawned { tokio::spawn(crowd).await.unwrap() } else { crowd.await } };
        let lone = async {
            eventually("the crowd has queued", async || served() > before + 300).await;
            square(&host, 0).await;
            served() - before
        };
        tokio::select! {
            () = crowd => panic!("the crowd came first"),
            served = lone => assert!(served < CROWD / 2, "{served}, batch: {is_batch}, spawned: {is_spawned}"),
        }
    }
}

#[tokio::test]
async fn many_readers_of_one_large_value_share_a_few_commands() {
    let redis = Redis::start();
    let host = host(redis.url(), strict());
    host.set("k", "x".repeat(1 << 20), &lasting()).await.unwrap();
    host.contains("k").await.unwrap();
    let readers = futures_util::future::join_all((0..1000).map(|_| host.contains("k")));
    let sent = commands(&redis, tokio::task::coop::unconstrained(readers)).await;
    assert!(sent < 30, "{sent}");
}

#[tokio::test]
async fn a_hit_on_an_entry_with_dependencies_is_one_command_too() {
    let redis = Redis::start();
    let (host, options) = (host(redis.url(), strict()), lasting().track_dependencies(true));
    let page = || host.get_or_create("page", &options, || square(&host, 1));
    page().await;
    assert_eq!(commands(&redis, page()).await, 1);
}
