//! A backend whose requests and replies are late, and which can have a safeguard taken out.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use dogpile::Error;
use dogpile::backend::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sabotage {
    None,
    /// Every commit stores.
    NoFence,
    /// Stamps never change.
    NoStamps,
    /// Every claim wins.
    NoLease,
}

pub(super) struct Unreliable {
    inner: Arc<dyn Backend>,
    rng: Mutex<StdRng>,
    sabotage: Sabotage,
    notices: bool,
}

/// Nothing, a few turns of the scheduler, or a few milliseconds.
pub(super) async fn dawdle(draw: u8) {
    match draw % 16 {
        0..6 => {}
        turns @ 6..13 => {
            for _ in 5..turns {
                tokio::task::yield_now().await;
            }
        }
        millis => tokio::time::sleep(Duration::from_millis(u64::from(millis) - 13)).await,
    }
}

impl Unreliable {
    pub(super) fn new(
        inner: Arc<dyn Backend>,
        seed: u64,
        sabotage: Sabotage,
        notices: bool,
    ) -> Self {
        Self { inner, rng: StdRng::seed_from_u64(seed).into(), sabotage, notices }
    }

    async fn late<T>(&self, operation: impl Future<Output = T>) -> T {
        let [before, after] = self.rng.lock().unwrap().random();
        dawdle(before).await;
        let reply = operation.await;
        dawdle(after).await;
        reply
    }
}

#[async_trait]
impl Backend for Unreliable {
    fn now(&self) -> Duration {
        self.inner.now()
    }

    async fn read(&self, key: &Key, groups: &[Key], source: Source) -> Result<Stored, Error> {
        self.late(self.inner.read(key, groups, source)).await
    }

    async fn stamps(&self, groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error> {
        self.late(self.inner.stamps(groups, keep)).await
    }

    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error> {
        let mut claim = claim.clone();
        if self.sabotage == Sabotage::NoLease {
            claim.wait = Duration::ZERO;
        }
        self.late(self.inner.acquire(&claim)).await
    }

    async fn renew(&self, holder: &Holder) -> Result<(), Error> {
        self.late(self.inner.renew(holder)).await
    }

    async fn commit(&self, commit: &Commit) -> Result<bool, Error> {
        if let (Sabotage::NoFence, Some(record)) = (self.sabotage, &commit.record) {
            let store = Change::Store(commit.holder.key.clone(), record.clone());
            return self.apply(&[store], commit.holder.origin).await.map(|()| true);
        }
        self.late(self.inner.commit(commit)).await
    }

    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error> {
        self.late(self.inner.release(holder, why)).await
    }

    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error> {
        if self.sabotage == Sabotage::NoStamps && changes[0].key().as_str().ends_with(":stamp") {
            return Ok(());
        }
        self.late(self.inner.apply(changes, origin)).await
    }

    async fn increment(&self, key: &Key, by: i64, origin: Token) -> Result<Incremented, Error> {
        self.late(self.inner.increment(key, by, origin)).await
    }

    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        self.late(self.inner.scan(prefix, from)).await
    }

    fn subscribe(&self, prefix: &str, listener: Listener) {
        if self.notices {
            self.inner.subscribe(prefix, listener);
        }
    }
}
