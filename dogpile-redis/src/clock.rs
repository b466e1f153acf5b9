//! A server's time, tracked on our monotonic clock.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// A server's clock, as microseconds to add to our monotonic one.
#[derive(Default)]
pub(crate) struct ServerClock(AtomicI64);

pub(crate) fn local_micros() -> i64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_micros() as i64
}

impl ServerClock {
    pub(crate) fn now(&self) -> Duration {
        Duration::from_micros(
            local_micros().saturating_add(self.0.load(Relaxed)).try_into().unwrap_or(0),
        )
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    /// The server read its time somewhere between `sent` and `received`. Moving only as far as
    /// that requires keeps one slow reply from spoiling a good estimate.
    pub(crate) fn adjust(&self, Reading { server, sent, received }: Reading) {
        let (least, most) = (server.saturating_sub(received), server.saturating_sub(sent));
        self.0.store(self.0.load(Relaxed).clamp(least, most), Relaxed);
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) server: i64,
    pub(crate) sent: i64,
    pub(crate) received: i64,
}
