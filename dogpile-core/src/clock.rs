//! Monotonic time. Nothing in the core reads the wall clock.

use std::ops::{Add, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Notify;

use crate::options::MAX_DURATION;
use crate::runtime;

/// A time in nanoseconds: on this process's clock, or in a cell on its store's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tick(u64);

impl Tick {
    pub(crate) const PAST: Self = Self(0);
    pub(crate) const NEVER: Self = Self(u64::MAX);

    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Tick {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }
}

impl Sub<Duration> for Tick {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(duration)))
    }
}

#[derive(Debug, Default)]
pub(crate) struct AtomicTick(AtomicU64);

impl AtomicTick {
    pub(crate) fn new(tick: Tick) -> Self {
        Self(AtomicU64::new(tick.0))
    }

    #[inline]
    pub(crate) fn get(&self) -> Tick {
        Tick(self.0.load(Relaxed))
    }

    pub(crate) fn raise(&self, tick: Tick) {
        self.0.fetch_max(tick.0, Relaxed);
    }
}

/// A clock that moves only when told to, for testing expiry without sleeping.
///
/// Pass it to [`Config::clock`](crate::Config::clock). Redis keeps its own time and ignores it.
#[derive(Clone, Debug, Default)]
pub struct ManualClock(Arc<Manual>);

#[derive(Debug, Default)]
struct Manual {
    elapsed: AtomicU64,
    advanced: Notify,
}

impl ManualClock {
    /// A clock that stands still.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves this clock and its clones forward.
    pub fn advance(&self, by: Duration) {
        let by = nanos(by.min(MAX_DURATION * 10));
        let _ = self.0.elapsed.fetch_update(Relaxed, Relaxed, |now| Some(now.saturating_add(by)));
        self.0.advanced.notify_waiters();
    }

    fn now(&self) -> Tick {
        Tick(self.0.elapsed.load(Relaxed)) + ORIGIN
    }
}

/// Clocks start here, so that the birth of an old entry is still after `Tick::PAST`.
const ORIGIN: Duration = Duration::from_secs(2 * MAX_DURATION.as_secs());

#[derive(Clone, Debug)]
pub(crate) enum Clock {
    System { coarse_offset: u64 },
    Simulated,
    Manual(ManualClock),
}

impl Default for Clock {
    fn default() -> Self {
        if runtime::is_simulated() {
            return Self::Simulated;
        }
        Self::System { coarse_offset: nanos(ORIGIN) + system::coarse_lag() }
    }
}

impl Clock {
    #[inline(never)]
    pub(crate) fn now(&self) -> Tick {
        match self {
            Self::System { .. } => Tick(system::precise()) + ORIGIN,
            Self::Simulated => Tick::PAST + ORIGIN + runtime::simulated_time(),
            Self::Manual(clock) => clock.now(),
        }
    }

    /// Cheaper than `now`, and a few milliseconds ahead of it: a deadline that has not passed by
    /// this reading has not passed.
    #[inline]
    pub(crate) fn at_latest(&self) -> Tick {
        match self {
            Self::System { coarse_offset } => Tick(system::coarse() + coarse_offset),
            Self::Simulated | Self::Manual(_) => self.now(),
        }
    }

    pub(crate) async fn sleep_until(&self, deadline: Tick) {
        match self {
            Self::System { .. } | Self::Simulated => {
                runtime::sleep(deadline.since(self.now())).await
            }
            Self::Manual(clock) => loop {
                let advanced = clock.0.advanced.notified();
                if clock.now() >= deadline {
                    return;
                }
                advanced.await;
            },
        }
    }
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::time::{ClockId, Timespec, clock_getres, clock_gettime};

    #[inline]
    fn nanos(time: Timespec) -> u64 {
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
    }

    pub(super) fn precise() -> u64 {
        nanos(clock_gettime(ClockId::Monotonic))
    }

    #[inline]
    pub(super) fn coarse() -> u64 {
        nanos(clock_gettime(ClockId::MonotonicCoarse))
    }

    /// The kernel moves the coarse clock once per scheduler tick, and a tick may come late.
    pub(super) fn coarse_lag() -> u64 {
        5 * nanos(clock_getres(ClockId::MonotonicCoarse))
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::sync::LazyLock;
    use std::time::Instant;

    pub(super) use precise as coarse;

    pub(super) fn precise() -> u64 {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        super::nanos(START.elapsed())
    }

    pub(super) fn coarse_lag() -> u64 {
        0
    }
}
