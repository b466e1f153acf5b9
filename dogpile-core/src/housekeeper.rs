//! One thread per process for renewals, releases, probes and timers.
//!
//! These must go on while a load blocks the caller's runtime, and after that runtime has ended.

use std::future::pending;
use std::sync::LazyLock;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::runtime::{Builder, Handle};

static HANDLE: LazyLock<Option<Handle>> = LazyLock::new(|| {
    start().inspect_err(|error| tracing::error!(%error, "cannot start the dogpile thread")).ok()
});

fn start() -> std::io::Result<Handle> {
    let (send, receive) = std::sync::mpsc::channel();
    // Built on its own thread: dropping a runtime after a failed spawn would panic in async code.
    std::thread::Builder::new().name("dogpile".into()).spawn(move || {
        match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = send.send(Ok(runtime.handle().clone()));
                runtime.block_on(pending::<()>());
            }
            Err(error) => drop(send.send(Err(error))),
        }
    })?;
    receive.recv().map_err(std::io::Error::other)?
}

/// The housekeeper's runtime, or the caller's if no thread could be started.
pub fn handle() -> Option<Handle> {
    HANDLE.clone().or_else(|| Handle::try_current().ok())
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

/// Sleeps in real time, whatever executor polls it.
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
