//! One thread per process for work that may drop users' values, which may block or panic.
//!
//! Tokio's blocking pool will not do. Its idle threads can wait in parking_lot's global table,
//! which points into their stacks, and a forked child reuses those stacks for new threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{SendError, Sender, channel};
use std::sync::{Arc, LazyLock};

use tokio::sync::oneshot;

use super::PerProcess;

type Chore = Box<dyn FnOnce() + Send>;

/// Runs it here if the thread could not be started.
pub(super) async fn run(work: impl FnOnce() + Send + 'static) {
    static CHORES: LazyLock<PerProcess<Sender<Chore>>> = LazyLock::new(|| PerProcess::new(start()));
    let (running, ended) = oneshot::channel::<()>();
    let chore = Box::new(move || drop((catch_unwind(AssertUnwindSafe(work)), running)));
    if let Err(SendError(chore)) = CHORES.get(|_| start()).send(chore) {
        chore();
    }
    let _ = ended.await;
}

fn start() -> Arc<Sender<Chore>> {
    let (send, chores) = channel::<Chore>();
    let thread = std::thread::Builder::new().name("dogpile-sweeper".into());
    let _ = thread.spawn(move || chores.into_iter().for_each(|chore| chore()));
    Arc::new(send)
}
