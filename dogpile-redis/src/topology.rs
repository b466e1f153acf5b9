//! Which primary owns which slots. Outside Cluster, one owns them all.

use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dogpile_core::__private::housekeeper;
use dogpile_core::{Error, ErrorKind};
use fred::types::Value;
use futures_util::future::select_ok;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::client::{Client, Session};
use crate::command::{Command, text};
use crate::config::{Address, Role, Servers};
use crate::error;

/// A demoted primary goes on taking writes for seconds, so only asking reveals a failover.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);
/// How many nodes of a cluster are asked at once, so that one hung node delays nothing.
const NODES_ASKED: usize = 2;

type Map = Vec<(RangeInclusive<u16>, Address)>;

fn whole(address: Address) -> Map {
    vec![(0..=u16::MAX, address)]
}

pub(crate) struct Topology {
    /// The last map that was found; before the first, why there is none.
    map: watch::Sender<Option<Result<Map, Error>>>,
    doubt: Arc<Notify>,
    watcher: Mutex<Option<AbortHandle>>,
}

impl Topology {
    pub(crate) fn new(servers: &Servers) -> Self {
        let map = match servers {
            Servers::Standalone(address) => Some(Ok(whole(address.clone()))),
            Servers::Sentinel { .. } | Servers::Cluster(_) => None,
        };
        Self { map: watch::Sender::new(map), doubt: Arc::default(), watcher: Mutex::default() }
    }

    fn with<R: Default>(&self, read: impl FnOnce(&Map) -> R) -> R {
        self.map.borrow().as_ref().and_then(|map| map.as_ref().ok()).map(read).unwrap_or_default()
    }

    pub(crate) fn owner(&self, slot: u16) -> Option<Address> {
        self.with(|map| {
            let (slots, owner) = map.get(map.partition_point(|(slots, _)| *slots.end() < slot))?;
            slots.contains(&slot).then(|| owner.clone())
        })
    }

    pub(crate) fn has(&self, address: &Address) -> bool {
        self.with(|map| map.iter().any(|(_, owner)| owner == address))
    }

    /// Each primary's first slot, in order.
    pub(crate) fn primaries(&self) -> Vec<(u16, Address)> {
        let mut primaries: Vec<(u16, Address)> = Vec::new();
        self.with(|map| {
            for (slots, owner) in map {
                if primaries.iter().all(|(_, seen)| seen != owner) {
                    primaries.push((*slots.start(), owner.clone()));
                }
            }
        });
        primaries
    }

    pub(crate) async fn find_owner(
        &self,
        client: &Arc<Client>,
        slot: u16,
        deadline: Instant,
    ) -> Result<Address, Error> {
        if let Some(owner) = self.owner(slot) {
            return Ok(owner);
        }
        self.start(client);
        let mut map = self.map.subscribe();
        let first = Box::pin(timeout_at(deadline, map.wait_for(Option::is_some))).await;
        let failure = first
            .map_err(|_| error::timeout("its sentinels or cluster nodes"))?
            .ok()
            .and_then(|map| map.clone()?.err());
        let unowned =
            || Error::new(ErrorKind::Unavailable, format_args!("no Redis node serves slot {slot}"));
        self.owner(slot).ok_or_else(|| failure.unwrap_or_else(unowned))
    }

    /// Has the map checked soon.
    pub(crate) fn doubt(&self) {
        self.doubt.notify_one();
    }

    fn start(&self, client: &Arc<Client>) {
        let mut watcher = self.watcher.lock();
        if watcher.is_none() {
            let task = housekeeper().map(|runtime| {
                runtime.spawn(keep_current(Arc::downgrade(client), self.doubt.clone()))
            });
            *watcher = task.map(|task| task.abort_handle());
        }
    }

    pub(crate) fn stop(&self) {
        if let Some(watcher) = self.watcher.lock().take() {
            watcher.abort();
            self.map.send_replace(None);
        }
    }
}

