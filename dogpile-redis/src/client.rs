//! Sends a command to the primary that owns its keys, within the timeout.

use std::sync::{Arc, Weak};
use std::time::Duration;

use dogpile_core::backend::Key;
use dogpile_core::{Error, ErrorKind};
use fred::types::Value;
use parking_lot::RwLock;
use tokio::runtime::{Handle, Id};
use tokio::time::Instant;

use crate::command::Command;
use crate::config::{Address, Checked, Role, Servers};
use crate::error::Failure;
use crate::lane::Lane;
use crate::link::{Reading, ServerClock};
use crate::notices::Subscriptions;
use crate::replicas::Replicas;
use crate::topology::Topology;

const MIGRATION_PAUSE: Duration = Duration::from_millis(5);

pub(crate) struct Client {
    pub(crate) config: Checked,
    pub(crate) topology: Topology,
    pub(crate) clock: ServerClock,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) replicas: Option<Replicas>,
    lanes: RwLock<Vec<Arc<Lane>>>,
}

/// The client as seen from one runtime.
#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) client: Arc<Client>,
    pub(crate) lane: Arc<Lane>,
}

impl Client {
    pub(crate) fn new(config: Checked) -> Arc<Self> {
        Arc::new(Self {
            topology: Topology::new(&config.servers),
            clock: ServerClock::default(),
            subscriptions: Subscriptions::default(),
            replicas: (!config.replicas.is_empty()).then(Replicas::new),
            lanes: RwLock::default(),
            config,
        })
    }

    pub(crate) fn is_cluster(&self) -> bool {
        matches!(self.config.servers, Servers::Cluster(_))
    }

    pub(crate) fn slot(&self, key: &Key) -> u16 {
        if self.is_cluster() { fred::util::redis_keyslot(key.as_str().as_bytes()) } else { 0 }
    }

    /// Pub/sub knows no databases, so the number is in the name.
    pub(crate) fn channel(&self, prefix: &str) -> String {
        format!("{prefix}:notices:{}", self.config.db)
    }

    /// A cluster's nodes may disagree about the time, so every process goes by slot 0's.
    pub(crate) fn saw_time(&self, at: &Address, reading: Reading) {
        if !self.clock.is_set() || self.topology.owner(0).as_ref() == Some(at) {
            self.clock.adjust(reading);
        }
    }

    pub(crate) fn session(self: &Arc<Self>) -> Result<Session, Error> {
        let runtime = Handle::try_current()
            .map_err(|_| Error::new(ErrorKind::Unavailable, "Redis needs a Tokio runtime"))?;
        let find =
            |lanes: &[Arc<Lane>]| lanes.iter().find(|lane| lane.runtime == runtime.id()).cloned();
        let session = |lane| Ok(Session { client: self.clone(), lane });
        if let Some(lane) = find(&self.lanes.read()) {
            return session(lane);
        }
        let mut lanes = self.lanes.write();
        if let Some(lane) = find(&lanes) {
            return session(lane);
        }
        let (lane, dropped) = Lane::new(runtime.id());
        lanes.push(lane.clone());
        drop(lanes);
        let mut forget = ForgetLane(Arc::downgrade(self), runtime.id());
        runtime.spawn(async move {
            let _ = dropped.await;
            forget.disarm();
        });
        session(lane)
    }

    /// Drops every connection. Later commands make new ones.
    pub(crate) fn disconnect(&self) {
        self.topology.stop();
        let lanes = std::mem::take(&mut *self.lanes.write());
        lanes.iter().for_each(|lane| lane.close());
    }
}

/// Lives in a task, and so is dropped when that task's runtime ends.
struct ForgetLane(Weak<Client>, Id);

impl ForgetLane {
    fn disarm(&mut self) {
        self.0 = Weak::new();
    }
}

impl Drop for ForgetLane {
    fn drop(&mut self) {
        let Some(client) = self.0.upgrade() else { return };
        let ended: Vec<_> =
            client.lanes.write().extract_if(.., |lane| lane.runtime == self.1).collect();
        ended.iter().for_each(|lane| lane.close());
    }
}

impl Session {
    pub(crate) async fn send(&self, slot: u16, command: &Command) -> Result<Value, Error> {
        self.send_by(slot, command, Instant::now() + self.client.config.timeout).await
    }

    pub(crate) async fn send_by(
        &self,
        slot: u16,
        command: &Command,
        mut deadline: Instant,
    ) -> Result<Value, Error> {
        let Self { client, lane } = self;
        let (mut redirect, last_try) = (None, deadline);
        loop {
            let (address, asking) = match redirect.take() {
                Some(redirect) => redirect,
                None => (client.topology.find_owner(client, slot, deadline).await?, false),
            };
            let link = lane.link(client, Role::Primary, &address, deadline).await;
            let link = link.inspect_err(|_| client.topology.doubt())?;
            let _room = link.admit(&mut deadline).await;
            let failure = match link.send(command, asking, deadline).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            if matches!(failure, Failure::Redirect { asking: false, .. } | Failure::Broken(_)) {
                client.topology.doubt();
            }
            match failure {
                Failure::Redirect { to, asking } if client.is_cluster() => {
                    redirect = Some((to, asking))
                }
                Failure::TryAgain => Box::pin(tokio::time::sleep(MIGRATION_PAUSE)).await,
                failure => return Err(failure.into_error(&address)),
            }
            // A whole timeout for each try, or the last would be taken for a slow server.
            deadline = Instant::now() + client.config.timeout;
            if Instant::now() >= last_try {
                return Err(Error::new(
                    ErrorKind::Rejected,
                    format_args!("Redis at {address}: slot {slot} is still migrating"),
                ));
            }
        }
    }

    /// Sends a command to one particular server.
    pub(crate) async fn send_to(
        &self,
        role: Role,
        address: &Address,
        command: &Command,
        time: Duration,
    ) -> Result<Value, Error> {
        let deadline = Instant::now() + time;
        let link = self.lane.link(&self.client, role, address, deadline).await?;
        link.send(command, false, deadline).await.map_err(|failure| failure.into_error(address))
    }
}
