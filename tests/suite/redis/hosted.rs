//! The rules of hosted services, each imitated on local servers.

use dogpile::ErrorKind;
use dogpile::redis::RedisBackend;
use dogpile_harness::{Cluster, Gateway, Sentinels, Service};

use super::*;

async fn connect(config: impl Into<RedisConfig>) -> RedisBackend {
    RedisBackend::connect(config.into().timeout(PATIENCE).connect_timeout(PATIENCE)).await.unwrap()
}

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
    for service in [Service::Enterprise, Service::StrictEnterprise] {
        shares_everything(&Gateway::start(service).url()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_proxy_that_sends_a_script_to_its_first_keys_shard() {
    let gateway = Gateway::start(Service::Envoy);
    shares_everything(&gateway.url()).await;
    renews_leases(&host(gateway.url(), strict()), &gateway.shards).await;
    assert!(gateway.shards.iter().all(|shard| shard.run("KEYS *probe*").texts().is_empty()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_whose_scripts_cannot_publish() {
    shares_everything(&Gateway::start(Service::MuteScripts).url()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_url_at_a_cluster_node() {
    for cluster in [Cluster::with(1, ""), Cluster::with(3, "")] {
        shares_everything(&cluster.nodes[0].url().replace("redis:", "valkey:")).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_that_is_given_shards_later() {
    let gateway = Gateway::start(Service::Plain);
    let host = region(quick(strict()).backend(connect(gateway.url()).await));
    gateway.turn_into(Service::Enterprise);
    host.invalidate_many(["a", "b"]).await.unwrap_err();
    recovered(&host).await;
    host.invalidate_many(["a", "b"]).await.unwrap();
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

#[tokio::test]
async fn a_full_redis_passes_the_check_and_keeps_nothing_of_it() {
    let redis = Redis::with("maxmemory 1");
    connect(redis.url()).await.check().await.unwrap();
    assert_eq!(redis.run("DBSIZE").number(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn without_the_right_to_publish_there_is_one_warning() {
    let (redis, log) = (Redis::start(), Log::from_now());
    for (hosts, rights) in [(1, "&* +@all -publish"), (2, "resetchannels +@all")] {
        redis.run(&format!("ACL SETUSER app{hosts} on >secret ~* {rights}"));
        let host = host(format!("redis://app{hosts}:secret@{}", redis.address()), strict());
        for n in 0..20 {
            host.set("k", n, &lasting()).await.unwrap();
        }
        assert_eq!(log.lines(&["no notices", &redis.address()]).len(), hosts);
    }
}

/// It starts, serves its callers, logs the cause once, and does not go on reconnecting.
async fn shares_nothing(url: &str, server: &Redis, cause: &str) {
    let (log, connections) =
        (Log::from_now(), || server.info("total_connections_received").parse::<u64>().unwrap());
    let backend = connect(url).await;
    let logged = || log.lines(&["ERROR", &server.address()]);
    assert!(matches!(&logged()[..], [line] if line.contains(cause)), "{:?}", logged());
    let (host, before, began) =
        (region(strict().backend(backend.clone())), connections(), std::time::Instant::now());
    for n in 0..40 {
        assert_eq!(Origin::holding(n).call_with(&host, &n.to_string(), lasting()).await, n);
    }
    let made = connections() - before;
    assert!(made <= 6 + began.elapsed().as_secs(), "{made} connections");
    let error = backend.check().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Rejected && error.to_string().contains(cause), "{error}");
    assert_eq!(logged().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_runs_no_scripts_is_named_as_the_cause() {
    let redis = Redis::start();
    for (user, denied) in [("a", "@scripting"), ("b", "hset")] {
        redis.run(&format!("ACL SETUSER {user} on >secret ~* &* +@all -{denied}"));
        shares_nothing(&format!("redis://{user}:secret@{}", redis.address()), &redis, "EVAL").await;
    }
    let redis = Redis::with("rename-command EVAL \"\"\nrename-command EVALSHA \"\"");
    shares_nothing(&redis.url(), &redis, "EVAL").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_is_named_as_the_cause_and_is_used_once_it_is_promoted() {
    let primary = Redis::start();
    host(primary.url(), strict()).set("k", 1, &lasting()).await.unwrap();
    let replica = primary.replica("");
    shares_nothing(&replica.url(), &replica, "replica").await;
    let backend = connect(replica.url()).await;
    let host = region(strict().backend(backend.clone()));
    assert_eq!(host.get("k").await.unwrap(), Some(1));
    replica.run("REPLICAOF NO ONE");
    host.invalidate_many(["k", "l"]).await.unwrap();
    backend.check().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_the_sentinels_name_is_named_as_the_cause() {
    let fleet = Sentinels::start();
    // Too few are left to agree on a failover.
    fleet.sentinels.iter().for_each(|it| drop(it.run("SENTINEL SET cache quorum 4")));
    fleet.primary.run(&format!("REPLICAOF 127.0.0.1 {}", dogpile_harness::free_port()));
    shares_nothing(&fleet.url(), &fleet.primary, "replica").await;
}

#[tokio::test]
async fn check_names_a_prefix_that_the_acl_denies() {
    let redis = Redis::start();
    redis.run("ACL SETUSER app on >secret ~other:* &* +@all");
    let backend = connect(format!("redis://app:secret@{}", redis.address())).await;
    let _host = region(strict().backend(backend.clone()));
    assert!(backend.check().await.unwrap_err().to_string().contains("start with `dogpile:`"));
}

#[tokio::test]
async fn a_proxy_that_hangs_up_at_unknown_commands_is_named_as_the_cause() {
    let error = RedisBackend::connect(Gateway::start(Service::Twemproxy).url()).await.unwrap_err();
    assert!(error.to_string().contains("CLIENT ID"), "{error}");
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
    assert!(redis.command_counts().is_empty() && !stats().contains("time"), "{}", stats());
    host.get::<u64>("k").await.unwrap();
    assert!(stats().contains("time:calls=1,"), "{}", stats());
}
