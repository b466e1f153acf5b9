//! Runs a range of seeds, or prints the whole history of one.

use std::collections::BTreeMap;
use std::process::ExitCode;

use dogpile_simulator::{Run, Sabotage, run_all};

fn main() -> ExitCode {
    let argument = std::env::args().nth(1).unwrap_or_default();
    let range = argument.split_once("..").map(|(from, to)| (from.parse(), to.parse()));
    let passed = match (range, argument.parse()) {
        (Some((Ok(from), Ok(to))), _) => run_seeds(from, to),
        (None, Ok(seed)) => replay(seed),
        _ => {
            eprintln!("usage: cargo run --profile simulation -p dogpile-simulator FROM..TO | SEED");
            false
        }
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run_seeds(from: u64, to: u64) -> bool {
    let summary = run_all(from..to, Sabotage::None);
    let mut by_rule = BTreeMap::<_, Vec<_>>::new();
    for (seed, violation) in &summary.failures {
        let seeds = by_rule.entry(violation.rule).or_default();
        if seeds.is_empty() {
            println!("seed {seed}: {violation}\n");
        }
        seeds.push(seed);
    }
    for (rule, seeds) in by_rule {
        println!("{rule:?} in {} seeds: {:?}", seeds.len(), &seeds[..seeds.len().min(12)]);
    }
    println!("{} operations, {} seeds failed", summary.operations, summary.failures.len());
    summary.failures.is_empty()
}

fn replay(seed: u64) -> bool {
    let run = Run::new(seed, Sabotage::None);
    println!("{}", run.transcript());
    run.violations.iter().for_each(|violation| println!("\n{violation}"));
    run.violations.is_empty()
}
