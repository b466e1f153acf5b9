//! Which primary owns which slots. Outside Cluster, one owns them all.

use std::ops::RangeInclusive;

use dogpile_core::Error;
use tokio::sync::watch;

use crate::address::Address;
use crate::config::Servers;

pub(crate) type Map = Vec<(RangeInclusive<u16>, Address)>;

pub(crate) fn whole(address: Address) -> Map {
    vec![(0..=u16::MAX, address)]
}

fn owner(map: &Map, slot: u16) -> Option<&Address> {
    let (slots, owner) = map.get(map.partition_point(|(slots, _)| *slots.end() < slot))?;
    slots.contains(&slot).then_some(owner)
}

pub(crate) struct Topology {
    /// The last map that was found; before the first, why there is none.
    pub(crate) map: watch::Sender<Option<Result<Map, Error>>>,
}

impl Topology {
    pub(crate) fn new(servers: &Servers) -> Self {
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
        self.with(|map| owner(map, slot).cloned())
    }

    /// The first slot of this one's owner, which a failover does not change. Slots without an owner
    /// count as one more shard.
    pub(crate) fn shard(&self, slot: u16) -> Option<u64> {
        self.with(|map| {
            let first = owner(map, slot).and_then(|own| map.iter().find(|(_, other)| other == own));
            Some(first.map_or(u64::MAX, |(slots, _)| (*slots.start()).into()))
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