async fn keep_current(client: Weak<Client>, doubt: Arc<Notify>) {
    while let Some(Ok(session)) = client.upgrade().map(|client| client.session()) {
        let found = match &session.client.config.servers {
            Servers::Sentinel { service, sentinels } => {
                ask_sentinels(&session, service, sentinels).await
            }
            Servers::Cluster(seeds) => ask_cluster(&session, seeds).await,
            Servers::Standalone(_) => return,
        };
        session.client.topology.map.send_modify(|map| {
            if found.is_ok() || !matches!(map, Some(Ok(_))) {
                *map = Some(found);
            }
        });
        if let Some(timekeeper) =
            session.client.topology.owner(0).filter(|_| session.client.is_cluster())
        {
            // Only starts the connection, whose health checks then keep the time.
            let _ = session
                .lane
                .link(&session.client, Role::Primary, &timekeeper, Instant::now())
                .await;
        }
        drop(session);
        sleep(SHORTEST_INTERVAL).await;
        let _ = timeout(POLL_INTERVAL - SHORTEST_INTERVAL, doubt.notified()).await;
    }
}

/// The primary that most sentinels name. A tie keeps the present one.
async fn ask_sentinels(
    session: &Session,
    service: &str,
    sentinels: &[Address],
) -> Result<Map, Error> {
    let Client { config, topology, .. } = &*session.client;
    let command = Command::Plain("SENTINEL", vec![text("get-master-addr-by-name"), text(service)]);
    let ask = async |sentinel| {
        let reply =
            session.send_to(Role::Sentinel, sentinel, &command, config.connect_timeout).await?;
        let unknown = || {
            error::config(format_args!("the sentinel at {sentinel} knows no service `{service}`"))
        };
        node(&reply, sentinel).ok_or_else(unknown)
    };
    let mut answers: FuturesUnordered<_> = sentinels.iter().map(ask).collect();
    let (mut votes, mut failure) = (Vec::new(), None);
    let mut deadline = Instant::now() + config.connect_timeout * 2;
    let count =
        |votes: &[Address], address: &Address| votes.iter().filter(|vote| *vote == address).count();
    while let Ok(Some(answer)) = timeout_at(deadline, answers.next()).await {
        match answer {
            Ok(address) => {
                votes.push(address.clone());
                if count(&votes, &address) > sentinels.len() / 2 {
                    break;
                }
                deadline = deadline.min(Instant::now() + config.timeout / 4);
            }
            Err(error) => failure = Some(error),
        }
    }
    let winner = votes.iter().max_by_key(|address| (count(&votes, address), topology.has(address)));
    winner
        .cloned()
        .map(whole)
        .ok_or_else(|| failure.unwrap_or_else(|| error::timeout("its sentinels")))
}

async fn ask_cluster(session: &Session, seeds: &[Address]) -> Result<Map, Error> {
    let Client { config, topology, .. } = &*session.client;
    let command = Command::Plain("CLUSTER", vec![text("SLOTS")]);
    let ask = async |address: &Address| {
        let reply =
            session.send_to(Role::Primary, address, &command, config.connect_timeout).await?;
        let empty = || {
            Error::new(
                ErrorKind::Unavailable,
                format_args!("the cluster at {address} has no slots assigned"),
            )
        };
        slots(&reply, address).filter(|map| !map.is_empty()).ok_or_else(empty)
    };
    let mut known: Vec<_> = topology.primaries().into_iter().map(|(_, address)| address).collect();
    known.shuffle(&mut rand::rng());
    known.truncate(NODES_ASKED);
    if !known.is_empty()
        && let Ok((map, _)) = select_ok(known.iter().map(|address| ask(address).boxed())).await
    {
        return Ok(map);
    }
    select_ok(seeds.iter().map(|address| ask(address).boxed())).await.map(|(map, _)| map)
}

/// `[host, port, …]`
fn node(reply: &Value, from: &Address) -> Option<Address> {
    let Value::Array(fields) = reply else { return None };
    let host =
        fields.first().filter(|host| !host.is_null()).and_then(Value::as_str).unwrap_or_default();
    Some(from.sibling(&host, fields.get(1)?.as_u64()?.try_into().ok()?))
}

/// `[[first, last, primary, replicas…], …]`
fn slots(reply: &Value, from: &Address) -> Option<Map> {
    let Value::Array(ranges) = reply else { return None };
    let range = |range: &Value| {
        let Value::Array(fields) = range else { return None };
        let slot = |at: usize| u16::try_from(fields.get(at)?.as_u64()?).ok();
        Some((slot(0)?..=slot(1)?, node(fields.get(2)?, from)?))
    };
    let mut map: Map = ranges.iter().map(range).collect::<Option<_>>()?;
    map.sort_by_key(|(slots, _)| *slots.start());
    Some(map)
}
