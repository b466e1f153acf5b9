//! Hands time, randomness and tasks to one thread's paused Tokio runtime.

use std::cell::RefCell;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::time::Instant;

struct Simulation {
    rng: SmallRng,
    began: Instant,
}

thread_local! {
    static SIMULATION: RefCell<Option<Simulation>> = const { RefCell::new(None) };
}

/// From now on this thread's regions take their time and tasks from the current runtime, and
/// their random numbers from `seed`.
pub fn simulate(seed: u64) {
    SIMULATION.set(Some(Simulation { rng: SmallRng::seed_from_u64(seed), began: Instant::now() }));
}

pub(crate) fn is_active() -> bool {
    SIMULATION.with_borrow(Option::is_some)
}

pub(crate) fn elapsed() -> Duration {
    SIMULATION
        .with_borrow(|active| active.as_ref().map(|it| it.began.elapsed()))
        .unwrap_or_default()
}

pub(super) fn with_rng<T>(draw: impl FnOnce(&mut SmallRng) -> T) -> Option<T> {
    SIMULATION.with_borrow_mut(|active| active.as_mut().map(|it| draw(&mut it.rng)))
}
