//! An entry's key together with its groups, and the read that checks one against the other.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::dependencies::Dependencies;
use super::nesting::{self, Verification};
use super::provenance::Provenance;
use super::routing::Routing;
use crate::backend::{Bytes, Revision, Stored, Token};
use crate::changes::{Observed, WatchedGroups, Watches};
use crate::clock::Tick;
use crate::engine::Engine;
use crate::entry::Entry;
use crate::error::{Error, ErrorKind};
use crate::expiry::Life;
use crate::failover::{Reuse, Reused};
use crate::key::{Key, RegionPath, Tag};
use crate::telemetry::Meter;

/// The most stamps that a call's regions and tags may need.
const MAX_GROUPS: usize = 4096;
/// With its dependencies too. An entry counts its stamps in 16 bits.
const MAX_STAMPS: usize = 65_000;
/// An entry that changes faster than it can be read counts as missing.
const MAX_READS: usize = 5;
/// Two processes' readings of the backend's clock differ by less than this.
const CLOCK_ERROR: Duration = Duration::from_millis(50);

pub(crate) struct Groups {
    /// The stamps of each region from the root down, of the function if there is one, and of each
    /// tag in each of those regions. Entries record the stamps in this order.
    pub(super) keys: Arc<[Key]>,
    watches: Arc<WatchedGroups>,
    pub(super) path: RegionPath,
    function: Option<String>,
}

impl Groups {
    pub(crate) fn new(
        engine: &Engine,
        path: &RegionPath,
        function: Option<&str>,
        tags: &[Tag],
    ) -> Result<Arc<Self>, Error> {
        if path.depth() * (1 + tags.len()) > MAX_GROUPS {
            let cause =
                format!("an entry's tags times its region's depth must be under {MAX_GROUPS}");
            return Err(Error::new(ErrorKind::Key, cause));
        }
        Ok(Self::of_any_size(engine, path, function, tags))
    }

    fn of_any_size(
        engine: &Engine,
        path: &RegionPath,
        function: Option<&str>,
        tags: &[Tag],
    ) -> Arc<Self> {
        let (names, levels) = (&engine.host.names, || [""].into_iter().chain(path.levels()));
        let tagged = tags.iter().flat_map(|tag| levels().map(|level| names.tag_stamp(level, *tag)));
        let regions = levels().map(|level| names.region_stamp(level));
        let function_stamp = function.map(|function| names.function_stamp(path, function));
        let keys: Arc<[Key]> = regions.chain(function_stamp).chain(tagged).collect();
        let stamps = keys.iter().map(|key| engine.changes().watch(key)).collect();
        let watches = Arc::new(WatchedGroups { stamps, tags: tags.to_vec() });
        Arc::new(Self { keys, watches, path: path.clone(), function: function.map(Into::into) })
    }

    pub(super) fn tags(&self) -> &[Tag] {
        &self.watches.tags
    }
}

#[derive(Clone)]
pub(crate) struct Address {
    key: Key,
    pub(super) groups: Arc<Groups>,
    pub(super) watches: Watches,
}

/// What a backend holds under a key.
pub(crate) struct Fetched {
    /// As it is stored, which is what a claim names.
    pub(super) revision: Revision,
    /// What the key holds, whatever it is.
    pub(super) stored: Option<Bytes>,
    /// Unless it is missing, unreadable, gone or in an invalidated group.
    pub(crate) live: Option<(Entry, Life)>,
    /// The entry differs from a stamp whose shard is out, and either may be the newer.
    pub(super) is_in_doubt: bool,
    pub(super) provenance: Provenance,
}

impl Fetched {
    /// Whether the entry with this revision is still there, and no more expired than it was.
    pub(super) fn confirms(&self, revision: Revision) -> bool {
        self.live.as_ref().is_some_and(|(entry, _)| entry.revision() == revision)
    }
}

impl Address {
    pub(crate) fn new(engine: &Engine, key: Key, groups: Arc<Groups>) -> Self {
        let watches = Watches { key: engine.changes().watch(&key), groups: groups.watches.clone() };
        Self { key, groups, watches }
    }

    pub(crate) fn key(&self) -> &Key {
        &self.key
    }

    /// The same key with these tags.
    pub(super) fn tagged(&self, engine: &Engine, tags: &[Tag]) -> Option<Self> {
        let Groups { path, function, .. } = &*self.groups;
        (path.depth() * (1 + tags.len()) <= MAX_STAMPS).then(|| {
            Self::new(
                engine,
                self.key.clone(),
                Groups::of_any_size(engine, path, function.as_deref(), tags),
            )
        })
    }

    /// The same key with these tags as well.
    pub(super) fn with_more_tags(
        &self,
        engine: &Engine,
        tags: impl Iterator<Item = Tag>,
    ) -> Option<Self> {
        let all = BTreeSet::from_iter(tags.chain(self.groups.tags().iter().copied()));
        if all.len() == self.groups.tags().len() {
            Some(self.clone())
        } else {
            self.tagged(engine, &Vec::from_iter(all))
        }
    }

