use dogpile_harness::{Certs, Cluster, Gateway, Memcached, Redis, Sentinels, Service};
use serde_json::Value;

use crate::support::*;

fn advises(report: &Value, words: &str) -> bool {
    report["advice"].to_string().contains(words)
}

/// It prints its report, and fails with this cause.
#[track_caller]
fn shares_nothing(url: &str, arguments: &[&str], cause: &str) {
    let run = run(url, &[&["check"], arguments].concat());
    assert!(
        run.code == Some(1) && run.out.contains("FAILS") && run.err.contains(cause),
        "{run:#?}"
    );
}

#[test]
fn it_names_the_server_and_leaves_no_key_behind() {
    let redis = Redis::start();
    let report = json(&redis.url(), &["check"]);
    let server = report["server"].as_str().unwrap();
    let version = [redis.info("valkey_version"), redis.info("redis_version")].concat();
    assert!(version.starts_with(server.split([' ', ',']).nth(1).unwrap()), "{server}");
    assert!(server.ends_with("one server") && report["round_trip_ms"].as_f64() > Some(0.0));
    assert!(report["scripts"] == true && report["notices"] == true, "{report}");
    assert!(advises(&report, "`maxmemory`") && advises(&report, "noeviction"));
    assert_eq!(redis.run("DBSIZE").number(), 0);

    redis.run("CONFIG SET maxmemory 1gb");
    redis.run("CONFIG SET maxmemory-policy volatile-lru");
    assert!(!advises(&json(&redis.url(), &["check"]), "maxmemory"));
}

#[test]
fn it_tells_sentinel_and_a_proxy_from_one_server() {
    let (sentinels, envoy) = (Sentinels::start(), Gateway::start(Service::ENVOY));
    assert!(text(&sentinels.url(), &["check"]).contains("through Sentinel"));
    assert!(text(&envoy.url(), &["check"]).contains("unknown version, behind a proxy"));
}

#[tokio::test]
async fn it_tries_each_shard_and_passes_while_one_works() {
    let cluster = Cluster::with(2, "");
    let url = cluster.nodes[0].url();
    cluster
        .nodes
        .iter()
        .for_each(|it| drop(it.run("CONFIG SET cluster-require-full-coverage yes")));
    let report = json(&url, &["check"]);
    assert!(report["working_shards"] == 2 && advises(&report, "full-coverage"), "{report}");
    cluster.nodes[0].run("CONFIG SET cluster-require-full-coverage no");
    host(&url).await.set("k", 1, &lasting()).await.unwrap();
    cluster.nodes[1].run("CONFIG SET maxmemory 1");
    assert!(text(&url, &["check"]).contains("FAILS on 1 of 2 shards"));

    let mut servers = [Memcached::with("-M"), Memcached::with("-M")];
    let url = &Memcached::url_of(&servers);
    let host = host(url).await;
    host.set("k", 1, &lasting()).await.unwrap();
    host.invalidate("k").await.unwrap();
    // The one without the region's stamp.
    let dead = servers.iter_mut().find(|it| it.stat("curr_items") == 0).unwrap();
    dead.kill();
    let report = json(url, &["check"]);
    assert!(report["server"].as_str().unwrap().starts_with("memcached 1."));
    assert!(report["working_shards"] == 1 && advises(&report, "-M"), "{report}");
    assert!(report["problems"].to_string().contains(&dead.address()), "{report}");
}

#[test]
fn denied_notices_are_no_failure() {
    let redis = Redis::start();
    for (user, rights) in [("a", "&* +@all -publish"), ("b", "resetchannels +@all")] {
        redis.run(&format!("ACL SETUSER {user} on >secret ~* {rights}"));
        let report = json(&format!("redis://{user}:secret@{}", redis.address()), &["check"]);
        assert!(report["notices"] == false && advises(&report, "SUBSCRIBE"), "{report}");
    }
}

#[test]
fn it_fails_with_the_cause_if_nothing_could_be_shared() {
    let redis = Redis::start();
    let url = |user| format!("redis://{user}:secret@{}", redis.address());
    redis.run("ACL SETUSER a on >secret ~* &* +@all -@scripting");
    shares_nothing(&url("a"), &[], "EVAL");
    redis.run("ACL SETUSER c on >secret ~* &* +@all -getrange");
    shares_nothing(&url("c"), &[], "EVAL");
    redis.run("ACL SETUSER b on >secret ~shop:* &shop:* +@all");
    shares_nothing(&url("b"), &[], "denies keys that start with `dogpile:`");
    assert_eq!(json(&url("b"), &["check", "--prefix", "shop"])["notices"], true);
    shares_nothing(&redis.replica("").url(), &[], "replica");
    redis.run("CONFIG SET maxmemory 1");
    shares_nothing(&redis.url(), &[], "OOM");
}

#[test]
fn it_takes_the_certificates_that_a_server_needs() {
    let certs = Certs::generate();
    let redis = certs.redis();
    let url = format!("rediss://{}", redis.address());
    let options = ["ca", "cert", "key"]
        .map(|it| format!("--tls-{it}-file={}", certs.path(&format!("{it}.pem")).display()));
    text(&url, &["check", &options[0], &options[1], &options[2]]);
    fails(&url, &["check", &options[1], &options[2]], "ertificate");
}

#[tokio::test]
async fn it_makes_no_cache_in_a_folder_that_has_none() {
    let parent = tempfile::tempdir().unwrap();
    let url = &format!("file://{}/cache", parent.path().display());
    assert!(advises(&json(url, &["check"]), "no cache yet"));
    fails(url, &["invalidate", "--all"], "there is no cache in");
    assert_eq!(parent.path().read_dir().unwrap().count(), 0);
    let _host = host(url).await;
    assert!(!advises(&json(url, &["check"]), "no cache yet"));
}
