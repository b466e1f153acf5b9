//! The seam between regions and storage. Needed only to write a backend of your own.
//!
//! A backend holds three things: entries, as opaque bytes; stamps; and one lock record per key
//! that is being loaded. The lock record holds the **lease**, which says who is loading now and
//! expires, and the **fence**, which says that nothing has changed the key since the load began.
//!
//! For storage that can compare and swap, implement the much smaller [`Store`] instead.
//!
//! With the `conformance` feature, `conformance::run` checks an implementation.

#[cfg(feature = "conformance")]
pub mod conformance;
mod forward;
mod listener;
mod lock;
pub(crate) mod store;
mod types;

use std::time::Duration;

pub use async_trait::async_trait;
pub use bytes::Bytes;
use futures_util::future::join;
pub use listener::Listener;
pub(crate) use listener::{Listeners, Subscriber};
pub(crate) use lock::LockRecord;
pub use store::{Store, StoreBackend};

pub use types::{Acquired, Change, Claim, Commit, Cursor, Holder, Release, Source, Stored};

pub use crate::entry::{Incremented, Record, Revision, expired, incremented};
use crate::error::Error;
pub use crate::key::{Key, Token};

/// Storage for entries, stamps and lock records.
///
/// Every operation must be atomic for its key, and must end in bounded time. Many are called at
/// once by batches, so a networked backend should pipeline or gather them.
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// The backend's time, from any fixed origin, the same for every process that shares it.
    /// It need only be right after an operation has succeeded.
    fn now(&self) -> Duration;

    /// The entry under `key`, and the stamps that `groups` have now.
    async fn read(&self, key: &Key, groups: &[Key], source: Source) -> Result<Stored, Error>;

    /// Each group's stamp, made at random if it has none, and kept for at least `keep` from now.
    async fn stamps(&self, groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error>;

    /// Takes the lease if the claim's conditions hold. Repeating a claim that won wins again.
    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error>;

    /// Keeps the lock record for [`Holder::keep`], and the lease for [`Holder::lock`] if it is
    /// still this holder's. Never creates a record.
    async fn renew(&self, holder: &Holder) -> Result<(), Error>;

    /// If the lock record has the commit's fence: stores or removes the entry, destroys the
    /// record, sends a notice unless it [may be quiet](Commit::may_be_quiet), and returns true.
    /// Repeating a commit that stored returns true too.
    async fn commit(&self, commit: &Commit) -> Result<bool, Error>;

    /// [`acquire`](Self::acquire) and [`stamps`](Self::stamps), in any order. For a backend that
    /// can do both in one request.
    #[doc(hidden)]
    async fn acquire_with_stamps(
        &self,
        claim: &Claim,
        groups: &[Key],
        keep: Duration,
    ) -> Result<(Acquired, Vec<Token>), Error> {
        with_stamps(self.acquire(claim), self.stamps(groups, keep)).await
    }

    /// The same for [`commit`](Self::commit).
    #[doc(hidden)]
    async fn commit_with_stamps(
        &self,
        commit: &Commit,
        groups: &[Key],
        keep: Duration,
    ) -> Result<(bool, Vec<Token>), Error> {
        with_stamps(self.commit(commit), self.stamps(groups, keep)).await
    }

    /// Frees the lease if it is this holder's, keeps the fence for other loaders, and sends a
    /// notice if anyone was refused meanwhile.
    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error>;

    /// Whether someone holds the key's lease now, for [`Region::inspect`](crate::Region::inspect). It
    /// changes nothing. The default is `None`: the backend cannot tell.
    async fn is_leased(&self, key: &Key) -> Result<Option<bool>, Error> {
        let _ = key;
        Ok(None)
    }

    /// Makes the changes, together if it can. Each destroys its key's lock record and sends a
    /// notice.
    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error>;

    /// Whether [`apply`](Self::apply) always makes all its changes in one step. If not, a write
    /// takes two calls, since what depends on a key must change after the key does.
    #[doc(hidden)]
    fn is_apply_atomic(&self) -> bool {
        false
    }

    /// Which shard the key is on, for a backend whose shards can fail one by one. Each then has a
    /// breaker of its own, and is asked for its stamps by itself.
    ///
    /// Keys with one [`slot`](Key::slot) must be on one shard, and a shard should keep its number
    /// when a replica takes over. `None` stands for the whole backend, also while the answer is not
    /// known. It must be quick.
    fn shard(&self, key: &Key) -> Option<u64> {
        let _ = key;
        None
    }

    /// The most bytes that an entry under this key can have, as far as is known. A cached value that
    /// would need more is kept in each process. It must be quick.
    fn largest_entry(&self, key: &Key) -> usize {
        let _ = key;
        usize::MAX
    }

    /// Removes the entry if it has this revision, and sends a notice.
    ///
    /// It should leave the lock record, so that a load under way can still commit. The default
    /// cannot, which costs a load when two refreshes overlap.
    async fn discard(&self, key: &Key, revision: Revision, origin: Token) -> Result<(), Error> {
        match self.read(key, &[], Source::Primary).await?.entry {
            Some(entry) if Revision::of(&entry) == revision => {
                self.apply(&[Change::Remove(key.clone())], origin).await
            }
            _ => Ok(()),
        }
    }

    /// Adds to a counter as [`incremented`] does. A change keeps the expiry, destroys the lock
    /// record and sends a notice.
    async fn increment(&self, key: &Key, by: i64, origin: Token) -> Result<Incremented, Error>;

    /// Some of the keys that start with `prefix`, and where to go on, unless that was all.
    /// A key may come twice.
    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error>;

    /// Passes the notices for keys with this [`Key::prefix`] to `listener`. Notices only save
    /// time: a backend may lose any, or send none.
    fn subscribe(&self, prefix: &str, listener: Listener) {
        let _ = (prefix, listener);
    }

    /// Called when a region closes. Frees connections unless another region still listens.
    async fn close(&self) {}
}

/// Runs both at the same time, and to their ends.
#[doc(hidden)]
pub async fn with_stamps<T>(
    operation: impl Future<Output = Result<T, Error>>,
    stamps: impl Future<Output = Result<Vec<Token>, Error>>,
) -> Result<(T, Vec<Token>), Error> {
    let (stamps, answer) = join(stamps, operation).await;
    Ok((answer?, stamps?))
}
