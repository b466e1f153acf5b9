use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use dogpile::{Options, Region, Settings, cache_on_arguments};
use dogpile_harness::{Cluster, Memcached, Redis};
use serde_json::{Value, json};

pub(crate) const HOUR: Duration = Duration::from_secs(3600);

pub(crate) fn lasting() -> Options {
    Options::new().ttl(HOUR).lock(HOUR)
}

/// How a run ended.
#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) code: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

pub(crate) fn command(url: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dogpile"));
    command.env("REDIS_URL", url).args(arguments);
    command
}

pub(crate) fn run(url: &str, arguments: &[&str]) -> Run {
    let output = command(url, arguments).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    Run { code: output.status.code(), out, err }
}

#[track_caller]
pub(crate) fn text(url: &str, arguments: &[&str]) -> String {
    let run = run(url, arguments);
    assert!(run.code == Some(0) && run.err.is_empty(), "{arguments:?}: {run:#?}");
    run.out
}

#[track_caller]
pub(crate) fn json(url: &str, arguments: &[&str]) -> Value {
    serde_json::from_str(&text(url, &[arguments, &["--json"]].concat())).unwrap()
}

/// It fails, and says nothing but one line with this cause.
#[track_caller]
pub(crate) fn fails(url: &str, arguments: &[&str], cause: &str) {
    let run = run(url, arguments);
    let is_one_line = run.out.is_empty() && run.err.lines().count() == 1;
    assert!(run.code == Some(1) && is_one_line && run.err.contains(cause), "{cause}: {run:#?}");
}

/// A backend's URL, and what keeps it running.
pub(crate) struct Server(pub(crate) String, #[expect(dead_code)] Box<dyn Send>);

impl Server {
    pub(crate) fn redis() -> Self {
        let redis = Redis::start();
        Self(redis.url(), Box::new(redis))
    }

    pub(crate) fn cluster() -> Self {
        let cluster = Cluster::with(2, "");
        Self(cluster.url(), Box::new(cluster))
    }

    pub(crate) fn memcached() -> Self {
        let servers = [(); 2].map(|()| Memcached::start());
        Self(Memcached::url_of(&servers), Box::new(servers))
    }

    pub(crate) fn file() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self(format!("file://{}", folder.path().display()), Box::new(folder))
    }
}

/// A running host. On Redis it trusts its copies for ever, so that only a notice can end them.
pub(crate) async fn host_with(url: &str, name: &str, prefix: &str) -> Region {
    let local_ttl = if url.starts_with("redis") { "1h" } else { "10ms" };
    let settings =
        json!({ "url": url, "timeout": "30s", "local_ttl": local_ttl, "prefix": prefix });
    let (settings, region) =
        (serde_json::from_value::<Settings>(settings).unwrap(), Region::new(name));
    region.configure(settings.into_config().await.unwrap()).unwrap();
    region
}

pub(crate) async fn host(url: &str) -> Region {
    host_with(url, "default", "dogpile").await
}

/// Each load has a result of its own.
#[cache_on_arguments(namespace = "shop::price", region = host, skip(host), ttl = HOUR, tags = [format!("item:{id}")])]
pub(crate) async fn price(host: &Region, id: u64) -> u64 {
    static LOADS: AtomicU64 = AtomicU64::new(0);
    LOADS.fetch_add(1, SeqCst)
}

/// Defines each test once for each kind of backend.
macro_rules! on_every_backend {
    ($(async fn $name:ident($url:ident: &str) $body:block)*) => {$(
        mod $name {
            use super::*;

            async fn test($url: &str) $body

            on_every_backend!(@each redis cluster memcached file);
        }
    )*};
    (@each $($kind:ident)*) => {$(
        #[tokio::test]
        async fn $kind() {
            test(&Server::$kind().0).await;
        }
    )*};
}
pub(crate) use on_every_backend;
