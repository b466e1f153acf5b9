//! Who may take a value that another caller read or loaded.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::local::{Local, Slots, Trust};

/// A place in the order of this process's arrivals and backend operations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

impl Ticket {
    /// Before every arrival.
    pub(super) const NONE: Self = Self(0);
}

#[derive(Default)]
pub(crate) struct Tickets(AtomicU64);

impl Tickets {
    pub(super) fn arrive(&self) -> Ticket {
        Ticket(self.0.load(SeqCst) + 1)
    }

    /// No less than the ticket of everyone who has arrived, and less than any later one's.
    pub(super) fn cut(&self) -> Ticket {
        Ticket(self.0.fetch_add(1, SeqCst) + 1)
    }
}

/// Says that a value was current at some moment after `since` was cut and `trust` was taken.
#[derive(Clone)]
pub(crate) struct Proof {
    pub(super) since: Ticket,
    pub(super) slots: Slots,
    pub(super) trust: Trust,
}

impl Proof {
    /// A caller who was there before that moment cannot have seen a later invalidation return.
    /// Any other is held to the same rule as a local hit.
    pub(super) fn covers(&self, arrived: Ticket, local: &Local) -> bool {
        arrived <= self.since || local.trusts(&self.slots, self.trust, local.clock.now())
    }
}
