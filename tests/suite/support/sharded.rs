use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use dogpile::backend::{
    Acquired, Backend, Change, Claim, Commit, Cursor, Holder, Incremented, Key, Release, Source,
    Stored, Token, async_trait,
};
use dogpile::{Error, ErrorKind, MemoryBackend};

const NONE: u64 = u64::MAX;

/// One host's way to a backend with three shards, of which it can lose one. It sends no notices.
#[derive(Clone)]
pub(crate) struct Sharded {
    inner: MemoryBackend,
    lost: Arc<AtomicU64>,
    /// Added to each shard's number, as a resharding might.
    renumbering: Arc<AtomicU64>,
    hides_shards: Arc<AtomicBool>,
    stamps_read: Arc<AtomicU64>,
}

impl Sharded {
    pub(crate) fn on(inner: &MemoryBackend) -> Self {
        let (renumbering, hides_shards, stamps_read) = Default::default();
        Self {
            inner: inner.clone(),
            lost: Arc::new(NONE.into()),
            renumbering,
            hides_shards,
            stamps_read,
        }
    }

    pub(crate) fn shard_of(key: &str) -> u64 {
        u64::from(Key::from(key).slot() % 3)
    }

    pub(crate) fn lose(&self, shard: u64) {
        self.lost.store(shard, SeqCst);
    }

    pub(crate) fn mend(&self) {
        self.lose(NONE);
    }

    pub(crate) fn renumber(&self) {
        self.renumbering.fetch_add(10, SeqCst);
    }

    pub(crate) fn hide_shards(&self, hide: bool) {
        self.hides_shards.store(hide, SeqCst);
    }

    pub(crate) fn stamps_read(&self) -> u64 {
        self.stamps_read.load(SeqCst)
    }

    fn reach<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) -> Result<&MemoryBackend, Error> {
        match keys.into_iter().any(|key| Self::shard_of(key.as_str()) == self.lost.load(SeqCst)) {
            true => Err(Error::new(ErrorKind::Unavailable, "that shard is down")),
            false => Ok(&self.inner),
        }
    }
}

#[async_trait]
impl Backend for Sharded {
    fn now(&self) -> Duration {
        self.inner.now()
    }

    fn shard(&self, key: &Key) -> Option<u64> {
        Some(Self::shard_of(key.as_str()) + self.renumbering.load(SeqCst))
            .filter(|_| !self.hides_shards.load(SeqCst))
    }

    async fn read(&self, key: &Key, groups: &[Key], source: Source) -> Result<Stored, Error> {
        self.stamps_read.fetch_add(groups.len() as u64, SeqCst);
        self.reach(groups.iter().chain([key]))?.read(key, groups, source).await
    }

    async fn stamps(&self, groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error> {
        self.reach(groups)?.stamps(groups, keep).await
    }

    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error> {
        self.reach([&claim.holder.key])?.acquire(claim).await
    }

    async fn renew(&self, holder: &Holder) -> Result<(), Error> {
        self.reach([&holder.key])?.renew(holder).await
    }

    async fn commit(&self, commit: &Commit) -> Result<bool, Error> {
        self.reach([&commit.holder.key])?.commit(commit).await
    }

    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error> {
        self.reach([&holder.key])?.release(holder, why).await
    }

    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error> {
        self.reach(changes.iter().map(Change::key))?.apply(changes, origin).await
    }

    async fn increment(&self, key: &Key, by: i64, origin: Token) -> Result<Incremented, Error> {
        self.reach([key])?.increment(key, by, origin).await
    }

    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        if self.lost.load(SeqCst) != NONE {
            return Err(Error::new(ErrorKind::Unavailable, "a shard is down"));
        }
        self.inner.scan(prefix, from).await
    }
}
