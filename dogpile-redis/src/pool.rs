//! Connections on one Tokio runtime, made when they are first needed and again when they break.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dogpile_core::__private::Budget;
use dogpile_core::Error;
use foldhash::HashMap;
use fred::types::Value;
use futures_util::FutureExt;
use futures_util::future::Shared;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::address::Address;
use crate::command::Command;
use crate::config::Role;
use crate::connection::Connection;
use crate::deployment::Deployment;
use crate::error;

const HEALTH_INTERVAL: Duration = Duration::from_secs(1);

type Opened = Result<Arc<Connection>, Error>;

enum State {
    Opening(Shared<oneshot::Receiver<Opened>>),
    Open(Arc<Connection>),
    /// Commands fail at once until `retry_at`.
    Down {
        error: Error,
        failures: u32,
        retry_at: Instant,
    },
}

/// A server, and which of the connections to it.
type Target = (Role, Address, usize);

pub(crate) struct Pool {
    pub(crate) deployment: Arc<Deployment>,
    pub(crate) runtime: Handle,
    /// Connections per server.
    size: usize,
    connections: Mutex<HashMap<Target, State>>,
    next: AtomicUsize,
}

impl Pool {
    pub(crate) fn new(deployment: Arc<Deployment>, runtime: Handle, size: usize) -> Arc<Self> {
        let (connections, next) = Default::default();
        Arc::new(Self { deployment, runtime, size, connections, next })
    }

    /// A live connection. Making one goes on in a task of its own if the caller gives up.
    pub(crate) async fn get(
        self: &Arc<Self>,
        role: Role,
        address: &Address,
        budget: &mut Budget,
    ) -> Opened {
        let target = (role, address.clone(), self.next.fetch_add(1, Relaxed) % self.size);
        let (opening, task) = {
            let mut connections = self.connections.lock();
            match connections.get(&target) {
                Some(State::Open(open)) if open.is_alive() => return Ok(open.clone()),
                Some(State::Down { error, retry_at, .. }) if Instant::now() < *retry_at => {
                    return Err(error.clone());
                }
                Some(State::Opening(opening)) => (opening.clone(), None),
                before => {
                    let failures =
                        if let Some(State::Down { failures, .. }) = before { *failures } else { 0 };
                    let (done, opening) = oneshot::channel();
                    let opening = opening.shared();
                    connections.insert(target.clone(), State::Opening(opening.clone()));
                    let open =
                        open(Arc::downgrade(self), self.deployment.clone(), target, failures);
                    (opening, Some(open.map(|opened| drop(done.send(opened)))))
                }
            }
        };
        task.map(|task| self.runtime.spawn(task));
        match Box::pin(budget.wait(&self.runtime, opening)).await {
            Some(opened) => opened.unwrap_or_else(|_| Err(error::runtime_ended())),
            None => Err(error::timeout(address)),
        }
    }

    /// Sends a command to one particular server.
    pub(crate) async fn send(
        self: &Arc<Self>,
        role: Role,
        address: &Address,
        command: &Command,
        time: Duration,
    ) -> Result<Value, Error> {
        let mut budget = Budget::new(time);
        let connection = self.get(role, address, &mut budget).await?;
        connection.send(command, false, budget).await.map_err(|failure| failure.into_error(address))
    }

    pub(crate) fn close(&self) {
        for (_, state) in std::mem::take(&mut *self.connections.lock()) {
            if let State::Open(connection) = state {
                connection.close();
            }
        }
    }
}

async fn open(
    pool: Weak<Pool>,
    deployment: Arc<Deployment>,
    target: Target,
    failures: u32,
) -> Opened {
    let ((role, address, _), config) = (&target, &deployment.config);
    let opened = async {
        let connection = Connection::open(config, *role, address.clone(), |_| {}).await?;
        if *role == Role::Primary {
            deployment.read_time(&connection).await?;
        }
        Ok(Arc::new(connection))
    };
    let opened: Opened = opened.await;
    let state = match &opened {
        Ok(connection) => {
            tokio::spawn(watch(deployment.clone(), *role, Arc::downgrade(connection)));
            State::Open(connection.clone())
        }
        Err(error) => {
            let failures = failures.saturating_add(1);
            let retry_at = Instant::now() + config.backoff(failures);
            State::Down { error: error.clone(), failures, retry_at }
        }
    };
    pool.upgrade().inspect(|pool| drop(pool.connections.lock().insert(target, state)));
    opened
}

/// Finds a dead connection even if every caller gives up before its command times out, and drops
/// one to a server that is no longer a primary.
async fn watch(deployment: Arc<Deployment>, role: Role, connection: Weak<Connection>) {
    loop {
        tokio::time::sleep(HEALTH_INTERVAL).await;
        let Some(connection) = connection.upgrade().filter(|it| it.is_alive()) else { return };
        // PING, because some services bill for any other command.
        let _ = connection.ask("PING", Vec::new()).await;
        if connection.needs_new_password() {
            let renewed =
                async { connection.log_in_again(deployment.config.auth(role).await?).await };
            let renewed = renewed.await;
            let was_failing = deployment.is_renewal_failing.swap(renewed.is_err(), Relaxed);
            if let (Err(error), false) = (renewed, was_failing) {
                tracing::warn!(target: "dogpile", %error, "a connection's credentials were not renewed");
            }
        }
        // Held by its pool and by this task, so by no command.
        let is_idle = Arc::strong_count(&connection) == 2;
        if role == Role::Primary && is_idle && !deployment.topology.has(&connection.address) {
            connection.close();
        }
    }
}
