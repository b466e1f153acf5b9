//! Work that the process waits for, briefly, as it exits.
//!
//! A lease is released in a task, since a cancelled call cannot wait and a failed one must not
//! hold its error across an await. A program that then ends would leave its key locked.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use super::PerProcess;

const LONGEST_WAIT: Duration = Duration::from_secs(1);

fn unfinished() -> &'static AtomicUsize {
    static UNFINISHED: LazyLock<PerProcess<AtomicUsize>> = LazyLock::new(|| {
        shutdown_hooks::add_shutdown_hook(wait);
        PerProcess::new(Arc::default())
    });
    UNFINISHED.get(|_| Arc::default())
}

/// Polls, because the exiting thread's thread-locals are gone by now.
extern "C" fn wait() {
    let began = Instant::now();
    while unfinished().load(SeqCst) > 0 && began.elapsed() < LONGEST_WAIT {
        std::thread::sleep(Duration::from_millis(1));
    }
}

struct Counted(&'static AtomicUsize);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

pub(crate) fn before_exit<F: Future>(work: F) -> impl Future<Output = F::Output> {
    let counted = Counted(unfinished());
    counted.0.fetch_add(1, SeqCst);
    async move {
        let _counted = counted;
        work.await
    }
}
