//! The conformance suite, on every way of running Redis.

use dogpile::backend::conformance;
use dogpile::redis::{RedisBackend, RedisConfig};
use dogpile_harness::{Cluster, Redis, Sentinels};

use super::*;

async fn conforms(config: impl Into<RedisConfig>) {
    let backend = RedisBackend::connect(config.into().timeout(PATIENCE)).await.unwrap();
    conformance::run(backend.clone()).await;
    conformance::run_notices(backend).await;
}

#[tokio::test]
async fn standalone_with_a_pool_and_a_database() {
    let redis = Redis::start();
    conforms(RedisConfig::standalone("127.0.0.1", redis.port()).db(2).pool_size(3)).await;
}

#[tokio::test]
async fn unix_socket() {
    let redis = Redis::with("requirepass a+b");
    conforms(format!("redis+unix://{}?password=a+b", redis.socket().display())).await;
}

#[tokio::test]
async fn an_acl_user_with_just_the_documented_rights() {
    let manual = include_str!("../../../docs/redis.md");
    let rule = manual.split("```text\n").find(|block| block.starts_with("ACL SETUSER")).unwrap();
    let redis = Redis::with("requirepass admin");
    redis.run(rule.split("```").next().unwrap());
    conforms(format!("redis://dogpile:PASSWORD@{}/1", redis.address())).await;
}

#[tokio::test]
async fn sentinel_with_its_own_password() {
    let fleet = Sentinels::start();
    conforms(fleet.url()).await;
    let unknown =
        RedisBackend::connect(fleet.url().replace("Name=cache", "Name=other")).await.unwrap_err();
    assert!(unknown.to_string().contains("no service `other`"), "{unknown}");
}

#[tokio::test]
async fn with_a_replica() {
    let primary = Redis::start();
    let replica = primary.replica("requirepass own");
    conforms(
        RedisConfig::url(primary.url()).replica(RedisConfig::url(replica.url()).password("own")),
    )
    .await;
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn tls_with_a_custom_authority_and_a_client_certificate() {
    let certs = dogpile_harness::Certs::generate();
    let redis = certs.redis();
    let tls = dogpile::redis::TlsConfig::new().ca_pem(certs.read("ca.pem"));
    conforms(
        RedisConfig::url(redis.url())
            .tls(tls.client_pem(certs.read("cert.pem"), certs.read("key.pem"))),
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_endpoint_with_hidden_shards() {
    conforms(dogpile_harness::Gateway::start(dogpile_harness::Service::ENTERPRISE).url()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn cluster() {
    let cluster = Cluster::start();
    conforms(cluster.url()).await;

    let (a, b) =
        (host(cluster.url(), strict()).child("a"), host(cluster.url(), strict()).child("a"));
    let (keys, options) =
        (Vec::from_iter((0..300).map(|n| format!("{{{n}}}"))), lasting().tag("t"));
    let load = |keys: Vec<String>| async { keys.into_iter().map(|key| (key.clone(), key)) };
    assert_eq!(a.get_or_create_many(keys.clone(), &options, load).await.len(), 300);
    assert_eq!(b.get_many(&keys).await.unwrap(), Vec::from_iter(keys.iter().cloned().map(Some)));
    assert_eq!(b.count().await.unwrap(), 300);
    a.invalidate_tag("t").await.unwrap();
    assert_eq!((b.count().await.unwrap(), a.stats().backend_errors), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_invalidation_gets_through_a_migration_that_is_stuck() {
    let cluster = Cluster::start();
    let backend = RedisBackend::connect(cluster.url()).await.unwrap();
    let (host, runtime) = (region(strict().backend(backend)), tokio::runtime::Handle::current());
    host.set("k", 1, &lasting()).await.unwrap();
    tokio::task::block_in_place(|| {
        cluster.migrate("dogpile:{test/k}", || runtime.block_on(host.invalidate("k")).unwrap())
    });
    assert!(!host.contains("k").await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn replies_stay_with_their_callers_while_a_slot_migrates() {
    let cluster = Cluster::start();
    let host = host(cluster.url(), strict());
    let keys = Vec::from_iter((0..100).map(|n| n.to_string()));
    host.set_many(keys.iter().map(|key| (key, key.clone())), &lasting()).await.unwrap();
    let read_all =
        || tokio::runtime::Handle::current().block_on(host.get_many::<String>(&keys)).unwrap();
    for key in ["dogpile:{test/7}", "dogpile:{test}:stamp"] {
        // Halfway through, reads of this key are sent on with ASK.
        tokio::task::block_in_place(|| {
            cluster.migrate(key, || assert!(read_all().iter().flatten().eq(&keys)))
        });
        assert_eq!(host.get("7").await.unwrap(), Some("7".to_owned()));
    }
    assert_eq!((host.stats().backend_errors, host.stats().misses), (0, 0));
}
