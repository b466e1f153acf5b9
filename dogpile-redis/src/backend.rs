use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dogpile_core::__private::PerProcess;
use dogpile_core::Error;
use dogpile_core::backend::{
    Acquired, Backend, Change, Claim, Commit, Cursor, Holder, Incremented, Key, Listener, Release,
    Revision, Source, Stored, Token, async_trait,
};

use crate::command::Command;
use crate::config::{Checked, RedisConfig};
use crate::discovery::Discovery;
use crate::notices::Subscriptions;
use crate::reads::Read;
use crate::replicas::{HEARTBEAT_INTERVAL, ReplicaRead, Replicas};
use crate::scripts::{Releasing, Stamping};
use crate::session::{Session, Sessions};
use crate::topology::Deployment;
use crate::{reads, scripts};

/// Keeps entries and leases in Redis, where a whole fleet shares them.
///
/// Clones share their connections. It works from any Tokio runtime, from several at once, and
/// from outside one.
#[derive(Clone)]
pub struct RedisBackend(Arc<PerProcess<Client>>);

struct Client {
    sessions: Arc<Sessions>,
    subscriptions: Arc<Subscriptions>,
    replicas: Option<Arc<Replicas>>,
}

impl Client {
    fn new(config: Checked) -> Arc<Self> {
        let replicas = (!config.replicas.is_empty()).then(|| Arc::new(Replicas::new()));
        let sessions = Sessions::new(Discovery::new(Deployment::new(config)));
        Arc::new(Self { sessions, subscriptions: Arc::default(), replicas })
    }

    fn deployment(&self) -> &Deployment {
        &self.sessions.discovery.deployment
    }
}

impl RedisBackend {
    /// Connects to the Redis that a URL or a [`RedisConfig`] names.
    ///
    /// # Errors
    /// If the settings are wrong, Redis cannot be reached, or it refuses the credentials.
    pub async fn connect(config: impl Into<RedisConfig>) -> Result<Self, Error> {
        let backend = Self::connect_lazy(config)?;
        let config = &backend.client().deployment().config;
        // Time enough for discovery and connection to fail by themselves, and say why.
        let time = 3 * config.connect_timeout + config.timeout;
        backend.session()?.router.send_within(0, &Command::Plain("PING", Vec::new()), time).await?;
        Ok(backend)
    }

    /// As [`connect`](Self::connect), but does not wait for Redis. Until it is there, each process
    /// caches by itself.
    ///
    /// # Errors
    /// If the settings are wrong.
    pub fn connect_lazy(config: impl Into<RedisConfig>) -> Result<Self, Error> {
        Ok(Self(Arc::new(PerProcess::new(Client::new(Checked::new(config.into())?)))))
    }

    fn client(&self) -> &Client {
        self.0.get(|parents| Client::new(parents.deployment().config.clone()))
    }

    fn session(&self) -> Result<Arc<Session>, Error> {
        self.client().sessions.current()
    }

    /// Tells the replica reads of a write, once it has been answered.
    fn wrote<'a, T>(&self, keys: impl IntoIterator<Item = &'a Key>, result: T) -> T {
        if let Some(replicas) = &self.client().replicas {
            replicas.wrote(keys);
        }
        result
    }
}

#[async_trait]
impl Backend for RedisBackend {
    fn now(&self) -> Duration {
        self.client().deployment().clock.now()
    }

    async fn read(&self, key: &Key, groups: &[Key], source: Source) -> Result<Stored, Error> {
        let (client, session) = (self.client(), self.session()?);
        // Only the primary is asked the time, without which no entry can be judged.
        if let Some(replicas) = &client.replicas
            && source == Source::Any
            && client.deployment().clock.is_set()
            && let read = ReplicaRead(Read::new(key, groups), replicas.clone())
            && let Ok(Some(stored)) = Box::pin(session.replica_reads.run(read)).await
        {
            return Ok(stored);
        }
        session.reads.run(Read::new(key, groups)).await
    }

    async fn stamps(&self, groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error> {
        self.session()?.stamps.run(Stamping(groups.to_vec(), keep)).await
    }

    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error> {
        self.session()?.claims.run(claim.clone()).await
    }

    async fn renew(&self, holder: &Holder) -> Result<(), Error> {
        self.session()?.renewals.run(holder.clone()).await
    }

    async fn commit(&self, commit: &Commit) -> Result<bool, Error> {
        let result = self.session()?.commits.run(commit.clone()).await;
        self.wrote([&commit.holder.key], result)
    }

    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error> {
        self.session()?.releases.run(Releasing(holder.clone(), why)).await
    }

    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error> {
        let result = scripts::apply(&self.session()?.router, changes, origin).await;
        self.wrote(changes.iter().map(Change::key), result)
    }

    fn is_apply_atomic(&self) -> bool {
        !self.client().deployment().is_cluster()
    }

    async fn discard(&self, key: &Key, revision: Revision, origin: Token) -> Result<(), Error> {
        let result = scripts::discard(&self.session()?.router, key, revision, origin).await;
        self.wrote([key], result)
    }

    async fn increment(&self, key: &Key, by: i64, origin: Token) -> Result<Incremented, Error> {
        let result = scripts::increment(&self.session()?.router, key, by, origin).await;
        self.wrote([key], result)
    }

    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        reads::scan(&self.session()?.router, prefix, from).await
    }

    fn subscribe(&self, prefix: &str, listener: Listener) {
        let Client { sessions, subscriptions, replicas } = self.client();
        let heartbeat = keep_beating(sessions.clone(), replicas.clone(), prefix.to_owned());
        subscriptions.add(&sessions.discovery, prefix, listener, heartbeat);
    }

    async fn close(&self) {
        let Client { sessions, subscriptions, .. } = self.client();
        if !subscriptions.prune() {
            sessions.disconnect();
        }
    }
}

async fn keep_beating(sessions: Arc<Sessions>, replicas: Option<Arc<Replicas>>, prefix: String) {
    while let Some(replicas) = &replicas
        && let Ok(session) = sessions.current()
    {
        replicas.beat(&session.router, &prefix).await;
        tokio::time::sleep(HEARTBEAT_INTERVAL).await;
    }
}

impl fmt::Debug for RedisBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisBackend")
            .field("servers", &self.client().deployment().config.servers)
            .finish_non_exhaustive()
    }
}
