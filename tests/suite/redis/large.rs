//! Entries that are staged and then renamed, to keep them out of Lua.

use std::collections::HashMap;

use dogpile_harness::Proxy;

use super::*;

const LARGE: usize = 200 << 10;

async fn load(host: &Region, key: &str, byte: u8) -> u8 {
    let options = lasting().jitter(0.0).stale(ms(0));
    let value = host.get_or_create(key, &options, || async { vec![byte; LARGE] }).await;
    assert_eq!(value, vec![value[0]; LARGE]);
    value[0]
}

fn renamings(redis: &Redis) -> u64 {
    redis.command_counts().get("rename").copied().unwrap_or(0)
}

fn leftovers(redis: &Redis) -> Vec<String> {
    [redis.run("KEYS *:staged:*").texts(), redis.run("KEYS *:lock").texts()].concat()
}

#[tokio::test]
async fn it_is_shared_and_lasts_as_long_as_any_other() {
    let redis = Redis::start();
    let [one, other] = [(); 2].map(|()| host(redis.url(), strict()));
    assert_eq!([load(&one, "k", 1).await, load(&other, "k", 2).await], [1, 1]);
    assert_eq!((renamings(&redis), leftovers(&redis)), (1, Vec::new()));
    assert!((3500..=3600).contains(&redis.run("TTL dogpile:{test/k}").number()));
}

#[tokio::test]
async fn an_invalidation_during_its_load_wins() {
    let redis = Redis::start();
    let [one, other] = [(); 2].map(|()| host(redis.url(), strict()));
    let overtaken = || async {
        other.invalidate("k").await.unwrap();
        vec![1_u8; LARGE]
    };
    one.get_or_create("k", &lasting(), overtaken).await;
    assert_eq!((one.stats().refused_commits, leftovers(&redis)), (1, Vec::new()));
    assert_eq!(load(&other, "k", 2).await, 2);
}

#[tokio::test]
async fn a_user_who_may_not_rename_shares_it_too_and_does_not_keep_trying() {
    let redis = Redis::start();
    redis.run("ACL SETUSER app on >secret ~* &* +@all -rename");
    let one = host(format!("redis://app:secret@{}", redis.address()), strict());
    load(&one, "first", 1).await;
    assert_eq!(leftovers(&redis), [""; 0]);
    let received = || redis.info("total_net_input_bytes").parse::<usize>().unwrap();
    let before = received();
    load(&one, "second", 1).await;
    assert!(received() - before < LARGE * 3 / 2, "it was sent twice");
    let other = host(redis.url(), strict());
    assert_eq!([load(&other, "first", 2).await, load(&other, "second", 2).await], [1, 1]);
    assert_eq!(one.stats().backend_errors, 0);
}

#[tokio::test]
async fn large_and_small_entries_in_one_batch_each_get_their_own_key() {
    let redis = Redis::start();
    let [one, other] = [(); 2].map(|()| host(redis.url(), strict()));
    let value = |n: u8| vec![n; if n.is_multiple_of(3) { LARGE } else { 10 }];
    let all: HashMap<_, _> = (0..30).map(|n| (n.to_string(), value(n))).collect();
    one.get_or_create_many(all.keys().cloned(), &lasting(), |_| async { all.clone() }).await;
    for (key, value) in &all {
        assert!(other.get::<Vec<u8>>(key).await.unwrap().as_ref() == Some(value), "{key}");
    }
    assert_eq!((renamings(&redis), leftovers(&redis)), (10, Vec::new()));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn redis_holds_only_a_few_of_a_burst_twice() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let host = host(proxy.url(), strict());
    proxy.delay(ms(50));
    let all = |keys: Vec<String>| async { keys.into_iter().map(|key| (key, vec![1_u8; LARGE])) };
    let burst = tokio::spawn(async move {
        host.get_or_create_many((0..200).map(|n| n.to_string()), &lasting(), all).await;
    });
    let mut most = 0;
    while !burst.is_finished() {
        most = most.max(redis.run("KEYS *:staged:*").texts().len());
        tokio::time::sleep(ms(5)).await;
    }
    assert!(most <= 45 && renamings(&redis) == 200, "{most}");
}
