//! What a flight has seen of other processes' leases. It keeps them from starving it.

use std::time::Duration;

use crate::key::Token;

/// Without a notice, a flight asks again after this long, then twice as long, up to the most.
const FIRST_POLL: Duration = Duration::from_millis(10);
pub(crate) const SLOWEST_POLL: Duration = Duration::from_millis(200);
/// After this many loads elsewhere have stored nothing of use, a flight loads for itself.
const MAX_FRUITLESS: u32 = 2;
/// After this many changes between a read and its claim, the claim stops caring.
const MAX_CHANGES: u32 = 8;

#[derive(Clone, Copy, Default)]
pub(crate) struct Contention {
    polls: u32,
    changes: u32,
    fruitless: u32,
    /// The lock record's fence and failures, when it was last seen.
    record: Option<(Option<Token>, u32)>,
    is_on_primary: bool,
}

impl Contention {
    /// As it stands for this backend. The other one's lock record says nothing of loads that ended here.
    pub(crate) fn on(&mut self, primary: bool) -> Self {
        if std::mem::replace(&mut self.is_on_primary, primary) != primary {
            self.record = None;
        }
        *self
    }

    pub(crate) fn has_waited_enough(self) -> bool {
        self.fruitless >= MAX_FRUITLESS
    }

    pub(crate) fn keeps_changing(self) -> bool {
        self.changes >= MAX_CHANGES
    }

    pub(crate) fn changed(&mut self) {
        self.changes = self.changes.saturating_add(1);
    }

    /// Notes that the lease is held, and says how long to wait before asking again.
    pub(crate) fn held(&mut self, fence: Option<Token>, failures: u32) -> Duration {
        let ended = match self.record.replace((fence, failures)) {
            Some((same, before)) if same == fence => failures.saturating_sub(before),
            Some(_) => 1,
            None => 0,
        };
        self.fruitless = self.fruitless.saturating_add(ended);
        let pause = (FIRST_POLL * (1 << self.polls)).min(SLOWEST_POLL);
        self.polls = (self.polls + 1).min(8);
        if self.has_waited_enough() { Duration::ZERO } else { pause }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_backends_lease_is_no_sign_of_a_load_that_ended() {
        for (backends, has_waited_enough) in [([true; 3], true), ([true, false, false], false)] {
            let mut contention = Contention::default();
            for (fence, is_primary) in (0..).zip(backends) {
                contention.on(is_primary);
                contention.held(Some(Token(fence)), 0);
            }
            assert_eq!(contention.has_waited_enough(), has_waited_enough);
        }
    }
}
