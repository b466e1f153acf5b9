//! Random numbers that a forked child does not repeat, and that a simulation can seed. They are
//! to be distinct, and need not be secret.

use std::cell::RefCell;
use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use rand::distributions::{Distribution, Standard};
use rand::rngs::{OsRng, SmallRng};
use rand::{Rng, SeedableRng};

fn from_system() -> SmallRng {
    let otherwise = || RandomState::new().hash_one((std::process::id(), SystemTime::now()));
    SmallRng::from_rng(OsRng).unwrap_or_else(|_| SmallRng::seed_from_u64(otherwise()))
}

thread_local! {
    /// Not `rand`'s own, which the application may have seeded before a fork.
    static RNG: RefCell<(SmallRng, forkguard::Guard)> = RefCell::new((from_system(), forkguard::new()));
}

pub(super) fn seed(seed: u64) {
    RNG.with_borrow_mut(|(rng, _)| *rng = SmallRng::seed_from_u64(seed));
}

/// A random value.
pub fn random<T>() -> T
where
    Standard: Distribution<T>,
{
    RNG.with_borrow_mut(|(rng, process)| {
        if process.detected_fork() {
            *rng = from_system();
        }
        rng.sample(Standard)
    })
}
