use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dogpile_core::__private::operator::{Description, Operable};
use dogpile_core::__private::{PerProcess, with_stamps};
use dogpile_core::backend::{
    Acquired, Backend, Change, Claim, Commit, Cursor, Holder, Incremented, Key, Listener, Release,
    Revision, Source, Stored, Token, async_trait,
};
use dogpile_core::{Error, ErrorKind};
use futures_util::FutureExt;
use futures_util::future::join_all;

use crate::config::{Checked, RedisConfig};
use crate::deployment::{Deployment, Layout};
use crate::describe::describe;
use crate::discovery::Discovery;
use crate::notices::Subscriptions;
use crate::reads::Read;
use crate::replicas::{HEARTBEAT_INTERVAL, ReplicaRead, Replicas};
use crate::scripts::{Releasing, Stamping, WithStamps};
use crate::session::{Session, Sessions};
use crate::survey::{self, Example, Need, survey};
use crate::{scan, scripts};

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
    /// The first key that was used.
    example: OnceLock<Key>,
}

impl Client {
    fn new(config: Checked) -> Arc<Self> {
        let replicas = (!config.replicas.is_empty()).then(|| Arc::new(Replicas::new()));
        let sessions = Sessions::new(Discovery::new(Deployment::new(config)));
        Arc::new(Self {
            sessions,
            subscriptions: Arc::default(),
            replicas,
            example: OnceLock::new(),
        })
    }

    fn deployment(&self) -> &Deployment {
        &self.sessions.discovery.deployment
    }
}

impl RedisBackend {
    /// Connects to the Redis that a URL or a [`RedisConfig`] names, and finds out whether it is one
    /// server, a proxy or a cluster. If [`check`](Self::check) would fail, that is only logged.
    ///
    /// # Errors
    /// If the settings are wrong, Redis cannot be reached, or it refuses the credentials.
    pub async fn connect(config: impl Into<RedisConfig>) -> Result<Self, Error> {
        let backend = Self::connect_lazy(config)?;
        backend.session()?.router.ping_any().boxed().await?;
        if let Some(error) =
            backend.check().await.err().filter(|it| it.kind() != ErrorKind::Rejected)
        {
            tracing::error!(target: "dogpile", %error, "Redis answered, but then could not be used");
        }
        Ok(backend)
    }

