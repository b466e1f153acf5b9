//! An entry's key together with its groups, and the read that checks one against the other.

use std::sync::Arc;

use smallvec::SmallVec;

use super::proof::Proof;
use crate::backend::{Key, Revision, Source, Stored};
use crate::breaker::Tier;
use crate::engine::Engine;
use crate::entry::Entry;
use crate::error::{Error, ErrorKind};
use crate::expiry::Life;
use crate::key::{RegionPath, Tag};
use crate::local::{Slots, Tripwire};
use crate::telemetry::Meter;

const MAX_GROUPS: usize = 4096;
/// An entry whose tags change faster than it can be read counts as missing.
const MAX_READS: usize = 3;

#[derive(Clone)]
pub(crate) struct Address {
    /// The entry; then the stamps of each region from the root down, of the function if there is
    /// one, and of each tag in each of those regions. Entries record the stamps in this order.
    keys: SmallVec<[Key; 3]>,
    pub(super) slots: Slots,
    pub(super) tags: Vec<Tag>,
    path: RegionPath,
    function: Option<Key>,
}

/// What a backend holds under a key.
pub(crate) struct Fetched {
    pub(super) revision: Revision,
    /// Unless it is missing, unreadable, gone or in an invalidated group.
    pub(crate) live: Option<(Entry, Life)>,
    /// The entry, if it does not bear its groups' stamps.
    pub(super) orphan: Option<Entry>,
    pub(super) proof: Proof,
}

impl Address {
    pub(crate) fn new(
        engine: &Engine,
        key: Key,
        path: &RegionPath,
        function: Option<Key>,
        tags: &[Tag],
    ) -> Result<Self, Error> {
        if (1 + path.levels().count()) * (1 + tags.len()) > MAX_GROUPS {
            let cause =
                format_args!("an entry's tags times its region's depth must be under {MAX_GROUPS}");
            return Err(Error::new(ErrorKind::Key, cause));
        }
        let mut keys = SmallVec::new();
        keys.push(key);
        keys.push(engine.router.identity.root_stamp.clone());
        keys.extend(path.levels().map(|level| engine.names.region_stamp(level)));
        keys.extend(function.clone());
        for tag in tags {
            let levels = [""].into_iter().chain(path.levels());
            keys.extend(levels.map(|level| engine.names.tag_stamp(level, *tag)));
        }
        let slots = keys.iter().map(|key: &Key| engine.local.marks.slot(key.as_str())).collect();
        Ok(Self { keys, slots, tags: tags.to_vec(), path: path.clone(), function })
    }

    pub(crate) fn key(&self) -> &Key {
        &self.keys[0]
    }

    pub(super) fn groups(&self) -> &[Key] {
        &self.keys[1..]
    }

    pub(super) fn tripwire(&self, engine: &Engine) -> Tripwire {
        engine.local.marks.tripwire(&self.keys)
    }

    /// Take this before the operation whose answer it is to vouch for.
    pub(super) fn proof_from_now(&self, engine: &Engine) -> Proof {
        let since = engine.tickets.cut();
        Proof { since, trust: engine.local.trust_from_now(&self.slots), slots: self.slots.clone() }
    }

    /// Reads the entry and its stamps from the first backend that `tier` routes to, if any.
    pub(crate) async fn fetch(
        &self,
        engine: &Arc<Engine>,
        meter: &Meter,
        tier: &mut Tier,
        source: Source,
    ) -> Option<Result<Fetched, Error>> {
        let mut retagged: Option<Box<Self>> = None;
        let mut reads = 0;
        loop {
            let address = retagged.as_deref().unwrap_or(self);
            // Before the routing: a write that changes the route must also void the proof.
            let proof = address.proof_from_now(engine);
            let guarded = engine.router.route(tier).await?;
            let Stored { entry: bytes, stamps } = match guarded
                .run(meter, guarded.backend.read(address.key(), address.groups(), source))
                .await
            {
                Ok(stored) => stored,
                Err(error) => return Some(Err(error)),
            };
            reads += 1;
            let revision = bytes.as_deref().map(Revision::of).unwrap_or_default();
            let mut entry =
                bytes.and_then(|bytes| Entry::parse(bytes).or_else(|| self.report_foreign(meter)));
            if let Some(entry) = &entry
                && !entry.tags().eq(address.tags.iter().copied())
                && reads < MAX_READS
                && let Ok(other) = self.with_tags(engine, &entry.tags().collect::<Vec<_>>())
            {
                retagged = Some(other.into());
                continue;
            }
            let now = engine.local.clock.now();
            let orphan = entry.take_if(|entry| !entry.bears(stamps.into_iter()));
            let live = entry
                .map(|entry| (entry.life(guarded.backend.now(), now), entry))
                .and_then(|(life, entry)| (now < life.gone_at).then_some((entry, life)));
            return Some(Ok(Fetched { revision, live, orphan, proof }));
        }
    }

    fn with_tags(&self, engine: &Engine, tags: &[Tag]) -> Result<Self, Error> {
        Self::new(engine, self.key().clone(), &self.path, self.function.clone(), tags)
    }

    fn report_foreign(&self, meter: &Meter) -> Option<Entry> {
        let error = Error::new(
            ErrorKind::Codec,
            "the key holds something that is not a known kind of entry",
        );
        meter.fault(Some(self.key().as_str()), &error);
        None
    }
}
