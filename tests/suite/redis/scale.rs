//! How Redis's work grows with hosts and shards, by counts.

use dogpile::cache_on_arguments;
use dogpile_harness::{Cluster, Signal};
use futures_util::StreamExt;

use super::*;

#[cache_on_arguments(ttl = 3600, region = region, skip(region, origin))]
async fn item(region: &Region, origin: &Origin, id: u64) -> u64 {
    origin.load().await + id
}

/// Calls each of these items, 64 at a time. Returns how many were loaded.
async fn loads_for(host: &Region, ids: std::ops::Range<u64>) -> u64 {
    let origin = &Origin::default();
    let call = |id| async move { assert_eq!(item(host, origin, id).await, id) };
    futures_util::stream::iter(ids).for_each_concurrent(64, call).await;
    origin.loads()
}

fn number(redis: &Redis, field: &str) -> u64 {
    redis.info(field).parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_that_nobody_waits_for_is_not_published() {
    let redis = Redis::start();
    // On a clock that stands still, no load counts as slow.
    let host = host(redis.url(), Config::new().clock(dogpile::ManualClock::new()));
    let origin = Origin::default();
    assert_eq!(loads_for(&host, 0..200).await, 200);
    Calls::spawn(20, |n| origin.call_with(&host, &n.to_string(), lasting().max_loads(2)))
        .results()
        .await;
    assert_eq!(redis.command_counts().get("publish"), None);
}

#[tokio::test]
async fn reads_spread_evenly_over_shards() {
    let cluster = Cluster::with(3, "");
    loads_for(&host(cluster.url(), Config::new()), 0..1500).await;
    let is_even = || {
        let each = Vec::from_iter(cluster.nodes.iter().map(|node| number(node, "keyspace_hits")));
        assert!(each.iter().all(|looked_up| *looked_up <= 625), "{each:?}");
    };
    let reset = || cluster.nodes.iter().for_each(|node| drop(node.run("CONFIG RESETSTAT")));
    let (reader, origin) = (host(cluster.url(), trusting()), Origin::default());
    reset();
    for id in 0..1500 {
        item(&reader, &origin, id).await;
    }
    is_even();

    // Without `local_ttl` no stamp serves again, and only batches spare its shard.
    let reader = host(cluster.url(), strict());
    item(&reader, &origin, 0).await;
    reset();
    let all = futures_util::future::join_all((0..1500).map(|id| item(&reader, &origin, id)));
    tokio::task::coop::unconstrained(all).await;
    is_even();
    assert_eq!(origin.loads(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_or_hung_shard_costs_only_its_own_keys() {
    let mut cluster = Cluster::with(3, "cluster-require-full-coverage no");
    loads_for(&host(cluster.url(), Config::new()), 0..600).await;
    let own_keys = |node: &Redis| node.run("KEYS *item(*").texts().len() as u64;
    let keys = Vec::from_iter(cluster.nodes.iter().map(own_keys));
    for (dead, its_keys) in keys.into_iter().enumerate() {
        let backend = RedisBackend::connect(RedisConfig::url(cluster.url()).timeout(secs(2))).await;
        let reader = region(quick(strict()).backend(backend.unwrap()));
        assert_eq!(loads_for(&reader, 0..1).await, 0);
        match dead {
            2 => cluster.nodes[dead].kill(),
            _ => cluster.nodes[dead].signal(Signal::Stop),
        }
        let loads = loads_for(&reader, 0..600).await;
        assert!((its_keys - 1..=its_keys).contains(&loads), "{loads} for {its_keys}");

        // What it is owed changes nothing for the others.
        let keys = (0..30).map(|n| n.to_string());
        reader.invalidate_many(keys.clone()).await.unwrap_err();
        let mut done = 0;
        for key in keys {
            done += usize::from(reader.invalidate(key).await.is_ok());
        }
        assert!((15..30).contains(&done), "{done}");
        if dead < 2 {
            cluster.nodes[dead].signal(Signal::Continue);
            let is_well = |node: &Redis| node.run("CLUSTER INFO").text().contains("slots_ok:16384");
            eventually("the cluster is whole", async || {
                cluster.nodes.iter().all(is_well) && reader.count().await.is_ok()
            })
            .await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn connect_succeeds_while_the_first_shard_is_dead() {
    let mut cluster = Cluster::with(3, "cluster-require-full-coverage no");
    cluster.nodes[0].kill();
    RedisBackend::connect(cluster.url()).await.unwrap();
}
