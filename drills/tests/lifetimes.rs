//! Processes that end without `close`, and processes that fork.

use std::process::{Command, Stdio};
use std::time::Duration;

use dogpile::redis::RedisBackend;
use dogpile::{Config, Options, Region};
use dogpile_harness::{Process, Redis, wait_until};

fn start(redis: &Redis, mode: &str) -> Process {
    let mut command = Command::new(env!("CARGO_BIN_EXE_short-program"));
    Process::spawn(command.args([&redis.url(), mode]).stderr(Stdio::null()))
}

#[test]
fn a_program_that_ends_without_a_value_leaves_its_key_free() {
    for ending in ["fail", "exit", "panic", "cancel"] {
        let redis = Redis::start();
        let mut first = start(&redis, ending);
        wait_until("it ends", || first.ended().is_some());
        assert_eq!(first.ended(), Some(false), "{ending}");
        // Its lease would last for an hour.
        assert_eq!(start(&redis, "succeed").expect("loaded"), "7", "{ending}");
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_forked_child_is_one_more_host() {
    let redis = Redis::start();
    let mut family = start(&redis, "fork");
    family.expect("parent says: Ok(Some(\"old\"))");
    let tokens = [(); 2].map(|()| family.expect("token:"));
    assert_ne!(tokens[0], tokens[1]);

    let other = Region::new("default");
    other
        .configure(Config::new().backend(RedisBackend::connect(redis.url()).await.unwrap()))
        .unwrap();
    let options = Options::new().ttl(Duration::from_secs(3600));

    // Its load lasts more than three times its `lock`, so it must renew its lease.
    family.send("load shared");
    family.expect("child is loading");
    assert_eq!(
        other.get_or_create("shared", &options, || async { "other".to_owned() }).await,
        "child"
    );
    family.expect("child says: child");

    wait_until("all three subscribe", || redis.subscribers() == 3);
    for value in ["new", "newer"] {
        other.set("k", value.to_owned(), &options).await.unwrap();
        wait_until("the child hears of it", || {
            family.send("get");
            family.expect("child says:") == format!("Ok(Some({value:?}))")
        });
    }
    family.send("set child's");
    family.expect("parent heard the child");
}
