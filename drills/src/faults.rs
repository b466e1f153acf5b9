//! The faults: what each needs running, how it strikes, and how it ends.

use std::thread::sleep;
use std::time::{Duration, Instant};

use dogpile_harness::{Cluster, Proxy, Redis, Sentinels, Signal, wait_until};

/// Something that goes wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "`ALL` says what each is")]
pub enum Fault {
    None,
    Restart,
    Hang,
    LongOutage,
    Flush,
    OutOfMemory,
    Eviction,
    Cut,
    BlackHole,
    PrimaryKilled,
    PrimaryHung,
    PrimaryDemoted,
    SentinelLost,
    ClusterFailover,
    SlotMigration,
    ClockAhead,
    ClockBehind,
}

pub(crate) enum Stage {
    Single(Redis, Option<Proxy>),
    Sentinels(Box<Sentinels>),
    Cluster(Cluster),
}

impl Stage {
    pub(crate) fn url(&self) -> String {
        match self {
            Self::Single(_, Some(proxy)) => proxy.url(),
            Self::Single(redis, None) => redis.url(),
            Self::Sentinels(sentinels) => sentinels.url(),
            Self::Cluster(cluster) => cluster.url(),
        }
    }
}

fn repeat(lasting: Duration, pause: Duration, mut strike: impl FnMut()) {
    let started = Instant::now();
    strike();
    while started.elapsed() + pause < lasting {
        sleep(pause);
        strike();
    }
}

impl Fault {
    /// Every fault, with what it is.
    pub const ALL: [(Self, &str); 17] = [
        (Self::None, "None"),
        (Self::Restart, "Redis killed, restarted empty"),
        (Self::Hang, "Redis stopped (SIGSTOP)"),
        (Self::LongOutage, "Redis stopped, 12 times as long"),
        (Self::Flush, "FLUSHALL every second"),
        (Self::OutOfMemory, "Out of memory, noeviction"),
        (Self::Eviction, "Evicting, allkeys-lru"),
        (Self::Cut, "Connections cut every second"),
        (Self::BlackHole, "Connections black-holed"),
        (Self::PrimaryKilled, "Sentinel: primary killed"),
        (Self::PrimaryHung, "Sentinel: primary hung"),
        (Self::PrimaryDemoted, "Sentinel: primary demoted"),
        (Self::SentinelLost, "Sentinel: one hung, then primary killed"),
        (Self::ClusterFailover, "Cluster: a primary killed"),
        (Self::SlotMigration, "Cluster: slots migrating"),
        (Self::ClockAhead, "One host's clock 1 h ahead"),
        (Self::ClockBehind, "One host's clock 1 h behind"),
    ];

    /// Whether a replica is promoted, which may lose the last writes.
    pub fn is_failover(self) -> bool {
        use Fault::*;
        matches!(
            self,
            PrimaryKilled | PrimaryHung | PrimaryDemoted | SentinelLost | ClusterFailover
        )
    }

    /// In seconds.
    pub(crate) fn skew(self) -> Option<i64> {
        match self {
            Self::ClockAhead => Some(3600),
            Self::ClockBehind => Some(-3600),
            _ => None,
        }
    }

    pub(crate) fn stage(self) -> Stage {
        match self {
            Self::ClusterFailover | Self::SlotMigration => Stage::Cluster(Cluster::start()),
            _ if self.is_failover() => Stage::Sentinels(Sentinels::start().into()),
            _ => {
                let redis = Redis::start();
                let proxy = matches!(self, Self::Cut | Self::BlackHole).then(|| Proxy::to(&redis));
                Stage::Single(redis, proxy)
            }
        }
    }

    /// Returns at the moment from which the fleet could recover.
    pub(crate) fn strike(self, stage: &mut Stage, lasting: Duration) {
        let second = Duration::from_secs(1);
        match (self, stage) {
            (Self::Restart, Stage::Single(redis, _)) => {
                redis.kill();
                sleep(lasting);
                redis.restart();
            }
            (Self::Hang | Self::LongOutage, Stage::Single(redis, _)) => {
                redis.signal(Signal::Stop);
                sleep(if self == Self::Hang { lasting } else { 12 * lasting });
                redis.signal(Signal::Continue);
            }
            (Self::Flush, Stage::Single(redis, _)) => {
                repeat(lasting, second, || drop(redis.run("FLUSHALL")))
            }
            (Self::OutOfMemory, Stage::Single(redis, _)) => {
                redis.run("CONFIG SET maxmemory 1");
                sleep(lasting);
                assert!(
                    redis.run("INFO errorstats").text().contains("OOM"),
                    "Redis refused nothing"
                );
                redis.run("CONFIG SET maxmemory 0");
            }
            (Self::Eviction, Stage::Single(redis, _)) => {
                redis.run("CONFIG SET maxmemory-policy allkeys-lru");
                let used: u64 = redis.info("used_memory").parse().unwrap();
                redis.run(&format!("CONFIG SET maxmemory {}", used - 100_000));
                sleep(lasting);
                assert_ne!(redis.info("evicted_keys"), "0", "Redis evicted nothing");
                redis.run("CONFIG SET maxmemory 0");
            }
            (Self::Cut, Stage::Single(_, Some(proxy))) => repeat(lasting, second, || proxy.cut()),
            (Self::BlackHole, Stage::Single(_, Some(proxy))) => proxy.black_hole(),
            (_, Stage::Sentinels(group)) => self.fail_over(group),
            (Self::ClusterFailover, Stage::Cluster(Cluster { nodes })) => {
                nodes[0].kill();
                wait_until("the replica is promoted", || nodes[3].info("role") == "master");
            }
            (Self::SlotMigration, Stage::Cluster(cluster)) => {
                repeat(lasting, Duration::ZERO, || {
                    let shared = format!(
                        "dogpile:{{default:dogpile_drills::worker::shared({})}}",
                        rand::random_range(0..20)
                    );
                    for key in ["dogpile:{default}:stamp", &shared] {
                        cluster.migrate(key, || sleep(second / 20));
                    }
                })
            }
            _ => sleep(lasting),
        }
    }

    fn fail_over(self, group: &mut Sentinels) {
        if self == Self::SentinelLost {
            group.sentinels[0].signal(Signal::Stop);
        }
        match self {
            Self::PrimaryHung => group.primary.signal(Signal::Stop),
            Self::PrimaryDemoted => drop(group.sentinels[0].run("SENTINEL FAILOVER cache")),
            _ => group.primary.kill(),
        }
        group.await_promotion();
    }
}
