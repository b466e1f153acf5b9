//! The faults: what each needs running, how it strikes, and how it ends.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use dogpile_harness::{Cluster, Memcached, Proxy, Redis, Sentinels, Signal, wait_until};

use crate::host::{Host, Hosts};
use crate::protocol::Order;
use crate::stage::{Kind, Stage};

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
    ServerLost,
    HostsKilled,
    DiskFull,
}

fn repeat(lasting: Duration, pause: Duration, mut strike: impl FnMut()) {
    let started = Instant::now();
    strike();
    while started.elapsed() + pause < lasting {
        sleep(pause);
        strike();
    }
}

/// Items of each size that the workers store.
fn flood(server: &Memcached) {
    let item =
        |len| format!("set {} 0 0 {len} noreply\r\n{}", rand::random::<u64>(), "x".repeat(len));
    let items = [60, 120, 160, 200, 2200].repeat(1000).into_iter().map(item);
    server.run(&Vec::from_iter(items).join("\r\n"));
}

/// One more worker joins the traffic, and is killed in the middle of it.
fn visit(program: &Path, stage: &Stage, skew: Option<i64>, lasting: Duration) {
    let mut visitor = Host::start(program, &stage.url(), skew);
    visitor.order(&Order::Steady);
    sleep(lasting);
    visitor.order(&Order::Status);
    let seen = &visitor.status.steady;
    assert_eq!((seen.failures, seen.wrong_values, seen.undone_invalidations), (0, 0, 0));
}

impl Fault {
    /// Every fault, with what it is.
    pub const ALL: [(Kind, Self, &str); 30] = [
        (Kind::Redis, Self::None, "None"),
        (Kind::Redis, Self::Restart, "Redis killed, restarted empty"),
        (Kind::Redis, Self::Hang, "Redis stopped (SIGSTOP)"),
        (Kind::Redis, Self::LongOutage, "Redis stopped, 12 times as long"),
        (Kind::Redis, Self::Flush, "FLUSHALL every second"),
        (Kind::Redis, Self::OutOfMemory, "Out of memory, noeviction"),
        (Kind::Redis, Self::Eviction, "Evicting, allkeys-lru"),
        (Kind::Redis, Self::Cut, "Connections cut every second"),
        (Kind::Redis, Self::BlackHole, "Connections black-holed"),
        (Kind::Redis, Self::PrimaryKilled, "Sentinel: primary killed"),
        (Kind::Redis, Self::PrimaryHung, "Sentinel: primary hung"),
        (Kind::Redis, Self::PrimaryDemoted, "Sentinel: primary demoted"),
        (Kind::Redis, Self::SentinelLost, "Sentinel: one hung, then primary killed"),
        (Kind::Redis, Self::ClusterFailover, "Cluster: a primary killed"),
        (Kind::Redis, Self::SlotMigration, "Cluster: slots migrating"),
        (Kind::Redis, Self::ClockAhead, "One host's clock 1 h ahead"),
        (Kind::Redis, Self::ClockBehind, "One host's clock 1 h behind"),
        (Kind::Memcached, Self::None, "memcached: none"),
        (Kind::Memcached, Self::Restart, "memcached: killed, restarted empty"),
        (Kind::Memcached, Self::Hang, "memcached: stopped (SIGSTOP)"),
        (Kind::Memcached, Self::Eviction, "memcached: evicting"),
        (Kind::Memcached, Self::ServerLost, "memcached: one of three killed, restarted empty"),
        (Kind::Memcached, Self::HostsKilled, "memcached: more hosts come and are killed"),
        (Kind::Memcached, Self::ClockAhead, "memcached: one host's clock 1 h ahead"),
        (Kind::Memcached, Self::ClockBehind, "memcached: one host's clock 1 h behind"),
        (Kind::File, Self::None, "Files: none"),
        (Kind::File, Self::DiskFull, "Files: no room for a byte"),
        (Kind::File, Self::HostsKilled, "Files: more processes come and are killed"),
        (Kind::File, Self::ClockAhead, "Files: a process comes with its clock 1 h ahead"),
        (Kind::File, Self::ClockBehind, "Files: a process comes with its clock 1 h behind"),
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

    pub(crate) fn stage(self, kind: Kind) -> Stage {
        match self {
            Self::ServerLost => Stage::Memcached([(); 3].map(|()| Memcached::start()).into()),
            Self::Eviction if kind == Kind::Memcached => {
                Stage::Memcached(vec![Memcached::with("-m 8")])
            }
            _ if kind != Kind::Redis => kind.start(),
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
    pub(crate) fn strike(self, program: &Path, stage: &mut Stage, lasting: Duration) {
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
            (Self::Restart | Self::ServerLost, Stage::Memcached(servers)) => {
                servers[0].kill();
                sleep(lasting);
                servers[0].restart();
            }
            (Self::Hang, Stage::Memcached(servers)) => {
                servers[0].signal(Signal::Stop);
                sleep(lasting);
                servers[0].signal(Signal::Continue);
            }
            (Self::Eviction, Stage::Memcached(servers)) => {
                repeat(lasting, second / 20, || flood(&servers[0]));
                assert_ne!(servers[0].stat("evictions"), 0, "memcached evicted nothing");
                servers[0].run("cache_memlimit 256");
            }
            (Self::HostsKilled, stage) => repeat(lasting, Duration::ZERO, || {
                visit(program, stage, None, second.mul_f64(rand::random_range(0.02..0.2)))
            }),
            (Self::ClockAhead | Self::ClockBehind, stage @ Stage::File(_)) => {
                visit(program, stage, self.skew(), lasting)
            }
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

    /// What it does to the workers themselves, as it begins and as it ends.
    pub(crate) fn touch(self, hosts: &mut Hosts, is_on: bool) {
        if self == Self::DiskFull {
            hosts.order(&Order::SurviveFileLimit);
            assert!(
                is_on || hosts.0.iter().all(|it| it.status.backend_errors > 0),
                "no write failed"
            );
            hosts.0.iter().for_each(|host| host.limit_files(is_on.then_some(0)));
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
