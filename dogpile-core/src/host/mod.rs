//! A root region as one host among others: what it calls itself, and what it hears from them.

mod wakeup;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(crate) use wakeup::Wakeup;
use wakeup::Wakeups;

use crate::backend::{Change, Subscriber};
use crate::changes::Changes;
use crate::key::{Key, Names, Token};
use crate::telemetry::Meter;

/// The origin of the notice that a shared fallback was emptied, which outdates no value.
pub(crate) const EMPTYING: Token = Token(0);

/// Owns no value and no backend, since a backend may drop it with a lock held.
pub(crate) struct Host {
    /// Goes into its notices.
    pub(crate) origin: Token,
    pub(crate) root_stamp: Key,
    pub(crate) names: Names,
    pub(crate) meter: Arc<Meter>,
    pub(crate) changes: Changes,
    pub(crate) wakeups: Wakeups,
    /// The fallback has missed a change, and must be emptied before it serves again.
    pub(crate) fallback_outdated: AtomicBool,
    pub(crate) closed: AtomicBool,
}

impl Host {
    pub(crate) fn new(names: Names, meter: Arc<Meter>, changes: Changes) -> Arc<Self> {
        let (origin, root_stamp) = (Token::random(), names.region_stamp(""));
        // A shared fallback may hold entries from before this process began.
        let (wakeups, fallback_outdated, closed) = (Wakeups::default(), true.into(), false.into());
        Arc::new(Self {
            origin,
            root_stamp,
            names,
            meter,
            changes,
            wakeups,
            fallback_outdated,
            closed,
        })
    }

    /// What a change does to the values that were made from its key.
    pub(crate) fn change_to_dependents(&self, change: &Change) -> Option<Change> {
        self.names.dependents_stamp(change.key()).map(match change {
            Change::Expire(_) => Change::Expire,
            Change::Store(..) | Change::Remove(_) => Change::Remove,
        })
    }

    /// Records a change that this region has made.
    pub(crate) fn record(&self, change: &Change) {
        match change {
            Change::Expire(key) => self.changes.record_expiry(key.as_str()),
            Change::Store(key, _) | Change::Remove(key) => self.changes.record(key.as_str()),
        }
    }

    pub(crate) fn outdate_fallback(&self) {
        self.fallback_outdated.store(true, SeqCst);
    }
}

/// One backend's notices.
pub(crate) struct Notices {
    pub(crate) host: Arc<Host>,
    pub(crate) are_from_primary: bool,
}

impl Subscriber for Notices {
    fn changed(&self, key: &str, origin: Token) {
        let host = &self.host;
        // A region records its own changes itself, before it reports them done.
        if host.names.owns(key) && origin != host.origin && origin != EMPTYING {
            // A primary that is full sends notices while the fallback serves.
            if self.are_from_primary {
                host.outdate_fallback();
            }
            host.changes.record(key);
        }
        host.wakeups.wake(key);
    }

    fn missed(&self) {
        self.host.changes.recheck_all();
        self.host.wakeups.wake_all();
    }

    fn is_closed(&self) -> bool {
        self.host.closed.load(SeqCst)
    }
}
