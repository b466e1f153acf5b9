//! The rules of hosted services, each imitated on local servers.

use dogpile_harness::{Cluster, Gateway, Sentinels, Service};

use super::*;

/// One host has connected at once and one lazily. They share loads, writes and notices.
async fn shares_everything(url: &str) {
    let backend = connect(url).await;
    backend.check().await.unwrap();
    let (a, b) = (region(trusting().backend(backend)).child("c"), host(url, trusting()).child("c"));
    let (keys, options) = (Vec::from_iter((0..20).map(|n| n.to_string())), lasting().tag("t"));
    let all_are = async |value: Option<u64>| {
        eventually("the other host has it", async || {
            b.get_many(&keys).await.unwrap() == [value; 20]
        })
        .await
    };
    let origin = Origin::holding(1);
    let pause = origin.pause();
    let calls =
        Calls::spawn(40, |n| origin.call_with([&a, &b][n / 20], &keys[n % 20], options.clone()));
    origin.began(20).await;

    drop(pause);
    assert_eq!((calls.results().await, origin.loads()), (vec![1; 40], 20));
    all_are(Some(1)).await;
    a.invalidate_many(&keys).await.unwrap();
    all_are(None).await;
    a.set_many(keys.iter().map(|key| (key, 2_u64)), &options).await.unwrap();
    all_are(Some(2)).await;
    a.invalidate_tag("t").await.unwrap();
    all_are(None).await;
    assert_eq!((a.incr("n", 1, HOUR).await.unwrap(), b.incr("n", 1, HOUR).await.unwrap()), (1, 2));
    assert_eq!((a.stats().backend_errors, b.stats().backend_errors), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_endpoint_whose_scripts_may_not_cross_slots() {
    let strict = Service { one_slot_only: &["EVAL", "EVALSHA", "MGET"], ..Service::ENTERPRISE };
    let terse = Service { unknown_error: Some("unsupported command"), ..Service::ENTERPRISE };
    let reworded = Service { crossing_error: "ERR too many shards for one command", ..strict };
    for service in [Service::ENTERPRISE, strict, terse, reworded] {
        shares_everything(&Gateway::start(service).url()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_proxy_that_sends_a_script_to_its_first_keys_shard() {
    let gateway = Gateway::start(Service::ENVOY);
    shares_everything(&gateway.url()).await;
    renews_leases(&host(gateway.url(), strict()), &gateway.shards).await;
    assert!(gateway.shards.iter().all(|shard| shard.run("KEYS *probe*").texts().is_empty()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_proxy_with_one_shard_writes_atomically_and_is_not_trusted_to_stay_so() {
    let info = Some("redis_mode:cluster\r\nrun_id:of its first shard\r\n");
    let gateway = Gateway::start(Service { spreads: None, info, ..Service::ENVOY });
    let (host, keys) =
        (region(strict().backend(connect(gateway.url()).await)), || (0..20).map(|n| n.to_string()));
    gateway.shards[0].run("CONFIG RESETSTAT");
    host.set_many(keys().map(|key| (key, 1)), &lasting()).await.unwrap();
    assert!(gateway.shards[0].command_counts()["evalsha"] < 20);

    gateway.turn_into(Service { spreads: Some("dogpile:{test"), ..Service::ENVOY });
    for key in keys() {
        host.set(key, 2, &lasting()).await.unwrap();
    }
    assert_eq!(host.get_many(keys()).await.unwrap(), [Some(2); 20]);
    host.invalidate_many(keys()).await.unwrap();
    assert_eq!(host.get_many::<u8>(keys()).await.unwrap(), [None; 20]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_without_a_code_costs_no_connection() {
    let (unknown, unknown_error) = (&["INFO", "PUBLISH", "SUBSCRIBE"], Some("unsupported command"));
    let (gateway, log) =
        (Gateway::start(Service { unknown, unknown_error, ..Service::ENVOY }), Log::from_now());
    let host = region(strict().backend(connect(gateway.url()).await));
    for n in 0..40 {
        host.set("k", n, &lasting()).await.unwrap();
    }
    assert!(gateway.shards[0].info("total_connections_received").parse::<u64>().unwrap() < 20);
    assert_eq!(log.lines(&["no notices", &format!(":{}", gateway.port())]).len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sentinel_that_names_a_proxy() {
    let (fleet, gateway) = (Sentinels::start(), Gateway::start(Service::ENTERPRISE));
    let sentinel = fleet.sentinels[0].address();
    fleet.sentinels[0].run(&format!("SENTINEL MONITOR db 127.0.0.1 {} 2", gateway.port()));
    shares_everything(&format!(
        "redis-sentinel://{sentinel}?sentinelServiceName=db&sentinelPassword=sentinel-secret"
    ))
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_whose_scripts_cannot_publish() {
    shares_everything(&Gateway::start(Service { mutes_scripts: true, ..Service::PLAIN }).url())
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_url_at_a_cluster_node() {
    for cluster in [Cluster::with(1, ""), Cluster::with(3, "")] {
        shares_everything(&cluster.nodes[0].url().replace("redis:", "valkey:")).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_that_is_given_shards_later() {
    let gateway = Gateway::start(Service::PLAIN);
    let host = region(quick(strict()).backend(connect(gateway.url()).await));
    let crossing_error = "ERR command keys must in same slot";
    gateway.turn_into(Service { crossing_error, ..Service::ENTERPRISE });
    host.invalidate_many(["a", "b"]).await.unwrap_err();
    recovered(&host).await;
    host.set_many([("a", 1), ("b", 1)], &lasting()).await.unwrap();
    gateway
        .turn_into(Service { one_slot_only: &["EVAL", "EVALSHA", "MGET"], ..Service::ENTERPRISE });
    assert_eq!(host.get("a").await.unwrap(), Some(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn set_many_is_one_script_on_one_server_whatever_the_acl_and_the_prefix() {
    let redis = Redis::start();
    redis.run("ACL SETUSER app on >secret ~shop:{test* &* +@all -info -cluster");
    let (url, log) = (format!("redis://app:secret@{}", redis.address()), Log::from_now());
    for backend in [connect(&url).await, patient(&url)] {
        let host = region(strict().prefix("shop").backend(backend.clone()));
        host.set_many([("a", 1), ("b", 1)], &lasting()).await.unwrap();
        redis.run("CONFIG RESETSTAT");
        host.set_many((0..50).map(|n| (n.to_string(), n)), &lasting()).await.unwrap();
        assert_eq!(redis.command_counts()["evalsha"], 2, "the stamps, and the entries");
        backend.check().await.unwrap();
    }
    assert_eq!(log.lines(&["ERROR", &redis.address()]), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_host_sends_nothing_but_ping() {
    let redis = Redis::start();
    let host = region(strict().backend(connect(redis.url()).await));
    Origin::default().call(&host).await;
    eventually("it subscribes", async || redis.subscribers() == 1).await;
    redis.run("CONFIG RESETSTAT");
    let stats = || redis.run("INFO commandstats").text();
    eventually("three seconds pass", async || {
        stats().contains("ping:calls=9,") || stats().contains("ping:calls=10,")
    })
    .await;
    assert!(redis.command_counts().is_empty() && !stats().contains("cmdstat_time"), "{}", stats());
    host.get::<u64>("k").await.unwrap();
    assert!(stats().contains("time:calls=1,"), "{}", stats());
}
