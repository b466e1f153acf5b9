//! What passes between a region and its backend.

use std::time::Duration;

use bytes::Bytes;

use crate::entry::{Record, Revision};
use crate::key::{Key, Token};

/// Where a read may be answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// Where leases and writes go.
    Primary,
    /// There, or on a replica that has all of this process's writes to these keys.
    Any,
}

/// The answer to a read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stored {
    /// The bytes under the key, whatever they are.
    pub entry: Option<Bytes>,
    /// Each group's stamp, if it has one.
    pub stamps: Vec<Option<Token>>,
}

/// One attempt to hold a key's lease.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Holder {
    /// The entry's key.
    pub key: Key,
    /// Unique to this attempt.
    pub token: Token,
    /// Goes into the notices that this attempt causes.
    pub origin: Token,
    /// How long the lease lasts without renewal.
    pub lock: Duration,
}

impl Holder {
    /// How long the lock record lasts at least without renewal. It outlives the lease, so that a
    /// takeover finds the fence.
    pub fn keep(&self) -> Duration {
        Self::keep_for(self.lock)
    }

    pub(crate) fn keep_for(lock: Duration) -> Duration {
        (2 * lock).max(Duration::from_secs(1))
    }
}

/// A request for a lease. Its conditions are checked in the order of these fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Claim {
    /// Who asks.
    pub holder: Holder,
    /// If set, the key must still have this revision, or the answer is [`Acquired::Changed`].
    pub seen: Option<Revision>,
    /// The claimant has a stale value to serve, so the pause after [`Release::Failed`] holds it off.
    pub has_stale: bool,
    /// A live lease holds the claim off until its load is this old.
    pub wait: Duration,
    /// On winning, replace the fence, so that no earlier load can commit.
    pub new_fence: bool,
}

/// The answer to a [`Claim`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Acquired {
    /// The lease is the claimant's.
    Won {
        /// The record's fence: the one it had, or else the claimant's token.
        fence: Token,
    },
    /// Someone else is loading, or the pause after a failure is on.
    Held {
        /// When the same claim would win if nothing else happened.
        retry_in: Duration,
        /// The record's fence. A new one tells a waiter that a load has come and gone.
        fence: Option<Token>,
        /// How many loads under this lock record have ended in [`Release::Failed`].
        failures: u32,
    },
    /// The key's revision is not the one seen.
    Changed,
    /// The key held something that cannot be read as bytes, and has been cleared.
    Repaired,
}

/// The end of a load that produced a value.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Commit {
    /// Who loaded. The lease may have passed to another since.
    pub holder: Holder,
    /// The fence from [`Acquired::Won`].
    pub fence: Token,
    /// The new entry. `None` removes the old one.
    pub record: Option<Record>,
    /// It outdates nobody's fresh copy, so it needs a notice only if a claim was refused meanwhile.
    pub may_be_quiet: bool,
}

/// Why a lease is given up without a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// The load ended without a value to store.
    Failed {
        /// Claims that have a stale value are held off for this long.
        pause: Duration,
    },
    /// The load was cancelled. Its claim may still be on its way, and must then not win.
    Abandoned,
}

/// An explicit write or invalidation.
#[derive(Clone, Debug)]
pub enum Change {
    /// Stores an entry.
    Store(Key, Record),
    /// Removes an entry or a stamp.
    Remove(Key),
    /// Replaces an entry or a stamp with [`expired`](super::expired) of it, and keeps its expiry.
    Expire(Key),
}

impl Change {
    /// The key that changes.
    pub fn key(&self) -> &Key {
        let (Self::Store(key, _) | Self::Remove(key) | Self::Expire(key)) = self;
        key
    }
}

/// A place in a scan, with whatever meaning the backend gives it. The default is the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    /// Which shard, say.
    pub part: usize,
    /// Where in that shard.
    pub position: u64,
}