    /// Adds the entry's tags. True if the entry then has them all.
    pub(super) fn add_tags_of(&mut self, engine: &Engine, entry: &Entry) -> bool {
        if let Some(tagged) = self.with_more_tags(engine, entry.tags()) {
            *self = tagged;
        }
        entry.tags().eq(self.groups.tags().iter().copied())
    }

    /// The stamps of its regions below the root, and of its function.
    pub(super) fn own_stamps(&self) -> &[Key] {
        &self.groups.keys[1..self.groups.path.depth() + usize::from(self.groups.function.is_some())]
    }

    /// Reads the entry and its stamps from the primary itself, or fails.
    pub(crate) async fn fetch_primary(
        &self,
        engine: &Engine,
        meter: &Meter,
    ) -> Result<Fetched, Error> {
        self.fetch(engine, meter, &mut Routing::primary_only(), None).await
    }

    /// Whether the primary still has this entry, for a value that is to ride on it.
    pub(super) async fn has_carrier(
        &self,
        engine: &Engine,
        meter: &Meter,
        carrier: Revision,
    ) -> Option<bool> {
        let fetched = self.fetch(engine, meter, &mut Routing::for_a_carrier(), None).await;
        Some(fetched.ok().filter(|it| !it.is_in_doubt)?.confirms(carrier))
    }

    /// Reads them from wherever the routing leads, after the stamps that a `dependent` would bear.
    pub(super) async fn fetch(
        &self,
        engine: &Engine,
        meter: &Meter,
        routing: &mut Routing,
        dependent: Option<&Arc<Dependencies>>,
    ) -> Result<Fetched, Error> {
        let (mut retagged, mut reads, mut reuse) = (None, 0, routing.reuse());
        loop {
            let address @ Self { groups, .. } = retagged.as_ref().unwrap_or(self);
            if let Some(dependent) = dependent {
                Box::pin(dependent.prepare(engine, (self, groups.tags()), routing)).await;
            }
            let (observed, from) = routing.pick(engine, self.key()).await?;
            let began = engine.config.clock.now();
            let read = from.read(meter, (self.key(), &groups.keys), routing.source, reuse).await;
            let (Stored { entry: bytes, stamps }, reused) =
                read.inspect_err(|_| routing.move_on())?;
            reads += 1;
            let revision = bytes.as_deref().map(Revision::of).unwrap_or_default();
            let entry = bytes
                .clone()
                .and_then(|it| Entry::parse(it).or_else(|| self.report_foreign(meter)));
            if let Some(entry) = &entry
                && !entry.tags().eq(groups.tags().iter().copied())
                && reads < MAX_READS
                && let Some(address) = self.tagged(engine, &Vec::from_iter(entry.tags()))
            {
                retagged = Some(address);
                continue;
            }
            let (now, mut is_in_doubt) = (engine.config.clock.now(), false);
            if let Some(entry) = entry.as_ref().filter(|it| !it.bears(stamps.iter().copied())) {
                let born = now - entry.age(from.backend.now()) + CLOCK_ERROR;
                // Shards are read apart, and a whole load can fit between a stamp and the entry.
                let may_be_misread =
                    born > began && !from.backend.is_apply_atomic() && reads < MAX_READS;
                if reused.recent.is_some() || may_be_misread {
                    reuse = reuse.min(Reuse::InAnOutage);
                    continue;
                }
                is_in_doubt = may_be_newer(entry, born, &stamps, &reused);
            }
            let live = entry
                .and_then(|entry| entry.under(&stamps))
                .map(|entry| (entry.life(from.backend.now(), now), entry))
                .and_then(|(life, entry)| (now < life.gone_at).then_some((entry, life)));
            // A stamp that has served again has used up some of the time for which it is trusted.
            let observed = Observed { began: observed.began, ..reused.recent.unwrap_or(observed) };
            let provenance = Provenance::new(
                address.watches.clone(),
                observed,
                verification(engine, routing, &reused),
            );
            return Ok(Fetched { revision, stored: bytes, live, is_in_doubt, provenance });
        }
    }

    fn report_foreign(&self, meter: &Meter) -> Option<Entry> {
        let cause = "the key holds something that is not a known kind of entry";
        meter.fault(Some(self.key().as_str()), &Error::new(ErrorKind::Codec, cause));
        None
    }
}

/// Whether all that speaks against the entry are assumed stamps, which were read before it was born.
fn may_be_newer(entry: &Entry, born: Tick, stamps: &[Option<Token>], reused: &Reused) -> bool {
    let mut against = entry.ended_stamps(stamps).peekable();
    let is_older = |at| reused.assumed.get(&at).is_some_and(|read_at| *read_at < born);
    against.peek().is_some() && against.all(is_older)
}

fn verification(engine: &Engine, routing: &Routing, reused: &Reused) -> Verification {
    // Whatever is made of the value bears the root region's stamp too, and dies with it.
    let is_harmless = |at: &usize| *at == 0 && nesting::is_inside_loads_of(engine);
    let is_sure = reused.recent.is_none() && reused.assumed.keys().all(is_harmless);
    if is_sure && routing.is_on_primary() {
        Verification::Verified
    } else {
        Verification::Unverified
    }
}
