use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dogpile_core::Error;
use dogpile_core::backend::{
    Acquired, Backend, Change, Claim, Commit, Cursor, Holder, Incremented, Key, Listener, Release,
    Source, Stored, Token, async_trait,
};
use tokio::time::Instant;

use crate::client::Client;
use crate::command::Command;
use crate::config::{Checked, RedisConfig};
use crate::reads::Read;
use crate::replicas::ReplicaRead;
use crate::scripts::{Releasing, Stamping};
use crate::{reads, scripts};

/// Keeps entries and leases in Redis, where a whole fleet shares them.
///
/// Clones share their connections. It works from any Tokio runtime that has I/O and timers
/// enabled, and from several at once.
#[derive(Clone)]
pub struct RedisBackend(Arc<Client>);

impl RedisBackend {
    /// Connects to the Redis that a URL or a [`RedisConfig`] names.
    ///
    /// # Errors
    /// If the settings are wrong, Redis cannot be reached, or it refuses the credentials.
    pub async fn connect(config: impl Into<RedisConfig>) -> Result<Self, Error> {
        let backend = Self::connect_lazy(config)?;
        let session = backend.0.session()?;
        // Time enough for discovery and connection to fail by themselves, and say why.
        let deadline =
            Instant::now() + 3 * backend.0.config.connect_timeout + backend.0.config.timeout;
        session.send_by(0, &Command::Plain("PING", Vec::new()), deadline).await?;
        Ok(backend)
    }

    /// As [`connect`](Self::connect), but does not wait for Redis. Until it is there, each process
    /// caches by itself.
    ///
    /// # Errors
    /// If the settings are wrong.
    pub fn connect_lazy(config: impl Into<RedisConfig>) -> Result<Self, Error> {
        Ok(Self(Client::new(Checked::new(config.into())?)))
    }

    /// Tells the replica reads of a write, once it has been answered.
    fn wrote<'a, T>(&self, keys: impl IntoIterator<Item = &'a Key>, result: T) -> T {
        if let Some(replicas) = &self.0.replicas {
            replicas.wrote(keys);
        }
        result
    }
}

#[async_trait]
impl Backend for RedisBackend {
    fn now(&self) -> Duration {
        self.0.clock.now()
    }

    async fn read(&self, key: &Key, groups: &[Key], source: Source) -> Result<Stored, Error> {
        let session = self.0.session()?;
        // Only the primary is asked the time, without which no entry can be judged.
        let use_replica =
            source == Source::Any && self.0.replicas.is_some() && self.0.clock.is_set();
        if use_replica
            && let Ok(Some(stored)) =
                Box::pin(session.run(ReplicaRead(Read::new(key, groups)))).await
        {
            return Ok(stored);
        }
        session.run(Read::new(key, groups)).await
    }

    async fn stamps(&self, groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error> {
        self.0.session()?.run(Stamping(groups.to_vec(), keep)).await
    }

    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error> {
        self.0.session()?.run(claim.clone()).await
    }

    async fn renew(&self, holder: &Holder) -> Result<(), Error> {
        self.0.session()?.run(holder.clone()).await
    }

    async fn commit(&self, commit: &Commit) -> Result<bool, Error> {
        let result = self.0.session()?.run(commit.clone()).await;
        self.wrote([&commit.holder.key], result)
    }

    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error> {
        self.0.session()?.run(Releasing(holder.clone(), why)).await
    }

    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error> {
        let result = scripts::apply(&self.0.session()?, changes, origin).await;
        self.wrote(changes.iter().map(Change::key), result)
    }

    async fn increment(&self, key: &Key, by: i64, origin: Token) -> Result<Incremented, Error> {
        let result = scripts::increment(&self.0.session()?, key, by, origin).await;
        self.wrote([key], result)
    }

    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        reads::scan(&self.0.session()?, prefix, from).await
    }

    fn subscribe(&self, prefix: &str, listener: Listener) {
        self.0.subscriptions.add(&self.0, prefix, listener);
    }

    async fn close(&self) {
        if !self.0.subscriptions.prune() {
            self.0.disconnect();
        }
    }
}

impl fmt::Debug for RedisBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisBackend")
            .field("servers", &self.0.config.servers)
            .finish_non_exhaustive()
    }
}
