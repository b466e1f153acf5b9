//! Which primary owns which slots. Outside Cluster, one owns them all.

use std::ops::RangeInclusive;

use dogpile_core::Error;
use dogpile_core::backend::Key;
use tokio::sync::watch;

use crate::address::Address;
use crate::clock::{Reading, ServerClock};
use crate::config::{Checked, Servers};

pub(crate) type Map = Vec<(RangeInclusive<u16>, Address)>;

pub(crate) fn whole(address: Address) -> Map {
    vec![(0..=u16::MAX, address)]
}

pub(crate) struct Topology {
    /// The last map that was found; before the first, why there is none.
    pub(crate) map: watch::Sender<Option<Result<Map, Error>>>,
}

impl Topology {
    fn new(servers: &Servers) -> Self {
        let map = match servers {
            Servers::Standalone(address) => Some(Ok(whole(address.clone()))),
            Servers::Sentinel { .. } | Servers::Cluster(_) => None,
        };
        Self { map: watch::Sender::new(map) }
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
}

/// What all connections to one Redis share.
pub(crate) struct Deployment {
    pub(crate) config: Checked,
    pub(crate) topology: Topology,
    pub(crate) clock: ServerClock,
}

impl Deployment {
    pub(crate) fn new(config: Checked) -> Self {
        Self { topology: Topology::new(&config.servers), clock: ServerClock::default(), config }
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
}
