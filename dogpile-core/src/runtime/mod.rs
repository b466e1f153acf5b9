//! The one source of time, randomness and tasks, so that a simulation can own them.
//!
//! A simulation replays only if nothing else draws at random. So the core uses no `select!` that
//! is not `biased` and no `watch` channel, and acts in no order that a hash map decides.

mod housekeeper;
mod simulation;

use std::future::pending;
use std::time::Duration;

use futures_util::FutureExt;
use rand::RngExt;
use rand::distr::{Distribution, StandardUniform};
pub use simulation::simulate;
pub(crate) use simulation::{elapsed as simulated_time, is_active as is_simulated};
use tokio::runtime::Handle;

/// The runtime for dogpile's own tasks and timers: the housekeeper's, or the caller's in a
/// simulation or if no thread could be started.
pub fn handle() -> Option<Handle> {
    let own = if is_simulated() { None } else { housekeeper::handle() };
    own.or_else(|| Handle::try_current().ok())
}

pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    if let Some(handle) = handle() {
        handle.spawn(task);
    }
}

/// Takes the task as far as it goes at once, and leaves the rest to the housekeeper.
pub(crate) fn spawn_eagerly(task: impl Future<Output = ()> + Send + 'static) {
    let Some(handle) = handle() else { return };
    let mut task = Box::pin(task);
    // Entering a runtime panics on a thread that is ending.
    if !Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed()) {
        let _entered = handle.enter();
        if task.as_mut().now_or_never().is_some() {
            return;
        }
    }
    handle.spawn(task);
}

/// Sleeps whatever executor polls it, and whatever a [`ManualClock`](crate::ManualClock) says.
pub(crate) async fn sleep(duration: Duration) {
    let timer = handle().map(|handle| {
        let _entered = handle.enter();
        tokio::time::sleep(duration)
    });
    match timer {
        Some(timer) => timer.await,
        None => pending().await,
    }
}

pub(crate) fn random<T>() -> T
where
    StandardUniform: Distribution<T>,
{
    simulation::with_rng(|rng| rng.random()).unwrap_or_else(rand::random)
}
