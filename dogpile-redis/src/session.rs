//! The connections and batchers of each Tokio runtime.

use std::sync::Arc;

use dogpile_core::__private::PerRuntime;
use dogpile_core::backend::{Claim, Commit, Holder};
use dogpile_core::{Error, ErrorKind};
use tokio::runtime::Handle;

use crate::batcher::{Batcher, PerShard};
use crate::discovery::Discovery;
use crate::pool::Pool;
use crate::reads::Read;
use crate::replicas::ReplicaRead;
use crate::router::Router;
use crate::scripts::{Releasing, Stamping, WithStamps};
use crate::survey::Surveyor;

pub(crate) struct Session {
    pub(crate) router: Arc<Router>,
    pub(crate) surveyor: Surveyor,
    pub(crate) reads: PerShard<Read>,
    pub(crate) replica_reads: Arc<Batcher<ReplicaRead>>,
    pub(crate) stamps: PerShard<Stamping>,
    pub(crate) claims: Arc<Batcher<WithStamps<Claim>>>,
    pub(crate) renewals: Arc<Batcher<Holder>>,
    pub(crate) commits: Arc<Batcher<WithStamps<Commit>>>,
    pub(crate) releases: Arc<Batcher<Releasing>>,
}

impl Session {
    fn new(discovery: &Arc<Discovery>, runtime: Handle) -> Self {
        let deployment = &discovery.deployment;
        let pool = Pool::new(deployment.clone(), runtime, deployment.config.pool_size);
        let router = Arc::new(Router { discovery: discovery.clone(), pool });
        Self {
            surveyor: Surveyor::default(),
            reads: PerShard::new(&router),
            replica_reads: Batcher::new(&router),
            stamps: PerShard::new(&router),
            claims: Batcher::new(&router),
            renewals: Batcher::new(&router),
            commits: Batcher::new(&router),
            releases: Batcher::new(&router),
            router,
        }
    }
}

pub(crate) struct Sessions {
    pub(crate) discovery: Arc<Discovery>,
    all: Arc<PerRuntime<Session>>,
}

impl Sessions {
    pub(crate) fn new(discovery: Arc<Discovery>) -> Arc<Self> {
        let own = discovery.clone();
        let all = PerRuntime::new(
            move |runtime| Session::new(&own, runtime),
            |it| it.router.pool.close(),
        );
        Arc::new(Self { discovery, all })
    }

    /// The caller's.
    pub(crate) fn current(&self) -> Result<Arc<Session>, Error> {
        let none = || Error::new(ErrorKind::Unavailable, "no thread could be started for Redis");
        self.all.current().ok_or_else(none)
    }

    /// Drops every connection. Later commands make new ones.
    pub(crate) fn disconnect(&self) {
        self.discovery.stop();
        self.all.clear();
    }
}
