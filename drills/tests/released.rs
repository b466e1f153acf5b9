//! The last release and today's code, as two processes on one Redis: a rolling deploy.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use dogpile::redis::RedisBackend;
use dogpile::{Config, Options, Region, cache_on_arguments};
use dogpile_drills::{Burst, Host, Hosts, Order};
use dogpile_harness::Redis;

const RELEASED: &str = "6e71154";
const HOUR: Duration = Duration::from_secs(3600);

/// Today's worker, built against the released library. Its crate's name is in its keys.
static RELEASED_WORKER: LazyLock<PathBuf> = LazyLock::new(|| {
    let drills = Path::new(env!("CARGO_MANIFEST_DIR"));
    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join(RELEASED);
    let (library, worker) = (root.join("library"), root.join("worker"));
    let run = |command: &mut Command| assert!(command.status().unwrap().success(), "{command:?}");
    for folder in [&library, &worker.join("src")] {
        std::fs::create_dir_all(folder).unwrap();
    }
    let archive = root.join("library.tar");
    run(Command::new("git")
        .current_dir(drills.join(".."))
        .args(["archive", RELEASED, "-o"])
        .arg(&archive));
    run(Command::new("tar").current_dir(&library).arg("-xf").arg(&archive));
    let manifest = r#"
        package = { name = "dogpile-drills", edition = "2024" }
        workspace = {}
        profile.dev.debug = false

        [dependencies]
        dogpile.path = "../library"
        rand = "0.10"
        serde = { version = "1", features = ["derive"] }
        serde_json = "1"
        tokio = { version = "1", features = ["full"] }
    "#;
    let [protocol, body] = ["protocol.rs", "worker.rs"].map(|file| drills.join("src").join(file));
    let main = format!(
        r#"
        #[path = {protocol:?}] mod protocol;
        #[path = {body:?}] mod worker;

        #[tokio::main]
        async fn main() {{
            worker::serve(&std::env::args().nth(2).unwrap()).await;
        }}
        "#
    );
    std::fs::write(worker.join("Cargo.toml"), manifest).unwrap();
    std::fs::write(worker.join("src/main.rs"), main).unwrap();
    std::fs::copy(library.join("Cargo.lock"), worker.join("Cargo.lock")).unwrap();
    // As in today's lock file: it spares 20 crates, and a loopback address needs none of them.
    let spare = ["update", "--quiet", "idna_adapter", "--precise", "1.0.0"];
    run(Command::new(env!("CARGO")).current_dir(&worker).args(spare));
    let target = root.join("target");
    run(Command::new(env!("CARGO"))
        .current_dir(&worker)
        .args(["build", "--quiet", "--target-dir"])
        .arg(&target));
    target.join("debug/dogpile-drills")
});

/// Runs the test with the released process first, and again with today's first.
fn both_ways(test: impl Fn(&mut Hosts)) {
    let (released, current) =
        (RELEASED_WORKER.as_path(), env!("CARGO_BIN_EXE_dogpile-drills").as_ref());
    for programs in [[released, current], [current, released]] {
        let redis = Redis::start();
        test(&mut Hosts(programs.map(|program| Host::start(program, &redis.url(), None)).into()));
    }
}

fn call(key: u64, callers: u64) -> Order {
    Order::Call(Burst { key, callers, lock: HOUR, wait: HOUR })
}

fn await_results(hosts: &mut Hosts, count: u64) {
    hosts.await_sum("the calls return", count, |status| status.results.len() as u64);
}

fn await_value(hosts: &mut Hosts, key: u64, value: Option<u64>) {
    dogpile_harness::wait_until("both see it", || {
        hosts.order(&Order::Peek(key));
        hosts.0.iter().all(|host| host.status.peeked == value)
    });
}

#[test]
fn they_share_a_load_and_its_entry() {
    both_ways(|hosts| {
        hosts.0[0].order(&call(1, 10));
        hosts.await_sum("the load begins", 1, |status| status.loads);
        hosts.0[1].order(&call(1, 10));
        hosts.await_sum("all but one wait", 19, |status| status.waits);
        hosts.0[0].order(&Order::Finish(7));
        await_results(hosts, 20);
        assert!(hosts.0.iter().all(|host| host.status.results == [7; 10]));
        assert_eq!(hosts.sum(|status| status.loads), 1);
    });
}

