//! Runs the long form of every drill, or of those whose names start with its argument. Also serves as
//! the worker.

use std::process::ExitCode;
use std::time::Duration;

use dogpile_drills::{Fault, Pace, run, worker};

fn main() -> ExitCode {
    if let [mode, url] = &std::env::args().collect::<Vec<_>>()[1..]
        && mode == "worker"
    {
        tokio::runtime::Runtime::new().unwrap().block_on(worker::serve(url));
        return ExitCode::SUCCESS;
    }
    let pace = Pace { calm: Duration::from_secs(3), fault: Duration::from_secs(5) };
    let mut passed = true;
    println!(
        "| Fault | Calls | Failures | Undone invalidations | Extra loads | Slowest call | Recovery | Memory growth |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    let wanted = std::env::args().nth(1).unwrap_or_default();
    for (kind, fault, name) in Fault::ALL.into_iter().filter(|(.., name)| name.starts_with(&wanted))
    {
        let outcome = run(&std::env::current_exe().unwrap(), kind, fault, pace);
        passed &= outcome.keeps_the_promises(kind, fault);
        println!(
            "| {name} | {} | {} | {} | {} | {} ms | {:.1} s | {} KiB |",
            outcome.calls,
            outcome.failures,
            outcome.undone_invalidations,
            outcome.extra_loads,
            outcome.slowest.as_millis(),
            outcome.recovery.as_secs_f64(),
            outcome.growth_kib,
        );
    }
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
