//! The end of a copy that is not used.

use std::time::Duration;

use crate::clock::{AtomicTick, Tick};

pub(crate) struct Idle {
    span: Duration,
    until: AtomicTick,
}

impl Idle {
    /// For a copy that is used now.
    pub(crate) fn new(span: Duration, now: Tick) -> Box<Self> {
        Box::new(Self { span, until: AtomicTick::new(now + span) })
    }

    pub(super) fn until(&self) -> Tick {
        self.until.get()
    }

    pub(super) fn note_use(&self, now: Tick) {
        self.until.raise(now + self.span);
    }
}
