//! One drill: steady traffic from three processes, a fault, and the way back.

use std::collections::HashMap;
use std::path::Path;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use dogpile_harness::wait_until;

use crate::faults::Fault;
use crate::host::{Host, Hosts};
use crate::protocol::Order;
use crate::stage::{Kind, Stage};
use crate::worker::STEADY_TTL;

/// How long each part of a drill takes.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Traffic before the fault, and again after the recovery.
    pub calm: Duration,
    /// The fault, where it has a length.
    pub fault: Duration,
}

/// What a drill showed.
#[derive(Debug)]
pub struct Outcome {
    /// Calls in all processes.
    pub calls: u64,
    /// Calls that panicked, hung or returned a wrong value.
    pub failures: u64,
    /// Calls that saw a value which their own process had invalidated.
    pub undone_invalidations: u64,
    /// Loads of a key that was still fresh from another load.
    pub extra_loads: usize,
    /// Those that came after the recovery.
    pub extra_loads_afterwards: usize,
    /// The longest that a call took.
    pub slowest: Duration,
    /// From the fault's end, or the promotion, until a new key was loaded once for all processes.
    pub recovery: Duration,
    /// How much a process's memory grew, at most, in the second half of the fault.
    pub growth_kib: i64,
}

impl Outcome {
    /// Whether this is as good as the manual says that it must be.
    pub fn keeps_the_promises(&self, kind: Kind, fault: Fault) -> bool {
        let harmless = fault == Fault::None || (fault.skew().is_some() && kind == Kind::Redis);
        // memcached sets a host's clock right only to within two seconds.
        let lasts = fault.skew().is_some() && kind == Kind::Memcached;
        self.calls > 1000
            && self.failures == 0
            && (self.extra_loads_afterwards == 0 || lasts)
            && (self.extra_loads == 0 || !harmless)
            && if fault.is_failover() {
                self.recovery < Duration::from_secs(5)
            } else {
                self.undone_invalidations == 0
            }
    }
}

/// Runs the drill, with `program` for its workers.
pub fn run(program: &Path, kind: Kind, fault: Fault, pace: Pace) -> Outcome {
    let mut stage = fault.stage(kind);
    let mut hosts = Hosts::start(program, &stage.url(), 2);
    // Processes in one folder have one clock, so there another is only a visitor's.
    hosts.0.push(Host::start(program, &stage.url(), fault.skew().filter(|_| kind != Kind::File)));
    hosts.order(&Order::Steady);
    sleep(pace.calm);

    let mut memory = Vec::new();
    fault.touch(&mut hosts, true);
    let ended = scope(|scope| {
        let striking = scope.spawn(|| {
            fault.strike(program, &mut stage, pace.fault);
            Instant::now()
        });
        while memory.is_empty() || !striking.is_finished() {
            hosts.order(&Order::Status);
            memory.push(Vec::from_iter(
                hosts.0.iter().map(|host| host.status.steady.resident_kib as i64),
            ));
            sleep(Duration::from_millis(20));
        }
        striking.join().unwrap()
    });
    fault.touch(&mut hosts, false);
    wait_until("sharing resumes", || is_sharing(&mut hosts, &stage, fault));
    let recovered = Instant::now();
    sleep(pace.calm);
    hosts.order(&Order::Status);

    let extra = extra_loads(&hosts);
    let growth = memory[memory.len() - 1]
        .iter()
        .zip(&memory[memory.len() / 2])
        .map(|(end, half)| end - half);
    Outcome {
        calls: hosts.sum(|status| status.steady.calls),
        failures: hosts.sum(|status| status.steady.failures + status.steady.wrong_values),
        undone_invalidations: hosts.sum(|status| status.steady.undone_invalidations),
        extra_loads: extra.len(),
        extra_loads_afterwards: extra.iter().filter(|earlier| **earlier > recovered).count(),
        slowest: hosts.0.iter().map(|host| host.status.steady.slowest).max().unwrap(),
        recovery: recovered - ended,
        growth_kib: growth.max().unwrap(),
    }
}

fn is_sharing(hosts: &mut Hosts, stage: &Stage, fault: Fault) -> bool {
    // Several keys, so that in Cluster each shard is likely to be tried.
    (0..5).all(|_| {
        let (key, loads) = (rand::random(), hosts.sum(|status| status.loads));
        hosts.order(&Order::Probe(key));
        // A demoted primary takes writes for a while, and sharing there does not count.
        let in_the_right_place = match stage {
            Stage::Sentinels(group) if fault.is_failover() => {
                !group.replica.run(&format!("KEYS *probe({key})}}")).texts().is_empty()
            }
            _ => true,
        };
        in_the_right_place
            && hosts.sum(|status| status.loads) == loads + 1
            && hosts.0.iter().all(|host| host.status.closed)
    })
}

/// For each load that followed another of its key too soon, the time of that other.
fn extra_loads(hosts: &Hosts) -> Vec<Instant> {
    let mut loads: Vec<_> = hosts.0.iter().flat_map(|host| &host.steady_loads).collect();
    loads.sort_by_key(|(_, at)| *at);
    let mut last_needed = HashMap::new();
    let too_soon = |&(key, at): &(u64, Instant)| {
        let earlier =
            last_needed.get(&key).copied().filter(|earlier| at - *earlier < STEADY_TTL * 3 / 4);
        last_needed.insert(key, earlier.unwrap_or(at));
        earlier
    };
    loads.into_iter().filter_map(too_soon).collect()
}
