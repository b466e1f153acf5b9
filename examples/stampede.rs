//! Sends four stampedes through a naive cache-aside and through dogpile, and prints what the origin
//! and the callers saw: at a cold key, at an expired one, at many cold keys, and at an origin that
//! is down.
//!
//! ```text
//! cargo run --example stampede
//! cargo run --example stampede -- --redis redis://127.0.0.1:6379 --processes 4
//! ```

use std::process::Stdio;
use std::sync::Mutex;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use dogpile::redis::RedisBackend;
use dogpile::{Config, Options, cache_on_arguments};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines, stdin};
use tokio::process::{Child, ChildStdout, Command};
use tokio::sync::Semaphore;
use tokio::time::sleep;

const CALLERS: usize = 500;
const COLD_KEYS: usize = 2000;
const TTL: Duration = Duration::from_secs(1);
const QUERY_TIME: Duration = Duration::from_millis(100);
const CONNECTIONS: usize = 50;
const USAGE: &str = "usage: stampede [--redis URL [--processes N]]";

/// When each query was sent, and when it ended.
static LOADS: Mutex<Vec<[SystemTime; 2]>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Case {
    OneKey,
    /// Each caller has a key of its own, as after a deploy.
    ColdStart,
    /// One key, whose callers come over a second.
    OriginDown,
}

/// A database behind a connection pool.
async fn query(case: Case) -> Result<String> {
    static POOL: Semaphore = Semaphore::const_new(CONNECTIONS);
    let (sent, _connection) = (SystemTime::now(), POOL.acquire().await);
    sleep(QUERY_TIME).await;
    LOADS.lock().unwrap().push([sent, SystemTime::now()]);
    ensure!(case != Case::OriginDown, "the database is down");
    Ok("front page".into())
}

/// Get, else load and set: what most code does.
async fn naive(key: &str, case: Case) -> Result<String> {
    let cache = dogpile::global();
    if let Some(page) = cache.get(key).await? {
        return Ok(page);
    }
    let page = query(case).await?;
    cache
        .set(key, page.clone(), &Options::new().ttl(TTL).jitter(0.0).stale(Duration::ZERO))
        .await?;
    Ok(page)
}

