//! A progress bar, if standard error is a terminal.

use std::io::{IsTerminal, Write, stderr};
use std::time::{Duration, Instant};

const WIDTH: usize = 30;
const INTERVAL: Duration = Duration::from_millis(100);

/// Rubbed out when it is dropped.
pub(crate) struct Bar {
    is_shown: bool,
    drawn: Option<Instant>,
}

impl Bar {
    pub(crate) fn new() -> Self {
        Self { is_shown: stderr().is_terminal(), drawn: None }
    }

    /// `share` is from 0 to 1.
    pub(crate) fn draw(&mut self, share: f64, entries: u64) {
        if self.is_shown && self.drawn.is_none_or(|at| at.elapsed() >= INTERVAL) {
            let share = share.clamp(0.0, 1.0);
            let (done, percent) = ("#".repeat((share * WIDTH as f64) as usize), 100.0 * share);
            let _ = write!(stderr(), "\r[{done:<WIDTH$}] {percent:>3.0}%  {entries} entries");
            self.drawn = Some(Instant::now());
        }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        if self.drawn.is_some() {
            let _ = write!(stderr(), "\r{:1$}\r", "", 2 * WIDTH);
        }
    }
}
