//! Runs a future of dogpile's own on the calling thread, for functions that are not async.

use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use tokio::task::coop::unconstrained;

/// Not the thread's own parking, whose wake-ups may be meant for an executor further out. Nor
/// parking_lot's, which a forked child must not find sleepers in; see `sweeper`.
#[derive(Default)]
struct Signal {
    is_set: Mutex<bool>,
    was_set: Condvar,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        *self.is_set.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.was_set.notify_one();
    }
}

/// It needs no runtime, and may be called inside one.
#[inline]
pub fn block_on<F: Future + Unpin>(mut future: F) -> F::Output {
    match Pin::new(&mut future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => wait_for(&mut future),
    }
}

#[cold]
fn wait_for<O>(future: &mut (dyn Future<Output = O> + Unpin)) -> O {
    // The task that this thread may be in cannot renew its budget while it is blocked.
    let (mut future, signal) = (unconstrained(future), Arc::new(Signal::default()));
    let waker = Waker::from(signal.clone());
    loop {
        if let Poll::Ready(output) = Pin::new(&mut future).poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        let is_set = signal.is_set.lock().unwrap_or_else(PoisonError::into_inner);
        let is_set = signal.was_set.wait_while(is_set, |is_set| !*is_set);
        *is_set.unwrap_or_else(PoisonError::into_inner) = false;
    }
}

/// Whether this thread's locals are being destroyed, the local tier's own among them.
#[inline]
pub(crate) fn is_thread_ending() -> bool {
    struct Sentinel;

    impl Drop for Sentinel {
        fn drop(&mut self) {}
    }

    thread_local!(static SENTINEL: Sentinel = const { Sentinel });
    SENTINEL.try_with(|_| ()).is_err()
}
