//! Random numbers that a forked child does not repeat, and that a simulation can seed.

use std::cell::RefCell;

use rand::distr::{Distribution, StandardUniform};
use rand::rngs::{StdRng, SysRng};
use rand::{RngExt, SeedableRng};

fn from_system() -> StdRng {
    StdRng::try_from_rng(&mut SysRng).unwrap_or_else(|_| rand::make_rng())
}

thread_local! {
    /// Not `rand`'s own, which the application may have seeded before a fork.
    static RNG: RefCell<(StdRng, forkguard::Guard)> = RefCell::new((from_system(), forkguard::new()));
}

pub(super) fn seed(seed: u64) {
    RNG.with_borrow_mut(|(rng, _)| *rng = StdRng::seed_from_u64(seed));
}

/// A random value.
pub fn random<T>() -> T
where
    StandardUniform: Distribution<T>,
{
    RNG.with_borrow_mut(|(rng, process)| {
        if process.detected_fork() {
            *rng = from_system();
        }
        rng.random()
    })
}