#[cache_on_arguments(ttl = TTL, lock = 2, jitter = 0, stale = 30, max_loads = CONNECTIONS, error_ttl = 5)]
async fn protected(_key: &str, case: Case) -> Result<String> {
    query(case).await
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Wave {
    /// Keeps this run's keys apart from those of earlier ones.
    run: u64,
    case: Case,
    callers: usize,
    protected: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Seen {
    loads: Vec<[SystemTime; 2]>,
    latencies: Vec<Duration>,
}

async fn send(Wave { run, case, callers, protected: is_protected }: Wave) -> Result<Seen> {
    let began = Instant::now();
    let call = |n: usize| async move {
        let (key, delay) = match case {
            Case::OneKey => (format!("{run}"), 0.0),
            Case::ColdStart => (format!("{run} {} {n}", std::process::id()), 0.0),
            Case::OriginDown => (format!("{run} down"), n as f64 / callers as f64),
        };
        let started = began + Duration::from_secs_f64(delay);
        if delay > 0.0 {
            tokio::time::sleep_until(started.into()).await;
        }
        let page = if is_protected { protected(&key, case).await } else { naive(&key, case).await };
        page.map(drop)
            .or_else(|error| if case == Case::OriginDown { Ok(()) } else { Err(error) })?;
        Ok(started.elapsed())
    };
    let latencies = try_join_all((0..callers).map(|n| tokio::spawn(call(n)))).await?;
    let loads = std::mem::take(&mut *LOADS.lock().unwrap());
    Ok(Seen { latencies: latencies.into_iter().collect::<Result<_>>()?, loads })
}

/// A copy of this program that sends the waves it is told to.
struct Worker(Child, Lines<BufReader<ChildStdout>>);

impl Worker {
    async fn start(url: &str) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["--worker", "--redis", url]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn()?;
        let lines = BufReader::new(child.stdout.take().context("no pipe")?).lines();
        let mut worker = Self(child, lines);
        worker.send(Wave { run: 0, case: Case::OneKey, callers: 0, protected: false }).await?;
        Ok(worker)
    }

    async fn send(&mut self, wave: Wave) -> Result<Seen> {
        let line = serde_json::to_string(&wave)? + "\n";
        self.0.stdin.as_mut().context("no pipe")?.write_all(line.as_bytes()).await?;
        Ok(serde_json::from_str(&self.1.next_line().await?.context("a worker has ended")?)?)
    }

    async fn serve() -> Result<()> {
        let mut lines = BufReader::new(stdin()).lines();
        while let Some(line) = lines.next_line().await? {
            println!("{}", serde_json::to_string(&send(serde_json::from_str(&line)?).await?)?);
        }
        Ok(())
    }
}

async fn measure(workers: &mut [Worker], wave: Wave) -> Result<String> {
    let processes = workers.len();
    let all = if processes == 0 {
        vec![send(wave).await?]
    } else {
        let share = |at| Wave { callers: (wave.callers + at) / processes, ..wave };
        try_join_all(workers.iter_mut().enumerate().map(|(at, worker)| worker.send(share(at))))
            .await?
    };
    let loads = Vec::from_iter(all.iter().flat_map(|seen| seen.loads.iter().copied()));
    let running =
        |at: &SystemTime| loads.iter().filter(|[sent, ended]| sent <= at && at < ended).count();
    let at_once = loads.iter().map(|[sent, _]| running(sent)).max().unwrap_or(0);
    let at_once = if wave.case == Case::OneKey { String::new() } else { format!(" {at_once:>8}") };
    let loads = loads.len();
    let mut latencies: Vec<_> = all.into_iter().flat_map(|seen| seen.latencies).collect();
    latencies.sort();
    let [p50, p99] =
        [50, 99].map(|percent| latencies[latencies.len() * percent / 100].as_secs_f64() * 1e3);
    Ok(format!("{loads:>8}{at_once} {p50:>8.1} {p99:>8.1}"))
}

async fn compare(workers: &mut [Worker], name: &str, wave: Wave) -> Result<()> {
    let naive = measure(workers, wave).await?;
    let protected = measure(workers, Wave { protected: true, ..wave }).await?;
    println!("{name:12}{naive}  {protected}");
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let (mut url, mut processes, mut is_worker) = (None, 1, false);
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--redis" => url = Some(arguments.next().context(USAGE)?),
            "--processes" => {
                processes = arguments.next().and_then(|n| n.parse().ok()).context(USAGE)?
            }
            "--worker" => is_worker = true,
            _ => bail!(USAGE),
        }
    }
    ensure!((1..=64).contains(&processes), "--processes must be from 1 to 64");
    ensure!(processes == 1 || url.is_some(), "several processes need --redis to share a cache");
    if let Some(url) = &url {
        dogpile::global().configure(Config::new().backend(RedisBackend::connect(url).await?))?;
    }
    if is_worker {
        return Worker::serve().await;
    }
    let urls = url.iter().cycle().take(if processes > 1 { processes } else { 0 });
    let mut workers = try_join_all(urls.map(|url| Worker::start(url))).await?;

    let place = if url.is_some() { "on Redis" } else { "in memory" };
    println!("{CALLERS} callers in {processes} process(es), cached {place}.");
    println!("A query takes {QUERY_TIME:?}; each process can run {CONNECTIONS} at a time.\n");
    println!("{:12}{:^28}{:^28}", "", "naive cache-aside", "dogpile");
    println!("{:12}{columns}  {columns}", "", columns = "   loads   p50 ms   p99 ms");
    let run = SystemTime::UNIX_EPOCH.elapsed()?.as_micros() as u64;
    let wave = Wave { run, case: Case::OneKey, callers: CALLERS, protected: false };
    for (key, pause) in [("cold key", Duration::ZERO), ("expired key", TTL + QUERY_TIME)] {
        sleep(pause).await;
        compare(&mut workers, key, wave).await?;
    }

    println!(
        "\nThen {COLD_KEYS} callers with different keys, and {CALLERS} while every query fails.\n"
    );
    println!("{:12}{:^37}{:^37}", "", "naive cache-aside", "dogpile");
    println!("{:12}{columns}  {columns}", "", columns = "   loads  at once   p50 ms   p99 ms");
    compare(&mut workers, "cold start", Wave { case: Case::ColdStart, callers: COLD_KEYS, ..wave })
        .await?;
    compare(&mut workers, "origin down", Wave { case: Case::OriginDown, ..wave }).await
}
