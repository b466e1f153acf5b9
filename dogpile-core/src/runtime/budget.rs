//! A timeout that does not count the time for which the connection's runtime was blocked.
//!
//! After a block, a plain timer fires before the reply that is lying in the socket has been read,
//! and a healthy server is taken for a dead one.

use std::pin::pin;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use super::sleep_on;

/// The time is spent in this many slices. However late one ends, it costs only its length.
const SLICES: u32 = 4;

/// How much longer an operation may wait.
#[derive(Clone, Copy)]
pub struct Budget {
    /// All of it.
    pub left: Duration,
    slice: Duration,
}

impl Budget {
    /// With all its time left.
    pub fn new(time: Duration) -> Self {
        Self { left: time, slice: (time / SLICES).max(Duration::from_millis(1)) }
    }

    /// Charges for a wait that began at `since`, and was meant to take `at_most`.
    pub fn charge(&mut self, since: Instant, at_most: Duration) {
        self.left = self.left.saturating_sub(since.elapsed().min(at_most));
    }

    /// `None` if the time ran out. The timers are those of `runtime`, wherever this is polled.
    pub async fn wait<F: Future>(&mut self, runtime: &Handle, work: F) -> Option<F::Output> {
        let mut work = pin!(work);
        loop {
            let (slice, began) = (self.slice.min(self.left), Instant::now());
            let result = tokio::select! {
                biased;
                result = &mut work => Some(result),
                () = async { sleep_on(runtime, slice).await } => None,
            };
            // By the real clock, since a timer also fires at once where Tokio's time is paused.
            self.charge(began, slice);
            if result.is_some() || self.left.is_zero() {
                return result;
            }
        }
    }
}
