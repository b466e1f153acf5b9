//! Draws `docs/stampede.svg`: steady traffic on a few hot keys as they expire.

use std::fmt::Write;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use dogpile::redis::RedisBackend;
use dogpile::{Config, Options, Region, cache_on_arguments};
use dogpile_harness::{Redis, quantile};
use futures_util::future::try_join_all;
use tokio::sync::Semaphore;

const SECONDS: u64 = 12;
const CALLS_PER_MILLISECOND: u64 = 5;
const KEYS: u64 = 10;
const TTL: Duration = Duration::from_secs(2);
const QUERY_TIME: Duration = Duration::from_millis(50);
const CONNECTIONS: usize = 25;
const BUCKET_MILLIS: u64 = 200;
const BUCKETS: usize = (SECONDS * 1000 / BUCKET_MILLIS) as usize;

struct Db {
    pool: Semaphore,
    queries: Mutex<Vec<Instant>>,
}

impl Db {
    async fn query(&self, key: u64) -> u64 {
        self.queries.lock().unwrap().push(Instant::now());
        let _connection = self.pool.acquire().await;
        tokio::time::sleep(QUERY_TIME).await;
        key
    }
}

async fn naive(region: &Region, db: &Db, key: u64) {
    if region.get::<u64>(key.to_string()).await.unwrap().is_none() {
        let options = Options::new().ttl(TTL).jitter(0.0).stale(Duration::ZERO);
        region.set(key.to_string(), db.query(key).await, &options).await.unwrap();
    }
}

#[cache_on_arguments(ttl = TTL, region = region, key = key)]
async fn protected(region: &Region, db: &Db, key: u64) {
    db.query(key).await;
}

/// Per bucket of time: the loads, and the p99 latency in milliseconds.
async fn record(url: &str, with_dogpile: bool) -> [Vec<f64>; 2] {
    let region = Region::new("chart");
    region.configure(Config::new().backend(RedisBackend::connect(url).await.unwrap())).unwrap();
    let db = Arc::new(Db { pool: Semaphore::new(CONNECTIONS), queries: Mutex::default() });
    let call = |key| {
        let (region, db, started) = (region.clone(), db.clone(), Instant::now());
        tokio::spawn(async move {
            if with_dogpile {
                protected(&region, &db, key).await
            } else {
                naive(&region, &db, key).await
            }
            (started, started.elapsed().as_secs_f64() * 1e3)
        })
    };
    try_join_all((0..KEYS).map(call)).await.unwrap();
    db.queries.lock().unwrap().clear();

    let (start, mut ticks, mut calls) =
        (Instant::now(), tokio::time::interval(Duration::from_millis(1)), Vec::new());
    for _ in 0..SECONDS * 1000 {
        ticks.tick().await;
        calls.extend((0..CALLS_PER_MILLISECOND).map(|_| call(rand::random_range(0..KEYS))));
    }
    let bucket =
        |at: Instant| (((at - start).as_millis() as u64 / BUCKET_MILLIS) as usize).min(BUCKETS - 1);
    let (mut loads, mut latencies) = (vec![0.0; BUCKETS], vec![Vec::new(); BUCKETS]);
    try_join_all(calls)
        .await
        .unwrap()
        .into_iter()
        .for_each(|(at, latency)| latencies[bucket(at)].push(latency));
    db.queries.lock().unwrap().iter().for_each(|at| loads[bucket(*at)] += 1.0);
    [loads, latencies.iter_mut().map(|bucket| quantile(bucket, 0.99)).collect()]
}

fn peak(series: &[f64]) -> f64 {
    series.iter().copied().fold(0.0, f64::max)
}

fn panel(left: f64, title: &str, series: [&[f64]; 2]) -> String {
    let (width, top, bottom) = (330.0, 80.0, 240.0);
    let ceiling = (peak(series[0]).max(peak(series[1])) / 100.0).ceil() * 100.0;
    let y = |value: f64| bottom - (bottom - top) * value / ceiling;
    let mut svg = format!(r#"<text x="{left}" y="66" font-weight="bold">{title}</text>"#);
    for value in [0.0, ceiling / 2.0, ceiling] {
        let (y, x) = (y(value), left - 8.0);
        write!(svg, r##"<path d="M{left} {y}h{width}" stroke="#ddd"/><text x="{x}" y="{y}" dy="4" text-anchor="end">{value}</text>"##).unwrap();
    }
    for second in (0..=SECONDS).step_by(4) {
        let x = left + width * second as f64 / SECONDS as f64;
        write!(svg, r#"<text x="{x}" y="260" text-anchor="middle">{second} s</text>"#).unwrap();
    }
    for (values, (_, colour)) in series.into_iter().zip(LINES) {
        let point = |(at, value): (usize, &f64)| {
            format!("{:.1},{:.1} ", left + width * (at as f64 + 0.5) / BUCKETS as f64, y(*value))
        };
        let points: String = values.iter().enumerate().map(point).collect();
        write!(svg, r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2" stroke-linejoin="round"/>"#).unwrap();
    }
    svg
}

const LINES: [(&str, &str); 2] = [("naive cache-aside", "#d55e00"), ("dogpile", "#0072b2")];

pub(crate) fn run() {
    let (redis, runtime) = (Redis::start(), tokio::runtime::Runtime::new().unwrap());
    let runs =
        [false, true].map(|with_dogpile| runtime.block_on(record(&redis.url(), with_dogpile)));
    let rate = CALLS_PER_MILLISECOND * 1000;
    let mut parts = vec![
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 820 305" font-family="sans-serif" font-size="13" fill="#222">"##.to_owned(),
        r##"<rect width="820" height="305" fill="#fff"/>"##.to_owned(),
        format!(r#"<text x="60" y="30" font-size="15">{KEYS} hot keys with a TTL of {TTL:?}, {rate} calls a second, {QUERY_TIME:?} queries on {CONNECTIONS} connections</text>"#),
        panel(60.0, &format!("Origin loads per {BUCKET_MILLIS} ms"), [&runs[0][0], &runs[1][0]]),
        panel(460.0, "p99 latency, ms", [&runs[0][1], &runs[1][1]]),
    ];
    println!("| Cache | Loads | Worst p99, ms |\n|---|--:|--:|");
    for (([loads, p99], (name, colour)), x) in runs.iter().zip(LINES).zip([60, 460]) {
        let (loads, p99) = (loads.iter().sum::<f64>(), peak(p99));
        println!("| {name} | {loads} | {p99:.1} |");
        parts.push(format!(r#"<path d="M{x} 284h20" stroke="{colour}" stroke-width="3"/>"#));
        parts.push(format!(
            r#"<text x="{x}" dx="28" y="288">{name}: {loads} loads, worst p99 {p99:.1} ms</text>"#
        ));
    }
    std::fs::write(
        concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/stampede.svg"),
        parts.join("\n") + "\n</svg>\n",
    )
    .unwrap();
}
