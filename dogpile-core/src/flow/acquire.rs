//! Asking the backend for the lease, and waiting when another process has it.

use std::time::Duration;

use futures_util::future::join;
use tokio::sync::OwnedSemaphorePermit;

use super::bells::Bell;
use super::call::Call;
use super::flight::Seat;
use super::lease::Lease;
use super::look::Sight;
use crate::backend::{Acquired, Claim, Holder, Revision, Token};
use crate::error::{Error, ErrorKind};
use crate::expiry::Age;
use crate::function::Cacheable;
use crate::options::MAX_DURATION;
use crate::runtime;

/// Without a notice, a waiter asks again after this long, then twice as long, up to the most.
const FIRST_POLL: Duration = Duration::from_millis(10);
const SLOWEST_POLL: Duration = Duration::from_millis(200);
/// After this many loads elsewhere have stored nothing of use, a waiter loads for itself.
const MAX_FRUITLESS: u32 = 2;
/// After this many changes between a look and its claim, the claim stops caring.
const MAX_CHANGES: u32 = 8;

pub(super) struct Won {
    /// `None` if no backend could be reached.
    pub(super) lease: Option<Lease>,
    pub(super) background: Option<OwnedSemaphorePermit>,
}

pub(super) struct Notice {
    bell: Bell,
    at_most: Duration,
}

pub(super) enum Attempt {
    Won(Won),
    Lost(Notice),
    /// The look is out of date.
    Again,
}

/// On what conditions a lease is wanted.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) seen: Option<Revision>,
    pub(super) has_stale: bool,
    pub(super) wait: Duration,
    pub(super) new_fence: bool,
}

pub(super) enum Answer {
    Won(Lease),
    Held {
        retry_in: Duration,
        fence: Option<Token>,
        failures: u32,
    },
    Changed,
    /// The call has moved on to the next tier.
    Failed(Error),
    Nowhere,
}

/// What a leader has seen of other processes. It keeps them from starving it.
#[derive(Default)]
pub(super) struct Rivals {
    polls: u32,
    changes: u32,
    fruitless: u32,
    /// The lock record's fence and failures, when it was last seen.
    record: Option<(Option<Token>, u32)>,
}

impl Rivals {
    /// How long to wait before asking again.
    fn held(&mut self, fence: Option<Token>, failures: u32) -> Duration {
        let ended = match self.record.replace((fence, failures)) {
            Some((same, before)) if same == fence => failures.saturating_sub(before),
            Some(_) => 1,
            None => 0,
        };
        self.fruitless = self.fruitless.saturating_add(ended);
        self.polls += 1;
        match self.fruitless {
            0..MAX_FRUITLESS => (FIRST_POLL * (1 << (self.polls - 1).min(8))).min(SLOWEST_POLL),
            _ => Duration::ZERO,
        }
    }
}

impl<T: Cacheable> Call<T> {
    pub(super) async fn acquire(
        &mut self,
        sight: &Sight<T>,
        seat: &Seat<T>,
        rivals: &mut Rivals,
    ) -> Attempt {
        seat.show_progress(self.engine.local.clock.now());
        let has_stale = sight.found.is_some();
        let bell = self.engine.bells.hang(self.key());
        let background =
            self.background.then(|| self.engine.background.clone().try_acquire_owned().ok());
        if has_stale && matches!(background, Some(None)) {
            return Attempt::Lost(Notice { bell, at_most: Duration::ZERO });
        }
        // In an outage, the flight that landed since the look may have left only a local copy.
        if self.outage_copy().is_some_and(|copy| copy.age == Age::Fresh) {
            return Attempt::Again;
        }
        let impatient = !has_stale && (seat.is_ramping() || rivals.fruitless >= MAX_FRUITLESS);
        let terms = Terms {
            seen: (rivals.changes < MAX_CHANGES).then_some(sight.revision),
            has_stale,
            wait: if impatient { Duration::ZERO } else { self.policy.wait() },
            new_fence: false,
        };
        let tier = self.tier;
        let answer = self.claim(terms).await;
        self.insist = true;
        let lease = match answer {
            Answer::Won(lease) => Some(lease),
            Answer::Nowhere if tier == self.tier => None,
            Answer::Held { retry_in, fence, failures } => {
                if has_stale {
                    self.rest(retry_in.min(SLOWEST_POLL));
                }
                return Attempt::Lost(Notice {
                    bell,
                    at_most: rivals.held(fence, failures).min(retry_in),
                });
            }
            Answer::Changed | Answer::Failed(_) | Answer::Nowhere => {
                rivals.changes += 1;
                return Attempt::Again;
            }
        };
        if let (Some(lease), Some(entry)) = (&lease, &sight.orphan)
            && entry.bears(lease.stamps().iter().copied().map(Some))
            && terms.seen.is_some()
        {
            // Cluster reads an entry and its stamps apart, and a whole load fitted in between.
            rivals.changes += 1;
            return Attempt::Again;
        }
        seat.show_progress(self.engine.local.clock.now());
        Attempt::Won(Won { lease, background: background.flatten() })
    }

    pub(super) async fn claim(&mut self, terms: Terms) -> Answer {
        let router = &self.engine.router;
        let Some(guarded) = router.route(&mut self.tier).await else { return Answer::Nowhere };
        let (key, meter) = (self.address.key(), &self.table.meter);
        guarded.releases.settled(key).await;
        let (token, origin) = (Token::random(), router.identity.origin);
        let lock =
            if self.engine.config.is_simulated() { MAX_DURATION } else { self.policy.lock() };
        let holder = Holder { key: key.clone(), token, origin, lock };
        let Terms { seen, has_stale, wait, new_fence } = terms;
        let claim = Claim { holder, seen, has_stale, wait, new_fence };
        // Made first, so that a call dropped before the reply still gives the lease back.
        let lease = Lease::new(guarded, &claim.holder, self.address.groups(), meter);
        let both = async {
            let stamps = guarded.backend.stamps(self.address.groups(), claim.holder.keep());
            let (acquired, stamps) = join(guarded.backend.acquire(&claim), stamps).await;
            Ok((acquired?, stamps?))
        };
        let answer = match guarded.run(meter, both).await {
            Ok((Acquired::Won { fence }, stamps)) => {
                return Answer::Won(lease.granted(fence, stamps));
            }
            Ok((Acquired::Held { retry_in, fence, failures }, _)) => {
                Answer::Held { retry_in, fence, failures }
            }
            Ok((Acquired::Changed, _)) => Answer::Changed,
            Ok((Acquired::Repaired, _)) => {
                self.fault(&Error::new(
                    ErrorKind::Codec,
                    "the key held data of another type, now removed",
                ));
                Answer::Changed
            }
            Err(error) => {
                self.tier = self.tier.next();
                return Answer::Failed(error);
            }
        };
        lease.end(None);
        answer
    }

    pub(super) async fn wait_for(&mut self, Notice { bell, at_most }: Notice) {
        self.begin_waiting();
        if !at_most.is_zero() {
            tokio::select! {
                biased;
                () = bell.rung() => {}
                () = runtime::sleep(at_most) => {}
            }
        }
    }
}
