//! What is said about a server that does less than dogpile needs.

use dogpile::ErrorKind;
use dogpile_harness::{Cluster, Gateway, Sentinels, Service};

use super::*;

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
    let error = RedisBackend::connect(Gateway::start(Service::TWEMPROXY).url()).await.unwrap_err();
    assert!(error.to_string().contains("CLIENT ID"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_that_keeps_its_slots_to_itself_is_named_as_the_cause() {
    let cluster = Cluster::with(2, "");
    cluster
        .nodes
        .iter()
        .for_each(|it| drop(it.run("ACL SETUSER app on >secret ~* &* +@all -cluster")));
    let backend = connect(format!("redis://app:secret@{}", cluster.nodes[0].address())).await;
    for _ in 0..20 {
        assert!(backend.check().await.unwrap_err().to_string().contains("CLUSTER SLOTS"));
    }
}

#[tokio::test]
async fn a_first_read_waits_for_no_script() {
    let redis = Redis::start();
    host(redis.url(), strict()).set("k", 1, &lasting()).await.unwrap();
    redis.run("CONFIG RESETSTAT");
    assert_eq!(host(redis.url(), strict()).get("k").await.unwrap(), Some(1));
    assert!(!redis.command_counts().contains_key("evalsha"));
}
