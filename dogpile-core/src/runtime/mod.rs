//! The one source of time, randomness and tasks, so that a simulation can own them.
//!
//! A simulation replays only if nothing else draws at random. So the core uses no `select!` that
//! is not `biased` and no `watch` channel, and acts in no order that a hash map decides.

mod exit;
mod fork;
mod housekeeper;
mod simulation;

use std::cell::RefCell;
use std::future::pending;
use std::sync::{Arc, Weak};
use std::time::Duration;

pub(crate) use exit::before_exit;
pub use fork::PerProcess;
use futures_util::FutureExt;
use futures_util::future::Shared;
use rand::RngExt;
use rand::distr::{Distribution, StandardUniform};
pub use simulation::simulate;
pub(crate) use simulation::{elapsed as simulated_time, is_active as is_simulated};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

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

/// A task's result, for any number of callers. It is an error if the task's runtime ended first.
pub(crate) type Pending<T> = Shared<oneshot::Receiver<T>>;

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
    result.shared()
}

/// Does `work` every `interval`, for as long as `owner` lives.
pub(crate) fn repeat<T, F>(owner: Weak<T>, interval: Duration, work: fn(Arc<T>) -> F)
where
    T: Send + Sync + 'static,
    F: Future<Output = ()> + Send + 'static,
{
    spawn(async move {
        loop {
            sleep(interval).await;
            let Some(owner) = owner.upgrade() else { return };
            // It may drop users' values, and one that panics must not end it.
            let _ = std::panic::AssertUnwindSafe(work(owner)).catch_unwind().await;
        }
    });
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

/// A random value. It is the seed's in a simulation, and never the parent's after a fork.
pub fn random<T>() -> T
where
    StandardUniform: Distribution<T>,
{
    thread_local! {
        static SEEDED_IN: RefCell<forkguard::Guard> = RefCell::default();
    }
    simulation::with_rng(|rng| rng.random()).unwrap_or_else(|| {
        let mut rng = rand::rng();
        // A forked child would otherwise repeat its parent's tokens.
        if SEEDED_IN.with_borrow_mut(forkguard::Guard::detected_fork) {
            let _ = rng.reseed();
        }
        rng.random()
    })
}
