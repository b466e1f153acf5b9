//! The one source of time, randomness and tasks, so that a simulation can own them.
//!
//! A simulation replays only if nothing else draws at random. So the core uses no `select!` that
//! is not `biased` and no `watch` channel, and acts in no order that a hash map decides.

mod blocking;
#[cfg(feature = "net")]
mod budget;
mod exit;
mod fork;
mod housekeeper;
#[cfg(feature = "net")]
mod per_runtime;
mod random;
mod simulation;
mod sweeper;

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

pub use blocking::block_on;
pub(crate) use blocking::is_thread_ending;
pub(crate) use exit::before_exit;
pub use fork::PerProcess;
use futures_util::FutureExt;
use futures_util::future::Shared;
pub use random::random;
pub use simulation::simulate;
pub(crate) use simulation::{is_simulated, simulated_time};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::task::coop::{Unconstrained, unconstrained};
use tokio::time::Sleep;
#[cfg(feature = "net")]
pub use {budget::Budget, per_runtime::PerRuntime};

/// The runtime for dogpile's own tasks and timers: the housekeeper's, or the caller's in a
/// simulation or if no thread could be started.
pub fn handle() -> Option<Handle> {
    let own = if is_simulated() { None } else { housekeeper::handle() };
    own.or_else(|| Handle::try_current().ok())
}

/// The caller's runtime, or else dogpile's own.
pub(crate) fn nearest() -> Option<Handle> {
    Handle::try_current().ok().or_else(handle)
}

pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    if let Some(handle) = handle() {
        handle.spawn(task);
    }
}

/// A task's result, for any number of callers. It is an error if the task's runtime ended first.
/// Waiting for it spends none of Tokio's task budget, which a caller may have no way to renew.
pub(crate) type Pending<T> = Shared<Unconstrained<oneshot::Receiver<T>>>;

pub(crate) fn peek<T: Clone>(task: &Pending<T>) -> Option<T> {
    task.clone().now_or_never()?.ok()
}

/// Takes the task as far as it goes at once, and leaves the rest to `runtime`.
pub(crate) fn start_on<T: Clone + Send + 'static>(
    runtime: Option<Handle>,
    task: impl Future<Output = T> + Send + 'static,
) -> Pending<T> {
    let (done, result) = oneshot::channel();
    let mut task = Box::pin(task.map(|result| drop(done.send(result))));
    // Entering a runtime panics on a thread that is ending.
    let can_enter = !Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
    let mut is_done_at_once = |runtime: &Handle| {
        let _entered = runtime.enter();
        task.as_mut().now_or_never().is_some()
    };
    if let Some(runtime) = runtime.filter(|runtime| !(can_enter && is_done_at_once(runtime))) {
        runtime.spawn(task);
    }
    unconstrained(result).shared()
}

/// Does `work` every `interval`, for as long as `owner` lives. It runs on the sweeper.
pub(crate) fn repeat<T: Send + Sync + 'static>(owner: &Arc<T>, interval: Duration, work: fn(&T)) {
    let owner = Arc::downgrade(owner);
    spawn(async move {
        while let ((), Some(owner)) = (sleep(interval).await, owner.upgrade()) {
            let runtime = Handle::current();
            let work = move || {
                // For values whose `Drop` spawns a task, as a connection's may.
                let _entered = runtime.enter();
                work(&owner);
            };
            if is_simulated() { work() } else { sweeper::run(work).await }
        }
    });
}

/// Sleeps whatever executor polls it, and whatever a [`ManualClock`](crate::ManualClock) says.
pub async fn sleep(duration: Duration) {
    match handle() {
        Some(handle) => sleep_on(&handle, duration).await,
        None => pending().await,
    }
}

/// A timer of this runtime, wherever it is polled.
pub(crate) fn sleep_on(runtime: &Handle, duration: Duration) -> Sleep {
    let _entered = runtime.enter();
    tokio::time::sleep(duration)
}
