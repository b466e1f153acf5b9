//! The promises hold over many seeds, and the simulator can tell when they do not.

use dogpile_simulator::{Rule, Run, Sabotage, run_all};

/// Few, since an unoptimised build is some twenty times slower. CI runs more with an optimised one.
#[test]
fn the_promises_hold() {
    let summary = run_all(0..50, Sabotage::None);
    let seeds = Vec::from_iter(summary.failures.iter().map(|(seed, _)| seed));
    if let Some((seed, violation)) = summary.failures.first() {
        panic!("seed {seed}: {violation}\n\nall that fail: {seeds:?}");
    }
    assert!(summary.operations > 25_000);
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        let transcript = move || Run::new(seed, Sabotage::None).transcript();
        // A new thread has other hash seeds, and another random state in Tokio.
        let elsewhere = std::thread::spawn(transcript).join().unwrap();
        assert!(transcript() == elsewhere, "seed {seed}");
        assert!(elsewhere.lines().count() > 500);
    }
}

#[test]
fn a_backend_that_breaks_a_rule_is_found_out() {
    // Each search starts at a seed that is known to show it, only to save time.
    for (sabotage, rule, start) in [
        (Sabotage::NoFence, Rule::OldValue, 1),
        (Sabotage::NoStamps, Rule::OldValue, 0),
        (Sabotage::NoLease, Rule::ExtraLoad, 1),
        (Sabotage::NoRelease, Rule::IdleWait, 0),
        (Sabotage::NoPermits, Rule::Overload, 0),
        (Sabotage::NoDependents, Rule::OldDependency, 0),
        (Sabotage::NoDependents, Rule::OldError, 22),
        (Sabotage::NoGroupExpiry, Rule::NotRefreshed, 32),
        (Sabotage::NoShards, Rule::SpreadOutage, 15),
        (Sabotage::NoCompare, Rule::ExtraLoad, 3),
    ] {
        let is_found = |seed| Run::new(seed, sabotage).violations.iter().any(|it| it.rule == rule);
        assert!((start..start + 200).any(is_found), "{sabotage:?} went unnoticed");
    }
}
