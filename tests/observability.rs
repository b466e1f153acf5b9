//! Metrics and logs. In a process of their own, since recorders and subscribers are global.

use std::io::Write;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use dogpile::redis::RedisBackend;
use dogpile::{Config, Options, Region, cache_on_arguments};
use dogpile_harness::{Redis, eventually, free_port};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tracing::Instrument;

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Log;

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        LOG.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

fn metrics() -> &'static PrometheusHandle {
    static HANDLE: LazyLock<PrometheusHandle> = LazyLock::new(|| {
        tracing_subscriber::fmt().with_writer(|| Log).init();
        PrometheusBuilder::new().install_recorder().unwrap()
    });
    &HANDLE
}

fn region(name: &str, config: Option<Config>) -> Region {
    metrics();
    let region = Region::new(name);
    config.into_iter().for_each(|config| region.configure(config).unwrap());
    region
}

fn logged(needle: &str) -> Vec<String> {
    String::from_utf8_lossy(&LOG.lock().unwrap())
        .lines()
        .filter(|line| line.contains(needle))
        .map(Into::into)
        .collect()
}

#[cache_on_arguments(namespace = "login", hash_key, background)]
async fn login(token: &str) -> usize {
    tracing::info!("in the body");
    token.len()
}

#[tokio::test]
async fn metrics_are_labelled_by_region_and_function_only() {
    let redis = Redis::start();
    let region = region(
        "measured",
        Some(Config::new().backend(RedisBackend::connect(redis.url()).await.unwrap())),
    );
    for _ in 0..100 {
        region.child("tenant").scope(login("secret")).await;
    }
    let figure = |name: &str| {
        let series = format!(r#"dogpile_{name}{{region="measured",function="login"}} "#);
        metrics()
            .render()
            .lines()
            .find_map(|line| line.strip_prefix(&series)?.parse().ok())
            .unwrap_or(0)
    };
    eventually("local hits are passed on", async || {
        figure("local_hits_total") + figure("backend_hits_total") == 99
    })
    .await;
    assert_eq!(
        ["misses_total", "loads_total", "load_duration_seconds_count"].map(figure),
        [1, 1, 1]
    );
    assert!(figure("backend_duration_seconds_count") >= 3 && figure("local_hits_total") > 90);
    assert!(!metrics().render().contains("secret") && !metrics().render().contains("tenant"));
}

fn gauges(region: &str) -> [Option<u64>; 3] {
    ["local_entries", "local_bytes", "breaker_state"].map(|name| {
        let series = format!(r#"dogpile_{name}{{region="{region}"}} "#);
        metrics().render().lines().find_map(|line| line.strip_prefix(&series)?.parse().ok())
    })
}

#[tokio::test]
async fn gauges_are_there_from_the_start_and_add_up_the_regions_of_one_name() {
    let shared = region("gauged", Some(Config::new().backend(dogpile::MemoryBackend::new())));
    assert_eq!(gauges("gauged"), [Some(0); 3]);

    let alone = region("gauged", None);
    shared.get_or_create("k", &Options::new(), async || 1).await;
    let size = shared.inspect("k").await.unwrap().entry.unwrap().size as u64;
    alone.scope(login("a")).await;
    eventually("both are counted", async || gauges("gauged")[0] == Some(2)).await;
    assert!(gauges("gauged")[1] > Some(size));
    alone.invalidate_all().await.unwrap();
    drop(alone);
    eventually("one is left", async || gauges("gauged") == [1, size, 0].map(Some)).await;
    let invalidations = r#"dogpile_invalidations_total{region="gauged",function="(direct)"} 1"#;
    assert!(metrics().render().contains(invalidations));
}

#[test]
fn gauges_reach_a_recorder_that_was_not_there_at_the_start() {
    let elsewhere = PrometheusBuilder::new().build_recorder();
    let _region = metrics::with_local_recorder(&elsewhere, || region("early", Some(Config::new())));
    dogpile_harness::wait_until("they are set again", || gauges("early") == [Some(0); 3]);
}

#[tokio::test]
async fn an_outage_is_counted_in_full_and_logged_once() {
    let nobody =
        RedisBackend::connect_lazy(format!("redis://:secret@127.0.0.1:{}", free_port())).unwrap();
    let config = Config::new()
        .backend(nobody)
        .breaker_failures(50)
        .breaker_cooldown(Duration::from_secs(3600));
    let region = region("cut_off", Some(config));
    for n in 0..100 {
        region.get_or_create(n.to_string(), &Options::new(), || async {}).await;
    }
    let rendered = metrics().render();
    for line in [
        r#"dogpile_backend_errors_total{region="cut_off",function="(direct)"} 50"#,
        r#"dogpile_fallbacks_total{region="cut_off",function="(direct)"} 100"#,
        r#"dogpile_breaker_transitions_total{region="cut_off"} 1"#,
        r#"dogpile_breaker_state{region="cut_off"} 2"#,
    ] {
        assert!(rendered.lines().any(|other| other == line), "{line} in {rendered}");
    }
    let lines = logged("cut_off");
    assert!(
        matches!(&lines[..], [fault, open] if fault.contains("cannot reach") && open.contains("breaker open")),
        "{lines:?}"
    );
    assert_eq!(logged("secret"), [""; 0]);
}

#[tokio::test]
async fn a_load_has_a_span_inside_its_callers_and_hashed_arguments_stay_out_of_the_log() {
    let region = region("traced", None);
    for token in ["a secret", "another secret"] {
        region.scope(login(token)).instrument(tracing::info_span!("request")).await;
    }
    let count = |needle: &str| logged("traced").iter().filter(|line| line.contains(needle)).count();
    assert_eq!(
        count(r#"request:load{region="traced" function="login" key="dogpile:{traced:login(#"#),
        2
    );
    assert_eq!(count("not configured"), 1);
    assert_eq!(logged("secret"), [""; 0]);
}

#[tokio::test]
async fn a_value_that_is_not_shared_is_counted_and_warned_of_once_per_function_but_never_shown() {
    #[derive(Clone, serde::Serialize, serde::Deserialize)]
    #[serde(try_from = "String")]
    struct Password(String);

    impl TryFrom<String> for Password {
        type Error = String;

        fn try_from(text: String) -> Result<Self, String> {
            Err(format!("`{text}` is too weak"))
        }
    }

    #[cache_on_arguments(namespace = "password")]
    async fn password(_id: u8) -> Password {
        Password("secret".into())
    }

    #[cache_on_arguments(namespace = "nested")]
    async fn nested(_id: u8) -> Option<Option<u8>> {
        Some(None)
    }

    let region = region("unshared", Some(Config::new().backend(dogpile::MemoryBackend::new())));
    for id in (0..3).chain(0..3) {
        region.scope(async { (password(id).await, nested(id).await) }).await;
    }
    assert_eq!((region.stats().loads, region.stats().codec_errors), (6, 6));
    let lines = logged("unshared");
    let has_all = |line: &str, words: [&str; 4]| words.iter().all(|word| line.contains(word));
    assert!(
        matches!(&lines[..], [first, second]
            if has_all(first, ["WARN", "::Password", "could not be read back", "`codec`"])
            && has_all(second, ["nested", "Option<u8>", "come back changed", "`lossy`"])),
        "{lines:?}"
    );
    assert_eq!(logged("secret"), [""; 0]);
}

#[tokio::test]
async fn a_setting_in_months_that_may_mean_minutes_is_warned_of() {
    metrics();
    let settings: dogpile::Settings =
        toml::from_str("ttl = '5M'\nstale = '5months'\nlock = '5MS'").unwrap();
    drop(settings.into_config().await.unwrap());
    let lines = logged("means months");
    assert!(
        matches!(&lines[..], [line] if ["`ttl`", "\"5m\"", "\"5months\""].iter().all(|it| line.contains(it))),
        "{lines:?}"
    );
}

#[tokio::test]
async fn a_span_below_the_attribute_sees_patterns_and_is_current_in_the_body() {
    struct Path<T>(T);
    struct State;

    #[cache_on_arguments(skip(_state))]
    #[tracing::instrument(skip(_state), fields(next = u64::from(id) + 1, rows))]
    async fn spanned(Path(_state): Path<State>, Path((id, _)): Path<(u8, State)>, _: State) {
        tracing::Span::current().record("rows", 3);
        tracing::info!("spanned body");
    }

    #[cache_on_arguments(background)]
    #[tracing::instrument(fields(rows))]
    async fn detached(id: u8) {
        tracing::Span::current().record("rows", 3);
        tracing::info!("spanned body");
    }

    #[cache_on_arguments(local)]
    #[tracing::instrument(fields(rows))]
    fn plain(Path(id): Path<u8>) -> u8 {
        tracing::Span::current().record("rows", 3);
        tracing::info!("spanned body");
        id
    }

    let calls = async {
        (spanned(Path(State), Path((7, State)), State).await, detached(7).await, plain(Path(7)))
    };
    region("spans", None).scope(calls).await;
    let spans = ["spanned{id=7 next=8 rows=3}", "detached{id=7 rows=3}", "plain{id=7 rows=3}"];
    assert_eq!(
        spans.map(|span| logged(&format!("{span}: observability: spanned body")).len()),
        [1; 3],
        "{:?}",
        logged("spanned body")
    );
}

#[test]
fn a_local_function_without_room_warns_once() {
    #[cache_on_arguments(local, region = host, skip(host))]
    fn roomless(host: &Region) {}

    let config = Config::new().backend(dogpile::MemoryBackend::new()).local_max_entries(0);
    let host = region("roomless", Some(config));
    (0..3).for_each(|_| roomless(&host));
    assert_eq!((host.stats().loads, logged("`local_max_entries` is 0").len()), (3, 1));
}

#[tokio::test]
async fn what_keeps_an_option_from_working_is_warned_of_once() {
    #[cache_on_arguments(local)]
    fn plain() {}

    let (host, other) = (
        region("hindered", Some(Config::new().backend(dogpile::MemoryBackend::new()))),
        region("apart", Some(Config::new())),
    );
    let options = Options::new().track_dependencies(true).error_ttl(Duration::from_secs(1));
    for key in ["a", "b"] {
        host.get_or_create(key, &options, async || other.contains("k").await.is_ok()).await;
        host.get_or_create(key, &options, || host.scope(async { plain() })).await;
        host.try_get_or_create(format!("{key}!"), &options, async || Err::<u8, _>(()))
            .await
            .unwrap_err();
    }
    let lines = logged("hindered");
    let causes = ["another root region", "not async", "add `clone_error`"];
    assert!(
        lines.len() == 3 && lines.iter().zip(causes).all(|(line, cause)| line.contains(cause)),
        "{lines:?}"
    );
    assert!(
        metrics().render().contains(
            r#"dogpile_dependency_errors_total{region="hindered",function="(direct)"} 2"#
        )
    );
}
