//! Keeps the topology current, by asking the sentinels or the cluster from the housekeeper.

use std::sync::Arc;
use std::time::Duration;

use dogpile_core::__private::{Budget, housekeeper, random};
use dogpile_core::{Error, ErrorKind};
use fred::types::Value;
use futures_util::future::select_ok;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::address::Address;
use crate::command::{Command, text};
use crate::config::{Role, Servers};
use crate::deployment::{Deployment, Layout};
use crate::error;
use crate::pool::Pool;
use crate::topology::{Map, whole};

/// A demoted primary goes on taking writes for seconds, so only asking reveals a failover.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);
/// How many nodes of a cluster are asked at once, so that one hung node delays nothing.
const NODES_ASKED: usize = 2;
const TIME_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Discovery {
    pub(crate) deployment: Arc<Deployment>,
    recheck: Arc<Notify>,
    task: Mutex<Option<AbortHandle>>,
}

impl Discovery {
    pub(crate) fn new(deployment: Deployment) -> Arc<Self> {
        Arc::new(Self {
            deployment: deployment.into(),
            recheck: Arc::default(),
            task: Mutex::default(),
        })
    }

    pub(crate) async fn find_owner(
        &self,
        slot: u16,
        budget: &mut Budget,
    ) -> Result<Address, Error> {
        let topology = &self.deployment.topology;
        if let Some(owner) = topology.owner(slot) {
            return Ok(owner);
        }
        let runtime = housekeeper().ok_or_else(error::runtime_ended)?;
        self.start(&runtime);
        let mut map = topology.map.subscribe();
        let first = async { map.wait_for(Option::is_some).await.ok()?.clone()?.err() };
        let failure = Box::pin(budget.wait(&runtime, first)).await;
        let failure = failure.ok_or_else(|| error::timeout("its sentinels or cluster nodes"))?;
        let unowned =
            || Error::new(ErrorKind::Unavailable, format_args!("no Redis node serves slot {slot}"));
        topology.owner(slot).ok_or_else(|| failure.unwrap_or_else(unowned))
    }

    /// If the one configured server turns out to be a node of a cluster, goes by that from now on.
    pub(crate) async fn join_cluster(&self, pool: &Arc<Pool>) -> Result<(), Error> {
        let Deployment { config, topology, .. } = &*self.deployment;
        let runtime = housekeeper().ok_or_else(error::runtime_ended)?;
        let map = ask_cluster(pool, config.servers.addresses()).await?;
        self.deployment.set_layout(Layout::Cluster);
        topology.map.send_replace(Some(Ok(map)));
        self.start(&runtime);
        Ok(())
    }

    /// Has the map checked soon.
    pub(crate) fn recheck_soon(&self) {
        self.recheck.notify_one();
    }

    fn start(&self, runtime: &Handle) {
        self.task.lock().get_or_insert_with(|| {
            let pool = Pool::new(self.deployment.clone(), runtime.clone(), 1);
            runtime.spawn(keep_current(pool, self.recheck.clone())).abort_handle()
        });
    }

    pub(crate) fn stop(&self) {
        if let Some(task) = self.task.lock().take() {
            task.abort();
            self.deployment.topology.map.send_replace(None);
        }
    }
}

impl Drop for Discovery {
    fn drop(&mut self) {
        self.stop();
    }
}

async fn keep_current(pool: Arc<Pool>, recheck: Arc<Notify>) {
    let Deployment { config, topology, .. } = &*pool.deployment;
    loop {
        let found = match &config.servers {
            Servers::Sentinel { service, sentinels } => {
                ask_sentinels(&pool, service, sentinels).await
            }
            servers => ask_cluster(&pool, servers.addresses()).await,
        };
        topology.map.send_modify(|map| {
            if found.is_ok() || !matches!(map, Some(Ok(_))) {
                *map = Some(found);
            }
        });
        if let Some(timekeeper) = topology.owner(0).filter(|_| pool.deployment.is_cluster()) {
            // This process may have no calls for that node. It does not wait, in case the node hangs.
            let open = pool.get(Role::Primary, &timekeeper, &mut Budget::new(Duration::ZERO)).await;
            if let Some(open) = open.ok().filter(|it| it.is_time_due(TIME_INTERVAL)) {
                let deployment = pool.deployment.clone();
                tokio::spawn(async move { deployment.read_time(&open).await });
            }
        }
        sleep(SHORTEST_INTERVAL).await;
        let _ = timeout(POLL_INTERVAL - SHORTEST_INTERVAL, recheck.notified()).await;
    }
}

/// The primary that most sentinels name. A tie keeps the present one.
async fn ask_sentinels(
    pool: &Arc<Pool>,
    service: &str,
    sentinels: &[Address],
) -> Result<Map, Error> {
    let Deployment { config, topology, .. } = &*pool.deployment;
    let command = Command::Plain("SENTINEL", vec![text("get-master-addr-by-name"), text(service)]);
    let ask = async |sentinel| {
        let reply = pool.send(Role::Sentinel, sentinel, &command, config.connect_timeout).await?;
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

async fn ask_cluster(pool: &Arc<Pool>, seeds: &[Address]) -> Result<Map, Error> {
    let Deployment { config, topology, .. } = &*pool.deployment;
    let command = Command::Plain("CLUSTER", vec![text("SLOTS")]);
    let ask = async |address: &Address| {
        let reply = pool.send(Role::Primary, address, &command, config.connect_timeout).await?;
        let empty = || {
            Error::new(
                ErrorKind::Unavailable,
                format_args!("the cluster at {address} has no slots assigned"),
            )
        };
        slots(&reply, address).filter(|map| !map.is_empty()).ok_or_else(empty)
    };
    let mut known: Vec<_> = topology.primaries().into_iter().map(|(_, address)| address).collect();
    known.sort_by_cached_key(|_| random::<u64>());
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
