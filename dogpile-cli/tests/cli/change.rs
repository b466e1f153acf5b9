use dogpile::{Region, cache_on_arguments};
use dogpile_harness::{Redis, eventually};

use crate::support::*;

#[cache_on_arguments(region = host, skip(host), ttl = HOUR, track_dependencies)]
async fn page(host: &Region) -> u64 {
    price(host, 1).await
}

async fn is_fresh(host: &Region, key: &str) -> Option<bool> {
    Some(!host.inspect(key).await.unwrap().entry?.fresh_for.is_zero())
}

on_every_backend! {
    async fn a_running_host_hears_of_each_change_and_nothing_else_is_touched(url: &str) {
        let host = host(url).await;
        let [first, second] = [1, 2].map(|id| price::cache_key(&host, id).unwrap());
        let keys = [&first, &page::cache_key(&host).unwrap(), &second, "direct"];
        for (verb, left) in [("invalidate", None), ("expire", Some(false))] {
            for (which, reached) in [
                (&["--key", &first][..], 2),
                (&["--key", "shop::price(1)"], 2),
                (&["--tag", "item:1"], 2),
                (&["--function", "shop::price"], 3),
                (&["--all"], 4),
            ] {
                host.invalidate_all().await.unwrap();
                host.set("direct", 0, &lasting()).await.unwrap();
                let (old, ..) = (page(&host).await, price(&host, 2).await, price(&host, 1).await);
                assert_eq!(json(url, &[&[verb], which].concat())["found"], true, "{which:?}");
                for (at, key) in keys.iter().enumerate() {
                    let expected = if at < reached { left } else { Some(true) };
                    assert_eq!(is_fresh(&host, key).await, expected, "{verb} {which:?}: {key}");
                }
                eventually("the host's copy ends", async || price(&host, 1).await != old).await;
            }
        }
    }

    async fn a_load_under_way_cannot_put_its_value_back(url: &str) {
        let host = host(url).await;
        let invalidate = async || json(url, &["invalidate", "--key", "k"])["found"] == false;
        assert!(host.get_or_create("k", &lasting(), invalidate).await);
        assert!(!host.contains("k").await.unwrap());
    }
}

#[tokio::test]
async fn prefix_and_region_choose_what_is_reached() {
    let server = Server::redis();
    let url = &server.0;
    let root = host_with(url, "my.app", "shop{1}").await;
    let regions = [root.clone(), root.child("eu"), root.child("eu.de"), host(url).await];
    let left = async || {
        let mut left = Vec::new();
        for region in &regions {
            left.push(region.contains("k").await.unwrap());
        }
        left
    };
    for region in &regions {
        region.set("k", 1, &lasting()).await.unwrap();
    }
    let said = text(url, &["invalidate", "--all", "--prefix", "shop{1}", "--region", "my.app"]);
    assert!(said.contains("Nothing live"), "{said}");
    text(url, &["--prefix", "shop{1}", "--region", "my%2Eapp.eu", "invalidate", "--all"]);
    assert_eq!(left().await, [true, false, false, true]);
    text(url, &["invalidate", "--key", "shop%7B1%7D:{my%2Eapp/k}"]);
    assert_eq!(left().await, [false, false, false, true]);
}

#[tokio::test]
async fn a_function_goes_by_the_name_in_the_code_and_by_the_one_that_top_lists() {
    #[cache_on_arguments(namespace = "100% (new)", version = 2, region = host, skip(host))]
    async fn odd(host: &Region) {}

    let server = Server::redis();
    let url = &server.0;
    let host = host(url).await;
    odd(&host).await;
    let listed = json(url, &["top"])["rows"][0]["function"].as_str().unwrap().to_owned();
    for name in [&listed, "100% (new)"] {
        odd::refresh(&host).await;
        text(url, &["invalidate", "--function", name]);
        assert_eq!(host.count().await.unwrap(), 0, "{name}");
    }
}

#[test]
fn a_change_that_the_server_refuses_is_a_failure() {
    let primary = Redis::start();
    fails(&primary.replica("").url(), &["invalidate", "--all"], "READONLY");
}

#[tokio::test]
async fn a_change_deletes_nothing_from_a_folder_that_is_over_the_default_bound() {
    use std::fs;

    let server = Server::file();
    let (url, size) = (&server.0, 2_u64 << 30);
    host(url).await.set_many([("large", 1), ("small", 2)], &lasting()).await.unwrap();
    let root = std::path::Path::new(&url["file://".len()..]).join("dogpile-1");
    let within = |path| fs::read_dir(path).into_iter().flatten().map(|it| it.unwrap().path());
    let is_large = |path: &_| String::from_utf8_lossy(&fs::read(path).unwrap()).contains("/large}");
    let large = within(root.clone()).flat_map(within).find(is_large).unwrap();
    // As under a service with a higher `max_bytes`, but taking no room.
    fs::File::options().write(true).open(&large).unwrap().set_len(size).unwrap();
    fs::write(root.join("ledger"), [(size / 256).to_be_bytes(); 256].concat()).unwrap();
    let files = || within(root.clone()).flat_map(within).count();
    let before = files();
    text(url, &["expire", "--key", "small"]);
    assert!(large.exists() && files() >= before);
}
