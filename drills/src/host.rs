//! The test's end of a worker process.

use std::path::Path;
use std::process::Command;
use std::time::{Instant, SystemTime};

use dogpile_harness::{Process, wait_until};

use crate::protocol::{Order, Status};

/// A worker process.
pub struct Host {
    process: Process,
    /// Its latest answer.
    pub status: Status,
    pub(crate) steady_loads: Vec<(u64, Instant)>,
}

impl Host {
    /// Starts `program` as a worker, with its wall clock off by `skew` seconds if given.
    pub fn start(program: &Path, url: &str, skew: Option<i64>) -> Self {
        let mut command = Command::new(program);
        command.args(["worker", url]);
        if let Some(skew) = skew {
            // Only its variables are taken: `faketime` itself would stand between us and the worker.
            // It fails if a worker that was killed has left a semaphore under the same process id.
            let mut faketime = Command::new("faketime");
            faketime.args(["-m", "-f", &format!("{skew:+}"), "env"]);
            let mut tries = (0..10).map(|_| faketime.output().expect("faketime is installed"));
            let shown = tries.find(|it| it.status.success()).expect("faketime runs");
            let shown = String::from_utf8_lossy(&shown.stdout);
            let wanted = |name: &str| {
                ["FAKETIME", "LD_PRELOAD"].contains(&name) || name.starts_with("DYLD_")
            };
            command.envs(
                shown
                    .lines()
                    .filter_map(|line| line.split_once('='))
                    .filter(|(name, _)| wanted(name)),
            );
            command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        }
        let mut host = Self {
            process: Process::spawn(&mut command),
            status: Status::default(),
            steady_loads: Vec::new(),
        };
        host.order(&Order::Status);
        let off = host.status.wall_clock as i64
            - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
        assert!((off - skew.unwrap_or(0)).abs() < 10, "the clock is off by {off} s");
        host
    }

    /// From now on a write that takes a file past so many bytes ends it, there and then. Linux only.
    pub fn limit_files(&self, bytes: Option<u64>) {
        let limit = bytes.map_or("unlimited".into(), |bytes| bytes.to_string());
        let options = [
            format!("--pid={}", self.process.id()),
            format!("--fsize={limit}:"),
            "--core=0:".into(),
        ];
        assert!(
            Command::new("prlimit").args(options).status().expect("prlimit is installed").success()
        );
    }

    /// Whether its process has ended.
    pub fn has_ended(&mut self) -> bool {
        self.process.ended().is_some()
    }

    /// Gives it an order that it may not live to answer.
    pub fn send(&mut self, order: &Order) {
        self.process.send(&serde_json::to_string(order).unwrap());
    }

    fn receive(&mut self) {
        self.status = serde_json::from_str(&self.process.expect("status:")).unwrap();
        self.steady_loads.extend(
            self.status.steady.loads.iter().map(|(key, ago)| (*key, Instant::now() - *ago)),
        );
    }

    /// Gives it an order, and waits for the answer.
    pub fn order(&mut self, order: &Order) {
        self.send(order);
        self.receive();
    }
}

/// Several workers on one backend. Removing one kills it, as `kill -9` does.
pub struct Hosts(pub Vec<Host>);

impl Hosts {
    /// Starts `count` workers.
    pub fn start(program: impl AsRef<Path>, url: &str, count: usize) -> Self {
        Self((0..count).map(|_| Host::start(program.as_ref(), url, None)).collect())
    }

    /// Gives all of them an order at once.
    pub fn order(&mut self, order: &Order) {
        self.0.iter_mut().for_each(|host| host.send(order));
        self.0.iter_mut().for_each(Host::receive);
    }

    /// A sum over their latest answers.
    pub fn sum(&self, count: impl Fn(&Status) -> u64) -> u64 {
        self.0.iter().map(|host| count(&host.status)).sum()
    }

    /// Asks until that sum reaches `target`.
    #[track_caller]
    pub fn await_sum(&mut self, what: &str, target: u64, count: impl Fn(&Status) -> u64) {
        wait_until(what, || {
            self.order(&Order::Status);
            self.sum(&count) >= target
        });
    }
}
