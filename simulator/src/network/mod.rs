//! A `MemoryBackend`, or the `Store` adapter, behind a network that delays, reorders and loses messages.

mod cells;
mod connection;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, Weak};

use cells::Cells;
use connection::Connection;
use dogpile::backend::*;
use dogpile::{Error, ErrorKind, MemoryBackend};
use futures_util::FutureExt;
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::functions::{Value, key_of, target_of};
use crate::plan::{SHARDS, Server, TIMEOUT, Trouble};
use crate::target::Target;
use crate::world::{World, sleep};

/// The longest that a message takes one way, unless the network is flaky.
pub(crate) const SLOWEST_MESSAGE: u32 = 40;
/// The longest that a request can take effect after it was sent.
pub(crate) const LATEST_REQUEST: u32 = 3 * TIMEOUT;

/// A safeguard to take out of the backend, to show that the checks notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// The backend keeps its rules.
    None,
    /// Every commit stores.
    NoFence,
    /// Stamps never change.
    NoStamps,
    /// Every claim wins.
    NoLease,
    /// A lease that is given back goes on holding others off.
    NoRelease,
    /// Every claim for a permit wins.
    NoPermits,
    /// The stamps of dependencies never change.
    NoDependents,
    /// Expiring a stamp does nothing.
    NoGroupExpiry,
    /// It does not say which shard a key is on.
    NoShards,
    /// On the `Store` adapter, every swap succeeds.
    NoCompare,
}

/// One server, which all hosts share.
pub(crate) struct Node {
    world: Arc<World>,
    server: Server,
    memory: MemoryBackend,
    /// In its place, for some seeds.
    cells: Option<Cells>,
    links: Mutex<Vec<Weak<Link>>>,
    /// The stamps that each target was last read with.
    groups: Mutex<[Vec<Key>; Target::ALL.len()]>,
    /// The keys for which a claim has been refused since their last commit.
    awaited: Mutex<BTreeSet<Key>>,
    /// The source of each entry that has been sent here, by its target and its id.
    sources: Mutex<BTreeMap<(usize, Vec<u8>), usize>>,
}

impl Node {
    pub(crate) fn new(world: &Arc<World>, server: Server) -> Arc<Self> {
        let (links, groups, awaited, sources) = Default::default();
        let memory = MemoryBackend::new();
        let cells = world.settings.is_on_a_store.then(|| Cells::new(world, &memory));
        Arc::new(Self {
            world: world.clone(),
            server,
            memory,
            cells,
            links,
            groups,
            awaited,
            sources,
        })
    }

    pub(crate) fn connect(
        self: &Arc<Self>,
        host: usize,
        region: usize,
        notices: bool,
    ) -> Connection {
        let storage: Box<dyn Backend> = match &self.cells {
            Some(cells) => Box::new(StoreBackend::new(cells.clone())),
            None => Box::new(self.memory.clone()),
        };
        let link = Arc::new(Link {
            node: self.clone(),
            storage,
            host,
            region,
            listener: Mutex::default(),
        });
        if notices {
            self.links.lock().unwrap().push(Arc::downgrade(&link));
            for fault in self
                .world
                .faults
                .iter()
                .filter(|it| it.strikes(self.server, host) && it.is_on(link.subscribed_to()))
            {
                let resumes_in = fault.during.end.checked_sub(self.world.ms());
                if let (Some(resumes_in), true) = (resumes_in, stops_notices(fault.trouble)) {
                    let link = Arc::downgrade(&link);
                    tokio::spawn(async move {
                        sleep(resumes_in).await;
                        link.upgrade().and_then(|link| link.listener()).inspect(Listener::missed);
                    });
                }
            }
        }
        Connection(link)
    }

    /// Removes the target's entry or one of its stamps, and tells nobody.
    pub(crate) fn evict(&self, target: Target, stamp: bool) {
        let groups = &self.groups.lock().unwrap()[target.index()];
        let group = groups.choose(&mut self.world.state().rng).filter(|_| stamp);
        let key = group.unwrap_or(key_of(target)).clone();
        self.cells.iter().for_each(|cells| cells.evict(&key));
        self.memory.apply(&[Change::Remove(key)], Token::random()).now_or_never().unwrap().unwrap();
    }

    fn publish(&self, key: &Key, origin: Token, from: usize) {
        self.publish_write(key, origin, from, None);
    }

