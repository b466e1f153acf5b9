//! What a region does when a backend tells it of a change.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::backend::Subscriber;
use crate::failover::{EMPTYING, Identity, Outdated};
use crate::key::{Names, Token};
use crate::lease::Wakeups;

/// Owns no value and no backend, since a backend may drop it with a lock held.
pub(super) struct Notices {
    pub(super) region: Identity,
    pub(super) names: Names,
    pub(super) wakeups: Arc<Wakeups>,
    /// Only for the primary's notices. One that is full sends them while the fallback serves.
    pub(super) fallback: Option<Outdated>,
    pub(super) closed: Arc<AtomicBool>,
}

impl Subscriber for Notices {
    fn changed(&self, key: &str, origin: Token) {
        if !self.names.owns(key) {
            return;
        }
        // A region records its own changes itself, before it reports them done.
        if origin != self.region.origin && origin != EMPTYING {
            self.fallback.iter().for_each(Outdated::set);
            self.region.changes.record(key);
        }
        self.wakeups.wake(key);
    }

    fn missed(&self) {
        self.region.changes.recheck_all();
        self.wakeups.wake_all();
    }

    fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}
