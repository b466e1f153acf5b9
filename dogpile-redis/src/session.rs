//! The connections and batchers of each Tokio runtime.
//!
//! A connection works only while the runtime that made it runs. With a set per runtime, a static
//! region outlives any of them, and no call has to wake another runtime's thread. A caller whose
//! runtime cannot run connections, or who has none, uses the housekeeper's.

use std::panic::catch_unwind;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dogpile_core::__private::housekeeper;
use dogpile_core::backend::{Claim, Commit, Holder};
use dogpile_core::{Error, ErrorKind};
use parking_lot::RwLock;
use tokio::runtime::{Handle, Id};
use tokio::sync::oneshot;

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
    fn new(discovery: &Arc<Discovery>, runtime: Handle) -> Arc<Self> {
        let deployment = &discovery.deployment;
        let pool = Pool::new(deployment.clone(), runtime, deployment.config.pool_size);
        let router = Arc::new(Router { discovery: discovery.clone(), pool });
        Arc::new(Self {
            surveyor: Surveyor::default(),
            reads: PerShard::new(&router),
            replica_reads: Batcher::new(&router),
            stamps: PerShard::new(&router),
            claims: Batcher::new(&router),
            renewals: Batcher::new(&router),
            commits: Batcher::new(&router),
            releases: Batcher::new(&router),
            router,
        })
    }
}

struct Listed {
    runtime: Id,
    session: Arc<Session>,
    /// Dropping it ends the task that waits for the runtime's end.
    _watched: oneshot::Sender<()>,
}

pub(crate) struct Sessions {
    pub(crate) discovery: Arc<Discovery>,
    listed: RwLock<Vec<Listed>>,
}

impl Sessions {
    pub(crate) fn new(discovery: Arc<Discovery>) -> Arc<Self> {
        Arc::new(Self { discovery, listed: RwLock::default() })
    }

    /// The caller's.
    pub(crate) fn current(self: &Arc<Self>) -> Result<Arc<Session>, Error> {
        let Ok(runtime) = Handle::try_current() else { return self.shared() };
        if let Some(session) = find(&self.listed.read(), &runtime) {
            return Ok(session);
        }
        if housekeeper().is_none_or(|own| own.id() != runtime.id()) && can_run_connections() {
            return Ok(self.add(&runtime, Session::new(&self.discovery, runtime.clone())));
        }
        Ok(self.add(&runtime, self.shared()?))
    }

    /// The housekeeper's.
    fn shared(self: &Arc<Self>) -> Result<Arc<Session>, Error> {
        let none = || Error::new(ErrorKind::Unavailable, "no thread could be started for Redis");
        let runtime = housekeeper().ok_or_else(none)?;
        let found = find(&self.listed.read(), &runtime);
        Ok(found
            .unwrap_or_else(|| self.add(&runtime, Session::new(&self.discovery, runtime.clone()))))
    }

    fn add(self: &Arc<Self>, runtime: &Handle, session: Arc<Session>) -> Arc<Session> {
        let mut listed = self.listed.write();
        if let Some(session) = find(&listed, runtime) {
            return session;
        }
        let (_watched, unlisted) = oneshot::channel();
        listed.push(Listed { runtime: runtime.id(), session: session.clone(), _watched });
        drop(listed);
        let mut unlist = Unlist(Arc::downgrade(self), runtime.id());
        runtime.spawn(async move {
            let _ = unlisted.await;
            unlist.disarm();
        });
        session
    }

    /// Drops every connection. Later commands make new ones.
    pub(crate) fn disconnect(&self) {
        self.discovery.stop();
        let listed = std::mem::take(&mut *self.listed.write());
        listed.iter().for_each(|listed| listed.session.router.pool.close());
    }
}

fn find(listed: &[Listed], runtime: &Handle) -> Option<Arc<Session>> {
    listed.iter().find(|it| it.runtime == runtime.id()).map(|it| it.session.clone())
}

/// Whether the current runtime has timers and I/O. Tokio says that it has not only by panicking,
/// so where a panic aborts, no runtime is relied on.
fn can_run_connections() -> bool {
    let probe = || {
        drop(tokio::time::sleep(Duration::ZERO));
        #[cfg(unix)]
        return tokio::net::UnixStream::pair().is_ok();
        #[cfg(not(unix))]
        return std::net::UdpSocket::bind("127.0.0.1:0")
            .and_then(|socket| {
                socket.set_nonblocking(true).and(tokio::net::UdpSocket::from_std(socket))
            })
            .is_ok();
    };
    cfg!(panic = "unwind") && catch_unwind(probe).unwrap_or(false)
}

/// Lives in a task, and so is dropped when that task's runtime ends.
struct Unlist(Weak<Sessions>, Id);

impl Unlist {
    fn disarm(&mut self) {
        self.0 = Weak::new();
    }
}

impl Drop for Unlist {
    fn drop(&mut self) {
        let Some(sessions) = self.0.upgrade() else { return };
        let ended = sessions.listed.write().extract_if(.., |it| it.runtime == self.1).next();
        let pool = ended.as_ref().map(|ended| &ended.session.router.pool);
        pool.filter(|pool| pool.runtime.id() == self.1).inspect(|pool| pool.close());
    }
}
