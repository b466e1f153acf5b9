//! A key's lock record, and what claims, renewals and releases make of it. Pure functions of a time.

use super::{Acquired, Claim, Holder, Release, Token};
use crate::clock::Tick;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LeaseRecord {
    pub(crate) token: Token,
    pub(crate) began: Tick,
    pub(crate) until: Tick,
}

/// The default stands for no record, as does any that has expired.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct LockRecord {
    pub(crate) fence: Option<Token>,
    pub(crate) lease: Option<LeaseRecord>,
    pub(crate) paused_until: Tick,
    pub(crate) failures: u32,
    /// Someone besides the holder cares about this record.
    pub(crate) contended: bool,
    pub(crate) abandoned: Vec<Token>,
    pub(crate) expires: Tick,
}

impl LockRecord {
    pub(crate) fn is_live(&self, now: Tick) -> bool {
        self.expires > now
    }

    pub(crate) fn is_leased(&self, now: Tick) -> bool {
        self.is_live(now) && self.lease.is_some_and(|lease| lease.until > now)
    }

    fn open(&mut self, holder: &Holder, now: Tick) {
        if !self.is_live(now) {
            *self = Self { expires: now + holder.keep(), ..Self::default() };
        }
    }

    pub(crate) fn acquire(&mut self, claim: &Claim, now: Tick) -> Acquired {
        let Holder { token, lock, .. } = claim.holder;
        self.open(&claim.holder, now);
        if self.abandoned.contains(&token) {
            return Acquired::Changed;
        }
        if let (Some(fence), Some(lease)) = (self.fence, self.lease)
            && lease.token == token
        {
            return Acquired::Won { fence };
        }
        self.contended |= self.lease.is_some();
        let leased = self.lease.map(|lease| lease.until.min(lease.began + claim.wait));
        // A claim that waits for nothing wins also where the holder's clock is a little ahead.
        let leased = leased.filter(|_| !claim.wait.is_zero());
        let paused = claim.has_stale.then_some(self.paused_until);
        if let Some(free_at) = leased.max(paused).filter(|free_at| *free_at > now) {
            let Self { fence, failures, .. } = *self;
            return Acquired::Held { retry_in: free_at.since(now), fence, failures };
        }
        let fence = self.fence.filter(|_| !claim.new_fence).unwrap_or(token);
        self.fence = Some(fence);
        self.lease = Some(LeaseRecord { token, began: now, until: now + lock });
        self.expires = self.expires.max(now + claim.holder.keep());
        Acquired::Won { fence }
    }

    pub(crate) fn renew(&mut self, holder: &Holder, now: Tick) {
        if self.is_live(now) {
            self.expires = self.expires.max(now + holder.keep());
            if let Some(lease) = self.lease.as_mut().filter(|lease| lease.token == holder.token) {
                lease.until = now + holder.lock;
            }
        }
    }

    /// Whether a notice is due.
    pub(crate) fn release(&mut self, holder: &Holder, why: Release, now: Tick) -> bool {
        if !self.is_live(now) || self.lease.is_none_or(|lease| lease.token != holder.token) {
            if why == Release::Abandoned {
                self.open(holder, now);
                self.abandoned.push(holder.token);
            } else if self.is_live(now) {
                // Or loads that keep displacing one another would hold waiters off for ever.
                self.failures = self.failures.saturating_add(1);
            }
            return false;
        }
        self.lease = None;
        if let Release::Failed { pause } = why {
            self.failures = self.failures.saturating_add(1);
            self.paused_until = now + pause;
            self.expires = self.expires.max(self.paused_until);
        }
        let contended = self.contended;
        if !contended && self.paused_until <= now {
            *self = Self::default();
        }
        contended
    }

    /// `None` if the record lacks this fence. Otherwise, whether any claim was refused meanwhile.
    pub(crate) fn check_fence(&self, fence: Token, now: Tick) -> Option<bool> {
        (self.is_live(now) && self.fence == Some(fence)).then_some(self.contended)
    }
}
