//! Redis's work per call as hosts and shards are added. Counts, not times.

use std::time::Duration;

use dogpile::redis::{RedisBackend, RedisConfig};
use dogpile::{Config, Region, cache_on_arguments};
use dogpile_harness::{Cluster, Redis, eventually};
use futures_util::future::try_join_all;
use tokio::time::sleep;

use crate::origin::page;

const CALLS: u64 = 12_000;
const CALLERS: u64 = 64;
const IDLE: Duration = Duration::from_secs(5);

#[cache_on_arguments(ttl = 3600, region = region, skip(region))]
async fn item(region: &Region, id: u64) -> String {
    page(id)
}

#[derive(Clone, Copy)]
enum Work {
    Call,
    Invalidate,
}

/// A region with a backend of its own.
async fn host(url: &str, config: Config) -> Region {
    let redis = RedisConfig::url(url).timeout(Duration::from_secs(10));
    let region = Region::new("shop");
    region.configure(config.backend(RedisBackend::connect(redis).await.unwrap())).unwrap();
    region
}

/// What one server did, per call.
#[derive(Clone, Copy)]
struct Counts {
    /// With those inside scripts, and without health checks.
    commands: f64,
    bytes_sent: f64,
    /// To the other nodes of a cluster.
    notices_passed_on: f64,
}

fn totals(redis: &Redis) -> [u64; 3] {
    let bus = (redis.info("cluster_enabled") == "1").then(|| redis.run("CLUSTER INFO").text());
    let passed_on = bus
        .iter()
        .flat_map(|it| it.lines())
        .find_map(|line| line.strip_prefix("cluster_stats_messages_publish_sent:")?.parse().ok());
    let own_work =
        redis.command_counts().into_iter().filter(|(name, _)| !name.starts_with("cluster"));
    [
        own_work.map(|(_, count)| count).sum(),
        redis.info("total_net_output_bytes").parse().unwrap(),
        passed_on.unwrap_or(0),
    ]
}

/// Each key once, and all hosts in turn.
async fn count(servers: &[Redis], hosts: &[Region], work: Work, callers: u64) -> Vec<Counts> {
    let before = Vec::from_iter(servers.iter().map(totals));
    let caller = |first| {
        let hosts = hosts.to_vec();
        tokio::spawn(async move {
            for id in (first..CALLS).step_by(callers as usize) {
                let host = &hosts[id as usize % hosts.len()];
                match work {
                    Work::Call => drop(item(host, id).await),
                    Work::Invalidate => item::invalidate(host, id).await.unwrap(),
                }
            }
        })
    };
    try_join_all((0..callers).map(caller)).await.unwrap();
    let has_sent_all = |it: &Redis| {
        it.run("CLIENT LIST TYPE pubsub").text().lines().all(|it| it.contains(" obl=0 oll=0 "))
    };
    eventually("all notices are out", async || servers.iter().all(has_sent_all)).await;
    assert!(hosts.iter().all(|host| host.stats().backend_errors == 0));
    let per_call = |(after, before): ([u64; 3], [u64; 3])| {
        let [commands, bytes_sent, notices_passed_on] =
            [0, 1, 2].map(|at| (after[at] - before[at]) as f64 / CALLS as f64);
        Counts { commands, bytes_sent, notices_passed_on }
    };
    servers.iter().map(totals).zip(before).map(per_call).collect()
}

/// Commands per host and second, health checks included.
async fn idle(servers: &[Redis], hosts: usize) -> f64 {
    let number = |it: &Redis| it.info("total_commands_processed").parse::<f64>().unwrap();
    let before: f64 = servers.iter().map(number).sum();
    sleep(IDLE).await;
    let own = servers.len() as f64;
    (servers.iter().map(number).sum::<f64>() - before - own) / hosts as f64 / IDLE.as_secs_f64()
}

async fn by_hosts(hosts: usize) {
    let (servers, mut fleet) = ([Redis::start()], Vec::new());
    for _ in 0..hosts {
        fleet.push(host(&servers[0].url(), Config::new().local_max_entries(0)).await);
    }
    eventually("all listen", async || servers[0].subscribers() == hosts).await;
    print!("| {hosts} |");
    for work in [Work::Call, Work::Call, Work::Invalidate] {
        let Counts { commands, bytes_sent, .. } = count(&servers, &fleet, work, 1).await[0];
        print!(" {commands:.1} | {bytes_sent:.0} |");
    }
    println!(" {:.1} |", idle(&servers, hosts).await);
}

async fn by_shards(shards: usize) {
    let cluster = Cluster::with(shards, "");
    print!("| {shards} |");
    let (usual, strict) = (Config::new, || Config::new().local_ttl(Duration::ZERO));
    let cases = [
        (Work::Call, usual(), 1),
        (Work::Call, usual(), 1),
        (Work::Call, strict(), CALLERS),
        (Work::Invalidate, usual(), 1),
        (Work::Call, usual(), CALLERS),
    ];
    let mut passed_on = 0.0;
    for (work, config, callers) in cases {
        let each =
            count(&cluster.nodes, &[host(&cluster.url(), config).await], work, callers).await;
        let (all, most) = each
            .iter()
            .fold((0.0, 0.0), |(all, most), it| (all + it.commands, it.commands.max(most)));
        print!(" {all:.1}, {:.2} |", most * shards as f64 / all);
        passed_on += each.iter().map(|it| it.notices_passed_on).sum::<f64>();
    }
    let idler = host(&cluster.url(), usual()).await;
    println!(" {passed_on:.1} | {:.1} |", idle(&cluster.nodes, 1).await);
    idler.close().await;
}

pub(crate) fn run() {
    let runtime = || tokio::runtime::Runtime::new().unwrap();
    println!(
        "| Hosts | Load: commands | bytes | Read: commands | bytes | Invalidation: commands | bytes | Idle |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|");
    [1, 10, 50, 200].into_iter().for_each(|hosts| runtime().block_on(by_hosts(hosts)));
    println!(
        "\n| Shards | Load | Read | Read, `local_ttl = 0`, 64 callers | Invalidation | Load, 64 callers | Notices passed on | Idle |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|");
    [1, 2, 3, 6].into_iter().for_each(|shards| runtime().block_on(by_shards(shards)));
}