    /// Tries a script and a read, on keys of its own that it removes again.
    ///
    /// Until a region uses this backend, the prefix is not known, and an ACL that denies the default
    /// one is no error.
    ///
    /// # Errors
    /// If nothing could be shared, with the cause: Redis cannot be reached, is a replica, or does not
    /// run scripts.
    pub async fn check(&self) -> Result<(), Error> {
        let Client { example, subscriptions, .. } = self.client();
        let subscribed = || Some(Key::from(&*format!("{}:{{}}", subscriptions.any_prefix()?)));
        let example = example.get().cloned().or_else(subscribed);
        let example = example.map_or(Example::Guessed, Example::Real);
        // Boxed, or its depth would use up most of the caller's `recursion_limit`.
        survey(&self.session()?.router, &example).boxed().await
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

    /// For an operation on this key.
    async fn session_for(&self, key: &Key, need: Need) -> Result<Arc<Session>, Error> {
        let (client, session) = (self.client(), self.session()?);
        client.example.get_or_init(|| key.clone());
        if client.deployment().layout() == Layout::Unknown {
            Box::pin(session.surveyor.prepare(&session.router, key, need)).await?;
        }
        Ok(session)
    }

    fn is_single(&self) -> bool {
        self.client().deployment().layout() == Layout::Single
    }

    async fn send_commit(
        &self,
        commit: &Commit,
        groups: &[Key],
        keep: Duration,
    ) -> Result<(bool, Vec<Token>), Error> {
        let both = WithStamps(commit.clone(), Stamping(groups.into(), keep));
        let result = self.session()?.commits.run(both).await;
        self.wrote([&commit.holder.key], result)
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
        client.example.get_or_init(|| key.clone());
        // Only the primary is asked the time, without which no entry can be judged.
        if let Some(replicas) = &client.replicas
            && source == Source::Any
            && !client.deployment().is_cluster()
            && client.deployment().clock.is_set()
            && let read = ReplicaRead(Read::new(key, groups), replicas.clone())
            && let Ok(Some(stored)) = Box::pin(session.replica_reads.run(read)).await
        {
            return Ok(stored);
        }
        let read = || session.reads.run(self.shard(key), Read::new(key, groups));
        let spans_slots = || client.deployment().layout().lets_reads_span_slots();
        match (spans_slots(), read().await) {
            (true, Err(error)) if error.kind() == ErrorKind::Rejected => {
                // The survey comes only now, so that reads go on where a script cannot.
                Box::pin(self.session_for(key, Need::Soon)).await?;
                if spans_slots() { Err(error) } else { Box::pin(read()).await }
            }
            (_, stored) => stored,
        }
    }

    async fn stamps(&self, groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error> {
        let Some(first) = groups.first() else { return Ok(Vec::new()) };
        let session = self.session_for(first, Need::Soon).await?;
        if self.shard(first).is_none() {
            return session.stamps.run(None, Stamping(groups.into(), keep)).await;
        }
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        groups
            .iter()
            .for_each(|key| by_shard.entry(self.shard(key)).or_default().push(key.clone()));
        let ask = |(shard, keys): (&_, &Vec<_>)| {
            session.stamps.run(*shard, Stamping(keys[..].into(), keep))
        };
        let (answers, mut found) = (join_all(by_shard.iter().map(ask)).await, BTreeMap::new());
        for (keys, stamps) in by_shard.values().zip(answers) {
            found.extend(keys.iter().zip(stamps?));
        }
        Ok(groups.iter().filter_map(|key| found.get(key).copied()).collect())
    }

    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error> {
        let session = self.session_for(&claim.holder.key, Need::Soon).await?;
        Ok(session.claims.run(WithStamps(claim.clone(), Stamping::default())).await?.0)
    }

    async fn acquire_with_stamps(
        &self,
        claim: &Claim,
        groups: &[Key],
        keep: Duration,
    ) -> Result<(Acquired, Vec<Token>), Error> {
        if !self.is_single() {
            return with_stamps(self.acquire(claim), self.stamps(groups, keep)).await;
        }
        self.session()?.claims.run(WithStamps(claim.clone(), Stamping(groups.into(), keep))).await
    }

    async fn renew(&self, holder: &Holder) -> Result<(), Error> {
        self.session()?.renewals.run(holder.clone()).await
    }

    async fn commit(&self, commit: &Commit) -> Result<bool, Error> {
        Ok(self.send_commit(commit, &[], Duration::ZERO).await?.0)
    }

    async fn commit_with_stamps(
        &self,
        commit: &Commit,
        groups: &[Key],
        keep: Duration,
    ) -> Result<(bool, Vec<Token>), Error> {
        if !self.is_single() {
            return with_stamps(self.commit(commit), self.stamps(groups, keep)).await;
        }
        self.send_commit(commit, groups, keep).await
    }

    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error> {
        self.session()?.releases.run(Releasing(holder.clone(), why)).await
    }

    async fn is_leased(&self, key: &Key) -> Result<Option<bool>, Error> {
        match scripts::is_leased(&self.session()?.router, key).await {
            Err(error) if error.kind() == ErrorKind::Rejected => Ok(None),
            answer => answer.map(Some),
        }
    }

    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error> {
        let (first, need) = match changes {
            [] => return Ok(()),
            [only] => (only, Need::Soon),
            [first, ..] => (first, Need::Now),
        };
        let session = self.session_for(first.key(), need).await?;
        let is_single =
            changes.len() > 1 && survey::is_single(&session.router, first.key()).await?;
        let result = scripts::apply(&session.router, changes, origin, is_single).await;
        self.wrote(changes.iter().map(Change::key), result)
    }

    fn is_apply_atomic(&self) -> bool {
        self.is_single()
    }

    fn shard(&self, key: &Key) -> Option<u64> {
        self.client().deployment().shard(key)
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
        scan::page(&self.session_for(&prefix.into(), Need::Soon).await?.router, prefix, from).await
    }

    fn subscribe(&self, prefix: &str, listener: Listener) {
        let Client { sessions, subscriptions, replicas, .. } = self.client();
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

#[async_trait]
impl Operable for RedisBackend {
    async fn describe(&self) -> Description {
        let scripts = Some(self.check().await);
        match self.session() {
            Ok(session) => Description { scripts, ..describe(&session.router).await },
            Err(_) => Description { scripts, ..Description::default() },
        }
    }

    fn progress(&self, at: Cursor) -> f64 {
        scan::progress(self.client().deployment(), at)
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
