//! What operations cost in round trips.

use std::time::{Duration, Instant, SystemTime};

use dogpile::redis::RedisBackend;
use dogpile::{Config, Options, Region, cache_on_arguments};
use dogpile_harness::{Proxy, Redis, quantile};
use fred::prelude::KeysInterface;
use tokio::time::sleep;

use crate::child::{Child, Task};
use crate::on_redis::fred;
use crate::origin::page;
use crate::rounds::Figure;

/// So long that the time of an operation is its number of round trips.
const DELAY: Duration = Duration::from_millis(40);
const PAUSE: Duration = Duration::from_millis(5);
const HANDOVERS: u64 = 300;

#[cache_on_arguments(ttl = 3600, tags = ["tag"], key = key)]
async fn read(key: u64, meanwhile: impl Future<Output = ()>) -> String {
    meanwhile.await;
    page(key)
}

async fn on(url: &str, config: Config) -> Region {
    let region = Region::new("default");
    region.configure(config.backend(RedisBackend::connect(url).await.unwrap())).unwrap();
    region
}

async fn seconds(work: impl Future) -> f64 {
    let started = Instant::now();
    work.await;
    started.elapsed().as_secs_f64()
}

async fn count(redis: &Redis) {
    let proxy = Proxy::to(redis);
    let (region, bare) = (
        on(&proxy.url(), Config::new().local_ttl(Duration::ZERO)).await.child("a"),
        fred(&proxy.url()).await,
    );
    let (options, mut rounds) = (Options::new().ttl(Duration::from_secs(3600)), Vec::new());
    for round in 0..8 {
        let keys: Vec<_> = (0..1000).map(|key| format!("{round} {key}")).collect();
        let load = |keys: Vec<String>| async { keys.into_iter().map(|key| (key, page(0))) };
        let trip = seconds(bare.get::<Option<String>, _>("nothing")).await;
        let times = [
            seconds(region.scope(read(round, async {}))).await,
            seconds(region.scope(read(round, async { unreachable!() }))).await,
            seconds(region.get_or_create_many(keys.clone(), &options, load)).await,
            seconds(region.get_many::<String>(&keys)).await,
            seconds(region.set_many(keys.iter().map(|key| (key, page(1))), &options)).await,
            seconds(region.invalidate_many(&keys)).await,
        ];
        rounds.push(times.map(|time| time / trip));
        // The first round only loads the scripts.
        proxy.delay(DELAY);
    }
    let batches = ["get_or_create_many`, cold", "get_many`", "set_many`", "invalidate_many`"]
        .map(|name| format!("1,000 keys, `{name}"));
    let names =
        ["Cold miss".to_owned(), "Hit with `local_ttl = 0`".to_owned()].into_iter().chain(batches);
    println!("| Operation | Round trips |\n|---|--:|");
    for (at, name) in names.enumerate() {
        println!("| {name} | {} |", Figure::of(rounds[1..].iter().map(|round| round[at])));
    }
    assert_eq!(region.stats().backend_errors, 0);
}

/// When the call returned, by the clock that all processes share.
pub(crate) async fn wait_for(key: u64) -> SystemTime {
    read(key, async { unreachable!("the parent is loading") }).await;
    SystemTime::now()
}

async fn hand_over(url: String, first_key: u64, place: &str) {
    let (region, bare, mut child) =
        (on(&url, Config::new()).await, fred(&url).await, Child::on(&url));
    let [mut lags, mut idle, mut busy] = [const { Vec::new() }; 3];
    for key in first_key..first_key + HANDOVERS {
        let load = async {
            child.send(&Task::Wait(key));
            sleep(PAUSE).await;
        };
        region.scope(read(key, load)).await;
        let returned = SystemTime::now();
        sleep(PAUSE).await;
        lags.push(
            child
                .receive::<SystemTime>()
                .duration_since(returned)
                .unwrap_or_default()
                .as_secs_f64(),
        );
        idle.push(seconds(bare.get::<Option<String>, _>("nothing")).await);
        for _ in 0..5 {
            busy.push(seconds(bare.get::<Option<String>, _>("nothing")).await);
        }
    }
    let p90 = quantile(&mut lags, 0.9) * 1e6;
    let [lag, idle, busy] = [lags, idle, busy].map(|mut samples| quantile(&mut samples, 0.5) * 1e6);
    println!(
        "| {place} | {lag:.0} | {p90:.0} | {idle:.0} | {:.1} | {busy:.0} | {:.1} |",
        lag / idle,
        lag / busy
    );
}

pub(crate) fn run() {
    let (redis, runtime) = (Redis::start(), tokio::runtime::Runtime::new().unwrap());
    runtime.block_on(count(&redis));
    println!(
        "\n| Waiter after loader | Median, µs | p90, µs | GET after a pause, µs | Lag in those | GET in a row, µs | Lag in those |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let proxy = Proxy::to(&redis);
    proxy.delay(Duration::from_micros(500));
    for (url, first_key, place) in
        [(redis.url(), 1000, "loopback"), (proxy.url(), 2000, "0.5 ms added")]
    {
        runtime.block_on(runtime.spawn(hand_over(url, first_key, place))).unwrap();
    }
}
