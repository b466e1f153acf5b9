//! When the breaker opens and closes, as a pure function.

use crate::config::Thresholds;
use crate::telemetry::BreakerState;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Closed { failures: u32 },
    Open,
    HalfOpen { successes: u32 },
}

#[derive(Clone, Copy)]
pub(super) enum Signal {
    Operation { ok: bool },
    Probe { ok: bool },
    CooledDown,
}

impl Phase {
    pub(super) const HEALTHY: Self = Self::Closed { failures: 0 };

    pub(super) fn next(self, signal: Signal, limits: Thresholds) -> Self {
        match (self, signal) {
            (Self::Closed { failures }, Signal::Operation { ok } | Signal::Probe { ok }) => {
                match if ok { 0 } else { failures + 1 } {
                    failures if failures < limits.failures => Self::Closed { failures },
                    _ => Self::Open,
                }
            }
            (Self::Open, Signal::CooledDown) => Self::HalfOpen { successes: 0 },
            (Self::HalfOpen { .. }, Signal::Probe { ok: false }) => Self::Open,
            (Self::HalfOpen { successes }, Signal::Probe { ok: true }) => match successes + 1 {
                successes if successes < limits.successes => Self::HalfOpen { successes },
                _ => Self::HEALTHY,
            },
            // Operations that were under way when it opened say nothing about now.
            _ => self,
        }
    }

    pub(super) fn state(self) -> BreakerState {
        match self {
            Self::Closed { .. } => BreakerState::Closed,
            Self::Open => BreakerState::Open,
            Self::HalfOpen { .. } => BreakerState::HalfOpen,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::BreakerState::{Closed, HalfOpen, Open};
    use super::*;

    const OK: Signal = Signal::Operation { ok: true };
    const FAIL: Signal = Signal::Operation { ok: false };
    const GOOD_PROBE: Signal = Signal::Probe { ok: true };
    const BAD_PROBE: Signal = Signal::Probe { ok: false };

    fn after(from: Phase, signals: &[Signal]) -> BreakerState {
        let limits = Thresholds { failures: 3, cooldown: Duration::ZERO, successes: 2 };
        signals.iter().fold(from, |phase, signal| phase.next(*signal, limits)).state()
    }

    #[test]
    fn only_consecutive_failures_open_it() {
        assert_eq!(after(Phase::HEALTHY, &[FAIL, FAIL, OK, FAIL, FAIL]), Closed);
        assert_eq!(after(Phase::HEALTHY, &[FAIL, FAIL, FAIL]), Open);
    }

    #[test]
    fn only_consecutive_probes_close_it() {
        assert_eq!(after(Phase::Open, &[OK, OK]), Open);
        assert_eq!(after(Phase::Open, &[Signal::CooledDown, GOOD_PROBE, OK]), HalfOpen);
        assert_eq!(after(Phase::Open, &[Signal::CooledDown, GOOD_PROBE, BAD_PROBE]), Open);
        assert_eq!(after(Phase::Open, &[Signal::CooledDown, GOOD_PROBE, GOOD_PROBE]), Closed);
    }
}
