use std::sync::Arc;

use dogpile::Error;
use dogpile::backend::*;
use tokio::sync::watch;

use super::{Fleet, Origin};

/// A backend that sends no notices, and whose answers to writes, commits and reads of prices can be
/// counted and held back.
#[derive(Clone)]
pub(crate) struct Silent {
    inner: Arc<dyn Backend>,
    pub(crate) reads: Origin,
    pub(crate) writes: Origin,
    pub(crate) commits: Origin,
    /// These are held back on their way there.
    pub(crate) stamps: Origin,
    pub(crate) is_down: watch::Sender<bool>,
}

impl Silent {
    pub(crate) fn on(fleet: &Fleet) -> Self {
        let (reads, writes, commits, stamps, is_down) = Default::default();
        Self { inner: fleet.backend_apart(), reads, writes, commits, stamps, is_down }
    }
}

#[async_trait]
impl Backend for Silent {
    fn now(&self) -> std::time::Duration {
        self.inner.now()
    }

    async fn read(&self, key: &Key, groups: &[Key], source: Source) -> Result<Stored, Error> {
        let stored = self.inner.read(key, groups, source).await;
        if key.as_str().contains("price(") {
            self.reads.load().await;
            if *self.is_down.borrow() {
                return Err(Error::new(dogpile::ErrorKind::Timeout, "down"));
            }
        }
        stored
    }

    async fn stamps(&self, groups: &[Key], keep: std::time::Duration) -> Result<Vec<Token>, Error> {
        self.stamps.load().await;
        self.inner.stamps(groups, keep).await
    }

    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error> {
        self.inner.acquire(claim).await
    }

    async fn renew(&self, holder: &Holder) -> Result<(), Error> {
        self.inner.renew(holder).await
    }

    async fn commit(&self, commit: &Commit) -> Result<bool, Error> {
        let committed = self.inner.commit(commit).await;
        self.commits.load().await;
        committed
    }

    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error> {
        self.inner.release(holder, why).await
    }

    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error> {
        let applied = self.inner.apply(changes, origin).await;
        self.writes.load().await;
        applied
    }

    async fn increment(&self, key: &Key, by: i64, origin: Token) -> Result<Incremented, Error> {
        self.inner.increment(key, by, origin).await
    }

    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        self.inner.scan(prefix, from).await
    }
}
