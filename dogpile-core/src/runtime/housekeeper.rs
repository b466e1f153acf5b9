//! One thread per process for renewals, releases, probes and timers.
//!
//! These must go on while a load blocks the caller's runtime, and after that runtime has ended.

use std::future::pending;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::runtime::{Builder, Handle};

use super::PerProcess;

pub(super) fn handle() -> Option<Handle> {
    static HANDLE: LazyLock<PerProcess<Option<Handle>>> =
        LazyLock::new(|| PerProcess::new(start()));
    Option::clone(HANDLE.get(|_| start()))
}

fn start() -> Arc<Option<Handle>> {
    let report = |error: &_| tracing::error!(%error, "cannot start the dogpile thread");
    Arc::new(try_start().inspect_err(report).ok())
}

fn try_start() -> std::io::Result<Handle> {
    let (send, receive) = std::sync::mpsc::channel();
    // Built on its own thread: dropping a runtime after a failed spawn would panic in async code.
    std::thread::Builder::new().name("dogpile".into()).spawn(move || {
        // A thread that has looked up a host name must not linger until a fork: see `sweeper`.
        match Builder::new_current_thread().enable_all().thread_keep_alive(Duration::ZERO).build() {
            Ok(runtime) => {
                let _ = send.send(Ok(runtime.handle().clone()));
                runtime.block_on(pending::<()>());
            }
            Err(error) => drop(send.send(Err(error))),
        }
    })?;
    receive.recv().map_err(std::io::Error::other)?
}
