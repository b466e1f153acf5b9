//! The connections of one Tokio runtime.
//!
//! A connection works only while the runtime that made it runs. With a set per runtime, a static
//! region outlives any of them, and no call has to wake another runtime's thread.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dogpile_core::Error;
use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::runtime::Id;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use crate::client::Client;
use crate::config::{Address, Role};
use crate::error;
use crate::gather::Gathers;
use crate::link::Link;

const HEALTH_INTERVAL: Duration = Duration::from_secs(1);

type Opened = Result<Arc<Link>, Error>;

enum Slot {
    Opening(Shared<BoxFuture<'static, Opened>>),
    Open(Arc<Link>),
    /// Commands fail at once until `retry_at`.
    Down {
        error: Error,
        failures: u32,
        retry_at: Instant,
    },
}

type Place = (Role, Address, usize);

pub(crate) struct Lane {
    pub(crate) runtime: Id,
    pub(crate) gathers: Gathers,
    slots: Mutex<HashMap<Place, Slot>>,
    turn: AtomicUsize,
    _alive: oneshot::Sender<()>,
}

impl Lane {
    /// The receiver ends when the lane is dropped.
    pub(crate) fn new(runtime: Id) -> (Arc<Self>, oneshot::Receiver<()>) {
        let (_alive, dropped) = oneshot::channel();
        let (gathers, slots, turn) = Default::default();
        (Arc::new(Self { runtime, gathers, slots, turn, _alive }), dropped)
    }

    /// A live connection. Making one goes on in a task of its own if the caller gives up.
    pub(crate) async fn link(
        self: &Arc<Self>,
        client: &Arc<Client>,
        role: Role,
        address: &Address,
        deadline: Instant,
    ) -> Opened {
        let pool_size = if role == Role::Sentinel { 1 } else { client.config.pool_size };
        let place = (role, address.clone(), self.turn.fetch_add(1, Relaxed) % pool_size);
        let (opening, task) = {
            let mut slots = self.slots.lock();
            let failures = match slots.get(&place) {
                Some(Slot::Open(link)) if link.is_alive() => return Ok(link.clone()),
                Some(Slot::Down { error, retry_at, .. }) if Instant::now() < *retry_at => {
                    return Err(error.clone());
                }
                Some(Slot::Opening(opening)) => Err(opening.clone()),
                Some(Slot::Down { failures, .. }) => Ok(*failures),
                Some(Slot::Open(_)) | None => Ok(0),
            };
            match failures {
                Err(opening) => (opening, None),
                Ok(failures) => {
                    let opening =
                        open(Arc::downgrade(self), client.clone(), place.clone(), failures)
                            .boxed()
                            .shared();
                    slots.insert(place, Slot::Opening(opening.clone()));
                    (opening.clone(), Some(opening))
                }
            }
        };
        task.map(tokio::spawn);
        Box::pin(timeout_at(deadline, opening))
            .await
            .unwrap_or_else(|_| Err(error::timeout(address)))
    }

    pub(crate) fn close(&self) {
        for (_, slot) in std::mem::take(&mut *self.slots.lock()) {
            if let Slot::Open(link) = slot {
                link.close();
            }
        }
    }
}

async fn open(lane: Weak<Lane>, client: Arc<Client>, place: Place, failures: u32) -> Opened {
    let (role, address, _) = &place;
    let config = &client.config;
    let opened = async {
        let link = Link::open(
            config.fred(*role, address),
            address.clone(),
            config.connect_timeout,
            config.timeout,
        )
        .await?;
        check(&client, *role, &link).await?;
        Ok(Arc::new(link))
    };
    let opened: Opened = opened.await;
    let slot = match &opened {
        Ok(link) => {
            tokio::spawn(watch(Arc::downgrade(&client), *role, Arc::downgrade(link)));
            Slot::Open(link.clone())
        }
        Err(error) => {
            let failures = failures.saturating_add(1);
            Slot::Down {
                error: error.clone(),
                failures,
                retry_at: Instant::now() + config.backoff(failures),
            }
        }
    };
    lane.upgrade().inspect(|lane| drop(lane.slots.lock().insert(place, slot)));
    opened
}

async fn check(client: &Client, role: Role, link: &Link) -> Result<(), Error> {
    match role {
        Role::Primary => {
            link.read_time().await.map(|reading| client.saw_time(&link.address, reading))
        }
        Role::Sentinel | Role::Replica(_) => link.ask("PING", Vec::new()).await.map(drop),
    }
}

/// Finds a dead connection even if every caller gives up before its command times out, and drops
/// one to a server that is no longer a primary.
async fn watch(client: Weak<Client>, role: Role, link: Weak<Link>) {
    loop {
        tokio::time::sleep(HEALTH_INTERVAL).await;
        let (Some(client), Some(link)) =
            (client.upgrade(), link.upgrade().filter(|link| link.is_alive()))
        else {
            return;
        };
        let _ = check(&client, role, &link).await;
        // Held by its slot and by this task, so by no command.
        if role == Role::Primary
            && Arc::strong_count(&link) == 2
            && !client.topology.has(&link.address)
        {
            link.close();
        }
    }
}
