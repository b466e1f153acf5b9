use std::collections::BTreeMap;
use std::time::Duration;

use dogpile::{Config, Format, Region, cache_on_arguments};
use dogpile_harness::{Gateway, Redis, Service};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::support::*;

#[derive(Clone, Serialize, Deserialize)]
struct User {
    name: String,
    scores: BTreeMap<u8, Option<f64>>,
}

#[cache_on_arguments(region = host, skip(host), ttl = HOUR, jitter = 0, stale = 60, tags = ["users"])]
async fn user(host: &Region, name: &str) -> User {
    tokio::time::sleep(Duration::from_millis(20)).await;
    User { name: name.into(), scores: [(1, Some(0.5)), (2, None)].into() }
}

async fn shows_a_load(url: &str) {
    let host = host(url).await;
    for key in ["a", "b", "c", "d", "e", "f"] {
        let during = host.get_or_create(key, &lasting(), async || json(url, &["show", key])).await;
        assert_eq!(
            during,
            json!({ "key": format!("dogpile:{{default/{key}}}"), "is_loading": true })
        );
        assert_eq!(json(url, &["show", key])["is_loading"], false);
    }
}

on_every_backend! {
    async fn it_shows_the_value_and_its_times_under_a_pasted_key(url: &str) {
        let root = host_with(url, "users", "shop").await;
        for (format, encoding) in [(Format::MessagePack, "messagepack"), (Format::Json, "json")] {
            let host = root.child(encoding).with_format(format);
            user(&host, "Ada").await;
            let key = &user::cache_key(&host, "Ada").unwrap();
            let value = r#"{"name":"Ada","scores":{"1":0.5,"2":null}}"#;
            assert!(text(url, &["show", key]).ends_with(&format!("value       {value}\n")));

            let shown = json(url, &["show", key]);
            let [age, fresh, stale, load] = ["age", "fresh_for", "stale_for", "load_time"]
                .map(|name| shown[format!("{name}_ms")].as_f64().unwrap());
            assert!((age + fresh - 3.6e6).abs() < 1e3 && stale == 6e4 && load >= 20.0, "{shown}");
            assert!(shown["state"] == "fresh" && shown["encoding"] == encoding, "{shown}");
            assert_eq!(shown["value"].to_string(), value);
            root.expire_tag("users").await.unwrap();
            assert_eq!(json(url, &["show", key])["state"], "stale");
            root.invalidate_tag("users").await.unwrap();
            assert_eq!(json(url, &["show", key])["state"], "dead");
        }
    }

    async fn it_shows_that_a_key_is_being_loaded(url: &str) {
        shows_a_load(url).await;
    }
}

#[tokio::test]
async fn it_shows_a_load_behind_a_proxy_that_knows_no_hash_tags() {
    shows_a_load(&Gateway::start(Service::ENVOY).url()).await;
}

#[tokio::test]
async fn it_reads_a_replica_and_a_server_that_runs_no_scripts() {
    let redis = Redis::start();
    host(&redis.url()).await.incr("visits", -3, HOUR).await.unwrap();
    redis.run("ACL SETUSER reader on >secret ~* +@all -@scripting");
    let (replica, reader) =
        (redis.replica(""), format!("redis://reader:secret@{}", redis.address()));
    for (url, is_loading) in [(replica.url(), json!(false)), (reader, json!(null))] {
        let shown = json(&url, &["show", "visits"]);
        assert!(shown["value"] == -3 && shown["is_loading"] == is_loading, "{shown}");
        assert_eq!(json(&url, &["top"])["total"]["fresh"], 1);
    }
}

#[tokio::test]
async fn a_direct_key_that_looks_like_a_whole_one_is_found_with_the_prefix() {
    let server = Server::redis();
    host(&server.0).await.set("route:{users/7}", 1, &lasting()).await.unwrap();
    assert_eq!(json(&server.0, &["show", "route:{users/7}", "--prefix", "dogpile"])["value"], 1);
}

#[tokio::test]
async fn a_value_that_is_not_in_the_backend_is_not_shown_as_null() {
    #[cache_on_arguments(local, region = host, skip(host), ttl = HOUR)]
    async fn secret(host: &Region) {}

    let server = Server::redis();
    let url = &server.0;
    let host = host(url).await;
    secret(&host).await;
    let key = &secret::cache_key(&host).unwrap();
    assert_eq!(json(url, &["show", key]).get("value"), None);
    assert!(text(url, &["show", key]).contains("each process keeps its own"));
}

#[test]
fn the_deepest_value_that_can_be_stored_can_be_shown() {
    let server = Server::redis();
    let url = &server.0;
    let backend = dogpile::redis::RedisBackend::connect_lazy(url.as_str()).unwrap();
    let store = || {
        let host = Region::new("default");
        host.configure(Config::new().backend(backend).max_depth(1000)).unwrap();
        let deep = (0..1000).fold(json!(1), |inner, _| serde_json::Value::Array(vec![inner]));
        dogpile::__private::block_on(Box::pin(host.set("deep", deep, &lasting()))).unwrap();
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(64 << 20).spawn_scoped(scope, store).unwrap();
    });
    assert_eq!(text(url, &["show", "deep"]).matches('[').count(), 1000);
}