#[test]
fn one_serves_the_stale_value_while_the_other_refreshes_it() {
    both_ways(|hosts| {
        hosts.0[1].order(&Order::Save(1, 7));
        hosts.0[1].order(&Order::Expire(1));
        hosts.0[0].order(&call(1, 1));
        hosts.await_sum("the load begins", 1, |status| status.loads);
        hosts.0[1].order(&call(1, 10));
        await_results(hosts, 10);
        assert_eq!(hosts.0[1].status.results, [7; 10]);
        hosts.0[0].order(&Order::Finish(8));
        await_value(hosts, 1, Some(8));
        assert_eq!(hosts.sum(|status| status.loads), 1);
    });
}

#[test]
fn each_change_by_one_removes_the_others_copies_and_stops_its_load() {
    type Change = fn(u64) -> Order;
    let changes: [(Change, _); 6] = [
        (Order::Invalidate, None),
        (|key| Order::Save(key, 9), Some(9)),
        (|key| Order::Refresh(key, 9), Some(9)),
        (|_| Order::InvalidateTag, None),
        (|_| Order::InvalidateFunction, None),
        (|_| Order::InvalidateAll, None),
    ];
    both_ways(|hosts| {
        for (done, (change, expected)) in (0..).zip(changes) {
            let (copied, loading) = (2 * done, 2 * done + 1);
            hosts.0[0].order(&Order::Save(copied, 7));
            await_value(hosts, copied, Some(7));
            hosts.0[1].order(&change(copied));
            await_value(hosts, copied, expected);

            hosts.0[0].order(&call(loading, 1));
            hosts.await_sum("the load begins", done + 1, |status| status.loads);
            hosts.0[1].order(&change(loading));
            hosts.0[0].order(&Order::Finish(7));
            await_results(hosts, done + 1);
            hosts.order(&Order::Peek(loading));
            assert!(
                hosts.0.iter().all(|host| host.status.peeked == expected),
                "{:?}",
                change(loading)
            );
        }
    });
}

#[test]
fn each_reads_the_others_byte_vectors() {
    both_ways(|hosts| {
        hosts.0[0].order(&Order::Bytes(200));
        hosts.0[1].order(&Order::Bytes(201));
        assert_eq!(hosts.0[1].status.results, [200]);
    });
}

#[test]
fn each_has_its_own_value_where_none_can_be_shared_and_loses_it_to_the_others_invalidation() {
    both_ways(|hosts| {
        hosts.0[0].order(&Order::Unshared(1));
        hosts.0[1].order(&Order::Unshared(2));
        assert_eq!([&hosts.0[0].status.results, &hosts.0[1].status.results], [&[1], &[2]]);
        hosts.0[0].order(&Order::InvalidateAll);
        dogpile_harness::wait_until("the value is loaded again", || {
            hosts.0[1].order(&Order::Unshared(3));
            hosts.0[1].status.results.ends_with(&[3])
        });
    });
}

/// The worker's function, as a later deploy might have it.
#[cache_on_arguments(namespace = "dogpile_drills::worker::gated", track_dependencies, ttl = "1h", region = host, key = key)]
async fn tracking(host: &Region, key: u64) -> u64 {
    host.child("users").get_or_create("user", &Options::new(), async || key + 10).await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_release_follows_a_tracked_entry_and_takes_a_groups_expiry_for_an_invalidation() {
    let redis = Redis::start();
    let (mut old, new) = (Hosts::start(&*RELEASED_WORKER, &redis.url(), 1), Region::new("default"));
    new.configure(Config::new().backend(RedisBackend::connect(redis.url()).await.unwrap()))
        .unwrap();
    tracking(&new, 1).await;
    await_value(&mut old, 1, Some(11));
    new.child("users").invalidate("user").await.unwrap();
    await_value(&mut old, 1, None);

    old.order(&Order::Save(2, 7));
    await_value(&mut old, 2, Some(7));
    new.expire_tag("gated").await.unwrap();
    await_value(&mut old, 2, None);
    assert_eq!(tracking::peek(&new, 2).await, Some(7));
    old.order(&Order::InvalidateTag);
    new.expire_tag("gated").await.unwrap();
    assert_eq!(tracking::peek(&new, 2).await, None);
}
