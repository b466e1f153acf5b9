//! Several real regions as hosts on one paused runtime, over a backend that misbehaves.
//!
//! A seed makes a plan: settings, faults and operations. Running it leaves a history, which is
//! checked against the promises. The same seed always leaves the same history.

mod check;
mod functions;
mod history;
mod network;
mod plan;
mod target;
mod workload;
mod world;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use check::{Rule, Violation};
pub use network::Sabotage;
use plan::Plan;

/// What came of one seed.
pub struct Run {
    history: history::History,
    /// Every way in which the history breaks a rule.
    pub violations: Vec<Violation>,
}

impl Run {
    /// Runs a seed on this thread, which from then on is good only for simulations.
    pub fn new(seed: u64, sabotage: Sabotage) -> Self {
        let plan = Plan::new(seed, sabotage);
        let history = workload::run(&plan);
        Self { violations: check::violations(&plan, &history), history }
    }

    /// The whole history, a line per event.
    pub fn transcript(&self) -> String {
        self.history.lines(|_| true).join("\n")
    }
}

/// What came of many seeds.
#[derive(Debug, Default)]
pub struct Summary {
    /// Calls of the public API, nested ones included.
    pub operations: u64,
    /// The first violation of each seed that has one, by seed.
    pub failures: Vec<(u64, Violation)>,
}

/// Runs the seeds on all cores.
pub fn run_all(seeds: Range<u64>, sabotage: Sabotage) -> Summary {
    let next = AtomicU64::new(seeds.start);
    let work = || {
        let mut summary = Summary::default();
        let unclaimed = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for seed in unclaimed.take_while(|seed| *seed < seeds.end) {
            let Run { history, violations } = Run::new(seed, sabotage);
            summary.operations += history.operation_count();
            summary.failures.extend(violations.into_iter().next().map(|first| (seed, first)));
        }
        summary
    };
    let mut total = Summary::default();
    std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        for thread in Vec::from_iter((0..cores).map(|_| scope.spawn(work))) {
            let summary = thread.join().expect("the simulator itself does not panic");
            total.operations += summary.operations;
            total.failures.extend(summary.failures);
        }
    });
    total.failures.sort_by_key(|(seed, _)| *seed);
    total
}
