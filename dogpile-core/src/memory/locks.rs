//! Lock records in memory. They are never evicted, since there is at most one per running load.

use foldhash::HashMap;

use crate::backend::{Acquired, Claim, Holder, Key, Release, Token};
use crate::clock::Tick;

#[derive(Clone, Copy)]
struct Lease {
    token: Token,
    began: Tick,
    until: Tick,
}

#[derive(Default)]
struct LockRecord {
    fence: Option<Token>,
    lease: Option<Lease>,
    paused_until: Tick,
    failures: u32,
    /// Someone besides the holder cares about this record.
    contended: bool,
    abandoned: Vec<Token>,
    expires: Tick,
}

#[derive(Default)]
pub(super) struct Locks {
    records: HashMap<Key, LockRecord>,
    sweep_at_len: usize,
}

impl Locks {
    fn live(&mut self, key: &Key, now: Tick) -> Option<&mut LockRecord> {
        self.records.get_mut(key).filter(|record| record.expires > now)
    }

    fn open(&mut self, holder: &Holder, now: Tick) -> &mut LockRecord {
        if self.records.len() >= self.sweep_at_len {
            self.sweep(now);
        }
        let record = self.records.entry(holder.key.clone()).or_default();
        if record.expires <= now {
            *record = LockRecord { expires: now + holder.keep(), ..LockRecord::default() };
        }
        record
    }

    pub(super) fn sweep(&mut self, now: Tick) {
        self.records.retain(|_, record| record.expires > now);
        self.sweep_at_len = 2 * self.records.len() + 64;
    }

    pub(super) fn acquire(&mut self, claim: &Claim, now: Tick) -> Acquired {
        let Holder { token, lock, .. } = claim.holder;
        let record = self.open(&claim.holder, now);
        if record.abandoned.contains(&token) {
            return Acquired::Changed;
        }
        if let (Some(fence), Some(lease)) = (record.fence, record.lease)
            && lease.token == token
        {
            return Acquired::Won { fence };
        }
        record.contended |= record.lease.is_some();
        let leased = record.lease.map(|lease| lease.until.min(lease.began + claim.wait));
        let paused = claim.has_stale.then_some(record.paused_until);
        if let Some(free_at) = leased.max(paused).filter(|free_at| *free_at > now) {
            return Acquired::Held {
                retry_in: free_at.since(now),
                fence: record.fence,
                failures: record.failures,
            };
        }
        let fence = record.fence.filter(|_| !claim.new_fence).unwrap_or(token);
        record.fence = Some(fence);
        record.lease = Some(Lease { token, began: now, until: now + lock });
        record.expires = record.expires.max(now + claim.holder.keep());
        Acquired::Won { fence }
    }

    pub(super) fn renew(&mut self, holder: &Holder, now: Tick) {
        if let Some(record) = self.live(&holder.key, now) {
            record.expires = record.expires.max(now + holder.keep());
            if let Some(lease) = record.lease.as_mut().filter(|lease| lease.token == holder.token) {
                lease.until = now + holder.lock;
            }
        }
    }

    /// Whether a notice is due.
    pub(super) fn release(&mut self, holder: &Holder, why: Release, now: Tick) -> bool {
        let held =
            |record: &LockRecord| record.lease.is_some_and(|lease| lease.token == holder.token);
        let Some(record) = self.live(&holder.key, now).filter(|record| held(record)) else {
            if why == Release::Abandoned {
                self.open(holder, now).abandoned.push(holder.token);
            } else if let Some(record) = self.live(&holder.key, now) {
                // Or loads that keep displacing one another would hold waiters off for ever.
                record.failures = record.failures.saturating_add(1);
            }
            return false;
        };
        record.lease = None;
        if let Release::Failed { pause } = why {
            record.failures = record.failures.saturating_add(1);
            record.paused_until = now + pause;
            record.expires = record.expires.max(record.paused_until);
        }
        let contended = record.contended;
        if !contended && record.paused_until <= now {
            self.destroy(&holder.key);
        }
        contended
    }

    /// Whether anyone has been refused. `None` if the record does not have this fence.
    pub(super) fn is_awaited(&mut self, key: &Key, fence: Token, now: Tick) -> Option<bool> {
        self.live(key, now).filter(|record| record.fence == Some(fence)).map(|it| it.contended)
    }

    pub(super) fn destroy(&mut self, key: &Key) {
        self.records.remove(key);
    }
}