    fn publish_write(&self, key: &Key, origin: Token, from: usize, operation: Option<usize>) {
        for link in self.links.lock().unwrap().iter().filter_map(Weak::upgrade) {
            if link.troubles(link.subscribed_to()).any(stops_notices) {
                continue;
            }
            let (key, delay) = (key.clone(), link.delay());
            tokio::spawn(async move {
                sleep(delay).await;
                if let Some(target) = target_of(&key).filter(|_| link.region != from) {
                    let world = &link.node.world;
                    world.record(|history, now| {
                        history.regions[link.region].notices.push((now, target))
                    });
                }
                link.node.world.record(|history, now| {
                    history.regions[link.region].heard.extend(operation.map(|it| (now, it)))
                });
                link.listener().inspect(|listener| listener.changed(key.as_str(), origin));
            });
        }
    }

    /// With shards, stamps are read apart from their entries, so any target may be said to have them.
    fn note_groups(&self, target: Option<Target>, read: &[Key]) {
        let mut all = self.groups.lock().unwrap();
        match (target, self.world.settings.sharding) {
            (Some(target), None) => all[target.index()] = read.to_vec(),
            (None, Some(_)) => {
                let target = self.world.state().rng.random_range(0..all.len());
                all[target] = read.to_vec();
            }
            _ => {}
        }
    }

    /// What `expire` leaves alone of an entry's revision.
    fn name(target: Target, entry: &[u8]) -> (usize, Vec<u8>) {
        (target.index(), Revision::of(entry).as_bytes()[5..].to_vec())
    }

    /// Call it in the task that stores the record.
    fn note_sent(&self, key: &Key, record: &Record) -> Option<usize> {
        let target = target_of(key).filter(|target| *target != Target::Counter)?;
        let source = Value::being_stored(&self.world, &record.bytes);
        self.sources.lock().unwrap().insert(Self::name(target, &record.bytes), source);
        Some(source)
    }

    fn source_of(&self, target: Target, entry: &[u8]) -> Option<usize> {
        self.sources.lock().unwrap().get(&Self::name(target, entry)).copied()
    }

    fn note_stored(&self, source: usize) {
        if self.server == Server::Primary {
            self.world.record(|history, now| history.sources[source].stored = now);
        }
    }
}

fn stops_notices(trouble: Trouble) -> bool {
    matches!(trouble, Trouble::Refusing | Trouble::Hung | Trouble::Deaf)
}

/// The way from one region to one server.
struct Link {
    node: Arc<Node>,
    storage: Box<dyn Backend>,
    host: usize,
    region: usize,
    listener: Mutex<Option<Listener>>,
}

impl Link {
    fn listener(&self) -> Option<Listener> {
        self.listener.lock().unwrap().clone()
    }

    fn subscribed_to(&self) -> u16 {
        self.host as u16 % SHARDS
    }

    fn shard(&self, key: &Key) -> u16 {
        self.node.world.settings.shard(self.node.server, key)
    }

    fn troubles(&self, shard: u16) -> impl Iterator<Item = Trouble> {
        let Node { world, server, .. } = &*self.node;
        let now = world.ms();
        let own = world.faults.iter().filter(|fault| fault.strikes(*server, self.host));
        let own = own.filter(move |fault| fault.is_on(shard));
        own.filter(move |fault| fault.during.contains(&now)).map(|fault| fault.trouble)
    }

    fn has(&self, trouble: Trouble, shard: u16) -> bool {
        self.troubles(shard).any(|other| other == trouble)
    }

    fn delay(&self) -> u32 {
        let world = &self.node.world;
        let rng = &mut world.state().rng;
        let slow = rng.random_ratio(1, world.settings.slow_one_in);
        rng.random_range(0..=if slow { SLOWEST_MESSAGE } else { 1 })
    }

    /// How long a message takes one way, or `None` if it is lost.
    fn travel(&self, shard: u16) -> Option<u32> {
        let flaky = self
            .has(Trouble::Flaky, shard)
            .then(|| self.node.world.state().rng.random_range(0..10));
        match flaky {
            _ if self.has(Trouble::Hung, shard) => None,
            Some(0) => None,
            Some(1) => Some(self.node.world.state().rng.random_range(0..LATEST_REQUEST)),
            _ => Some(self.delay()),
        }
    }

    fn has_room(&self, key: &Key) -> Result<(), Error> {
        if self.has(Trouble::Full, self.shard(key)) {
            Err(Error::new(ErrorKind::Rejected, "full"))
        } else {
            Ok(())
        }
    }
}
