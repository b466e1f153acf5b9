//! What all connections to one Redis share: its settings, and what has been found out about it.

use std::fmt::{self, Display};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::Instant;

use dogpile_core::Error;
use dogpile_core::backend::Key;
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::clock::ServerClock;
use crate::config::{Checked, Servers};
use crate::connection::Connection;
use crate::topology::Topology;

/// What is behind the address, and so which keys can go into one command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    /// Not found out yet. Each script keeps to one slot, which is right anywhere.
    Unknown,
    /// One server has all keys.
    Single,
    /// One endpoint may hide several shards. A script must keep to one slot.
    Proxy(ProxyKind),
    /// So must every command, and it goes to that slot's owner.
    Cluster,
}

/// What a proxy was seen to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ProxyKind {
    /// It had one server for all keys. Nothing would tell if it got another.
    OneShard,
    /// It reads from several shards in one command.
    SplitReads,
    /// It refuses that too.
    OneSlotOnly,
}

impl Layout {
    const ALL: [Self; 6] = [
        Self::Unknown,
        Self::Single,
        Self::Cluster,
        Self::Proxy(ProxyKind::OneShard),
        Self::Proxy(ProxyKind::SplitReads),
        Self::Proxy(ProxyKind::OneSlotOnly),
    ];

    fn number(self) -> u8 {
        Self::ALL.iter().take_while(|it| **it != self).count() as u8
    }

    pub(crate) fn lets_reads_span_slots(self) -> bool {
        !matches!(self, Self::Cluster | Self::Proxy(ProxyKind::OneSlotOnly))
    }
}

pub(crate) struct Deployment {
    pub(crate) config: Checked,
    pub(crate) topology: Topology,
    pub(crate) clock: ServerClock,
    /// Its place in [`Layout::ALL`]. Every read asks several times.
    layout: AtomicU8,
    /// Why nothing can be shared, as it was last logged.
    pub(crate) logged_cause: Mutex<Option<String>>,
    /// When PUBLISH was last refused, by channel.
    pub(crate) publish_refused: Mutex<HashMap<String, Instant>>,
    /// When an entry could last not be staged or renamed.
    pub(crate) staging_failed: Mutex<Option<Instant>>,
    /// The last try to renew a connection's credentials failed.
    pub(crate) is_renewal_failing: AtomicBool,
    has_warned_of_notices: AtomicBool,
}

impl Deployment {
    pub(crate) fn new(config: Checked) -> Self {
        let is_cluster = matches!(config.servers, Servers::Cluster(_));
        let (clock, logged_cause, publish_refused, is_renewal_failing, has_warned_of_notices) =
            Default::default();
        Self {
            topology: Topology::new(&config.servers),
            layout: if is_cluster { Layout::Cluster } else { Layout::Unknown }.number().into(),
            config,
            clock,
            logged_cause,
            publish_refused,
            staging_failed: Mutex::default(),
            is_renewal_failing,
            has_warned_of_notices,
        }
    }

    pub(crate) fn layout(&self) -> Layout {
        Layout::ALL[usize::from(self.layout.load(SeqCst))]
    }

    /// A cluster stays one, since its addresses have replaced the configured one.
    pub(crate) fn set_layout(&self, to: Layout) {
        let change = |from| (from != Layout::Cluster.number()).then_some(to.number());
        let _ = self.layout.fetch_update(SeqCst, SeqCst, change);
    }

    pub(crate) fn is_cluster(&self) -> bool {
        self.layout() == Layout::Cluster
    }

    pub(crate) fn slot(&self, key: &Key) -> u16 {
        if self.is_cluster() { key.slot() } else { 0 }
    }

    pub(crate) fn shard(&self, key: &Key) -> Option<u64> {
        self.is_cluster().then(|| self.topology.shard(key.slot()))?
    }

    /// Pub/sub knows no databases, so the number is in the name.
    pub(crate) fn channel(&self, prefix: &str) -> impl Display {
        fmt::from_fn(move |f| write!(f, "{prefix}:notices:{}", self.config.db))
    }

    pub(crate) fn warn_of_no_notices(&self, error: &Error) {
        if !self.has_warned_of_notices.swap(true, Relaxed) {
            tracing::warn!(target: "dogpile", %error, "no notices: waiters poll, and copies last their `local_ttl`");
        }
    }

    /// A cluster's nodes may disagree about the time, so every process goes by slot 0's.
    pub(crate) async fn read_time(&self, from: &Connection) -> Result<(), Error> {
        let reading = from.read_time().await?;
        if !self.clock.is_set() || self.topology.owner(0).as_ref() == Some(&from.address) {
            self.clock.adjust(reading);
        }
        Ok(())
    }
}
