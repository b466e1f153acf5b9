//! The seam between regions and storage. Needed only to write a backend of your own.
//!
//! A backend holds three things: entries, as opaque bytes; stamps; and one lock record per key
//! that is being loaded. The lock record holds the **lease**, which says who is loading now and
//! expires, and the **fence**, which says that nothing has changed the key since the load began.
//!
//! With the `conformance` feature, `conformance::run` checks an implementation.

#[cfg(feature = "conformance")]
pub mod conformance;
mod monitored;
mod types;

use std::sync::Arc;
use std::time::Duration;

pub use async_trait::async_trait;
pub use bytes::Bytes;
pub(crate) use monitored::Monitored;
pub(crate) use types::Subscriber;
pub use types::{
    Acquired, Change, Claim, Commit, Cursor, Holder, Listener, Release, Source, Stored,
};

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
    /// record, sends a notice and returns true. Repeating a commit that stored returns true too.
    async fn commit(&self, commit: &Commit) -> Result<bool, Error>;

    /// Frees the lease if it is this holder's, keeps the fence for other loaders, and sends a
    /// notice if anyone was refused meanwhile.
    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error>;

    /// Makes the changes, together if it can. Each destroys its key's lock record and sends a
    /// notice.
    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error>;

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

#[async_trait]
impl<B: Backend + ?Sized> Backend for Arc<B> {
    fn now(&self) -> Duration {
        B::now(self)
    }

    async fn read(&self, key: &Key, groups: &[Key], source: Source) -> Result<Stored, Error> {
        B::read(self, key, groups, source).await
    }

    async fn stamps(&self, groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error> {
        B::stamps(self, groups, keep).await
    }

    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error> {
        B::acquire(self, claim).await
    }

    async fn renew(&self, holder: &Holder) -> Result<(), Error> {
        B::renew(self, holder).await
    }

    async fn commit(&self, commit: &Commit) -> Result<bool, Error> {
        B::commit(self, commit).await
    }

    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error> {
        B::release(self, holder, why).await
    }

    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error> {
        B::apply(self, changes, origin).await
    }

    async fn discard(&self, key: &Key, revision: Revision, origin: Token) -> Result<(), Error> {
        B::discard(self, key, revision, origin).await
    }

    async fn increment(&self, key: &Key, by: i64, origin: Token) -> Result<Incremented, Error> {
        B::increment(self, key, by, origin).await
    }

    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        B::scan(self, prefix, from).await
    }

    fn subscribe(&self, prefix: &str, listener: Listener) {
        B::subscribe(self, prefix, listener);
    }

    async fn close(&self) {
        B::close(self).await;
    }
}
