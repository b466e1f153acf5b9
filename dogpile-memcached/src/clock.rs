//! The time that a fleet on memcached goes by.
//!
//! A server tells its own only in whole seconds, and up to two late. So the host's wall clock is
//! taken as long as it agrees with that, and the server's where it does not.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

const SECOND: i64 = 1_000_000;
/// For this long after a server has been read, those after it in the list are not gone by.
const AUTHORITY: Duration = Duration::from_secs(180);

pub(crate) struct Clock {
    started: Instant,
    /// The time at `started`, in microseconds.
    offset: AtomicI64,
    /// The server that was last gone by, and when.
    last: Mutex<Option<(usize, Instant)>>,
}

fn wall() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as i64)
}

impl Clock {
    pub(crate) fn new() -> Self {
        Self { started: Instant::now(), offset: wall().into(), last: Mutex::default() }
    }

    fn at(&self, instant: Instant) -> i64 {
        instant.saturating_duration_since(self.started).as_micros() as i64
    }

    pub(crate) fn now(&self) -> Duration {
        let micros = self.at(Instant::now()).saturating_add(self.offset.load(Relaxed));
        Duration::from_micros(micros.try_into().unwrap_or(0))
    }

    /// The server gave these seconds at some time after `asked`.
    pub(crate) fn adjust(&self, server: usize, seconds: u32, asked: Instant) {
        let mut last = self.last.lock();
        if last.is_some_and(|(other, at)| other < server && at.elapsed() < AUTHORITY) {
            return;
        }
        *last = Some((server, Instant::now()));
        let (told, now) = (i64::from(seconds) * SECOND, self.at(Instant::now()));
        let possible = told - SECOND - now..=told + 3 * SECOND - self.at(asked);
        self.offset.store(choose(wall() - now, self.offset.load(Relaxed), possible), Relaxed);
    }
}

fn choose(wall: i64, so_far: i64, possible: RangeInclusive<i64>) -> i64 {
    let middle = possible.start().midpoint(*possible.end());
    [wall, so_far].into_iter().find(|it| possible.contains(it)).unwrap_or(middle)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wall_clock_counts_unless_the_first_server_disagrees() {
        let (clock, seconds) = (Clock::new(), (wall() / SECOND) as u32);
        let lead = || (clock.now().as_micros() as i64 - wall()) as f64 / SECOND as f64;
        clock.adjust(1, seconds - 1, Instant::now());
        assert!(lead().abs() < 0.2, "{}", lead());
        clock.adjust(0, seconds + 3600, Instant::now());
        clock.adjust(1, seconds, Instant::now());
        assert!((lead() - 3600.0).abs() < 2.0, "{}", lead());
    }
}
