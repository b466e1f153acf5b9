//! Reads from replicas.

use dogpile_harness::{Proxy, Redis, Traffic};

use super::*;

/// Waits until a read of `key` is answered by the replica alone.
async fn served_by_replica(host: &Region, primary: &Redis, key: &str) {
    eventually("the replica serves", async || {
        primary.run("CONFIG RESETSTAT");
        host.get::<u64>(key).await.unwrap().is_some()
            && !primary.command_counts().contains_key("mget")
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lagging_replica_does_not_undo_this_hosts_writes() {
    let primary = Redis::with("repl-diskless-sync no");
    let link = Proxy::to(&primary);
    let replica = Redis::with(&format!("replicaof 127.0.0.1 {}", link.port()));
    let a = host(RedisConfig::url(primary.url()).replica(replica.url()), strict());
    let keys = ["replaced", "removed", "untouched"];
    a.set_many(keys.map(|key| (key, 1)), &lasting()).await.unwrap();
    a.child("c").set("k", 1, &lasting()).await.unwrap();
    served_by_replica(&a.child("c"), &primary, "k").await;

    link.hold(Traffic::Replies);
    a.set("replaced", 2, &lasting()).await.unwrap();
    a.invalidate("removed").await.unwrap();
    a.child("c").invalidate_all().await.unwrap();
    assert_eq!(a.get_many(keys).await.unwrap(), [Some(2), None, Some(1)]);
    assert_eq!(a.child("c").get::<u8>("k").await.unwrap(), None);
    served_by_replica(&a, &primary, "untouched").await;

    // The replica has not heard of another host's load either, but the lease is the primary's.
    let origin = Origin::holding(7);
    origin.call(&host(primary.url(), strict())).await;
    assert_eq!((origin.call(&a).await, origin.loads()), (7, 1));

    link.resume();
    served_by_replica(&a, &primary, "replaced").await;
}

#[tokio::test]
async fn reads_fall_back_to_the_primary() {
    let primary = Redis::start();
    let mut replica = primary.replica("requirepass own");
    let a = host(
        RedisConfig::url(primary.url()).replica(format!("redis://:own@{}", replica.address())),
        strict(),
    );
    a.set("k", 1, &lasting()).await.unwrap();
    served_by_replica(&a, &primary, "k").await;
    replica.kill();
    assert_eq!((a.get("k").await.unwrap(), a.stats().backend_errors), (Some(1), 0));
}
