//! An entry's key together with its groups, and the read that checks one against the other.

use std::sync::Arc;

use crate::backend::{Revision, Source, Stored};
use crate::changes::{Observed, Watch, Watches};
use crate::engine::Engine;
use crate::entry::Entry;
use crate::error::{Error, ErrorKind};
use crate::expiry::Life;
use crate::failover::Breaker;
use crate::key::{Key, RegionPath, Tag};
use crate::telemetry::Meter;

const MAX_GROUPS: usize = 4096;
/// An entry whose tags change faster than it can be read counts as missing.
const MAX_READS: usize = 3;

pub(crate) struct Groups {
    /// The stamps of each region from the root down, of the function if there is one, and of each
    /// tag in each of those regions. Entries record the stamps in this order.
    pub(super) keys: Arc<[Key]>,
    pub(super) tags: Vec<Tag>,
    watches: Arc<[Watch]>,
    path: RegionPath,
    function: Option<Key>,
}

impl Groups {
    pub(super) fn check_size(path: &RegionPath, tags: usize) -> Result<(), Error> {
        if (1 + path.levels().count()) * (1 + tags) <= MAX_GROUPS {
            return Ok(());
        }
        let cause =
            format_args!("an entry's tags times its region's depth must be under {MAX_GROUPS}");
        Err(Error::new(ErrorKind::Key, cause))
    }

    pub(crate) fn new(
        engine: &Engine,
        path: &RegionPath,
        function: Option<Key>,
        tags: &[Tag],
    ) -> Arc<Self> {
        let levels = || [""].into_iter().chain(path.levels());
        let tagged = |tag| levels().map(move |level| engine.names.tag_stamp(level, tag));
        let regions = levels().map(|level| engine.names.region_stamp(level));
        let keys: Arc<[Key]> =
            regions.chain(function.clone()).chain(tags.iter().copied().flat_map(tagged)).collect();
        let watches = keys.iter().map(|key| engine.changes().watch(key)).collect();
        Arc::new(Self { keys, tags: tags.to_vec(), watches, path: path.clone(), function })
    }
}

#[derive(Clone)]
pub(crate) struct Address {
    pub(crate) key: Key,
    pub(super) groups: Arc<Groups>,
    pub(super) watches: Watches,
}

/// What a backend holds under a key.
pub(crate) struct Fetched {
    pub(super) revision: Revision,
    /// Unless it is missing, unreadable, gone or in an invalidated group.
    pub(crate) live: Option<(Entry, Life)>,
    /// The entry, if it does not bear its groups' stamps.
    pub(super) unstamped: Option<Entry>,
    /// Those of the entry's tags, if they are not the caller's.
    pub(super) retagged: Option<Watches>,
    pub(super) observed: Observed,
}

impl Address {
    pub(crate) fn new(engine: &Engine, key: Key, groups: Arc<Groups>) -> Self {
        let watches = Watches { key: engine.changes().watch(&key), groups: groups.watches.clone() };
        Self { key, groups, watches }
    }

    /// Reads the entry and its stamps from the primary itself.
    pub(crate) async fn fetch_primary(
        &self,
        engine: &Engine,
        meter: &Meter,
    ) -> Result<Fetched, Error> {
        let observed = engine.changes().begin();
        self.fetch(engine, meter, engine.failover.primary_only()?, Source::Primary, observed).await
    }

    /// `observed` must have been noted before `from` was chosen: a write that changes the route
    /// must also outdate what the old route answers.
    pub(super) async fn fetch(
        &self,
        engine: &Engine,
        meter: &Meter,
        from: &Breaker,
        source: Source,
        observed: Observed,
    ) -> Result<Fetched, Error> {
        let (mut retagged, mut reads) = (None::<Box<Self>>, 0);
        loop {
            let Self { key, groups, .. } = retagged.as_deref().unwrap_or(self);
            let read = from.backend.read(key, &groups.keys, source);
            let Stored { entry: bytes, stamps } = from.run(meter, read).await?;
            reads += 1;
            let revision = bytes.as_deref().map(Revision::of).unwrap_or_default();
            let mut entry =
                bytes.and_then(|it| Entry::parse(it).or_else(|| self.report_foreign(meter)));
            if let Some(entry) = &entry
                && !entry.tags().eq(groups.tags.iter().copied())
                && reads < MAX_READS
                && let Some(other) = self.with_tags(engine, &Vec::from_iter(entry.tags()))
            {
                retagged = Some(other);
                continue;
            }
            let now = engine.config.clock.now();
            let unstamped = entry.take_if(|entry| !entry.bears(stamps.into_iter()));
            let live = entry
                .map(|entry| (entry.life(from.backend.now(), now), entry))
                .and_then(|(life, entry)| (now < life.gone_at).then_some((entry, life)));
            let retagged = retagged.map(|address| address.watches);
            return Ok(Fetched { revision, live, unstamped, retagged, observed });
        }
    }

    fn with_tags(&self, engine: &Engine, tags: &[Tag]) -> Option<Box<Self>> {
        let Groups { path, function, .. } = &*self.groups;
        Groups::check_size(path, tags.len()).ok()?;
        let groups = Groups::new(engine, path, function.clone(), tags);
        Some(Box::new(Self::new(engine, self.key.clone(), groups)))
    }

    fn report_foreign(&self, meter: &Meter) -> Option<Entry> {
        let cause = "the key holds something that is not a known kind of entry";
        meter.fault(Some(self.key.as_str()), &Error::new(ErrorKind::Codec, cause));
        None
    }
}
