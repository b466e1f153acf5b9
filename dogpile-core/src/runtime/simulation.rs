//! Hands time, randomness and tasks to one thread's paused Tokio runtime.

use std::cell::Cell;
use std::time::Duration;

use tokio::time::Instant;

thread_local! {
    static BEGAN: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// From now on this thread's regions take their time and tasks from the current runtime, and
/// their random numbers from `seed`.
pub fn simulate(seed: u64) {
    BEGAN.set(Some(Instant::now()));
    super::random::seed(seed);
}

pub(crate) fn is_simulated() -> bool {
    BEGAN.get().is_some()
}

pub(crate) fn simulated_time() -> Duration {
    BEGAN.get().map(|began| began.elapsed()).unwrap_or_default()
}
