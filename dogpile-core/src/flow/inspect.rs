//! What a key holds, without using it.

use std::time::Duration;

use super::address::{Address, Fetched, Groups};
use super::cache::Cache;
use super::call::Place;
use super::entryless;
use crate::backend::Bytes;
use crate::clock::Tick;
use crate::codec::Encoding;
use crate::engine::Engine;
use crate::entry::Entry;
use crate::error::{Error, ErrorKind};
use crate::key::{Key, KeyParts, RegionPath};
use crate::local::LocalCopy;

/// What [`Region::inspect`](crate::Region::inspect) finds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inspection {
    /// The key's entry, if it is fresh or stale.
    pub entry: Option<EntryInfo>,
    /// Whether any process is loading the key. `None` if this one is not, and the backend
    /// [cannot tell](crate::backend::Backend::is_leased) of others.
    pub is_loading: Option<bool>,
}

/// An entry without its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EntryInfo {
    /// How long ago it was stored.
    pub age: Duration,
    /// How much longer it is fresh. Zero if it is stale.
    pub fresh_for: Duration,
    /// How long it may be served stale after that.
    pub stale_for: Duration,
    /// Its bytes, with the header and without the key.
    pub size: usize,
    /// `None` if the value is not in the backend, but is kept in each process.
    pub encoding: Option<Encoding>,
    /// How long its load took. `None` if it was written and not loaded. Without a backend it is
    /// also `None` once a refresh has failed.
    pub load_time: Option<Duration>,
}

impl EntryInfo {
    fn new(now: Tick, [fresh_until, gone_at]: [Tick; 2], age: Duration, load: Duration) -> Self {
        let fresh_for = fresh_until.min(gone_at).since(now);
        let (stale_for, load_time) =
            (gone_at.since(now) - fresh_for, Some(load).filter(|it| !it.is_zero()));
        Self { age, fresh_for, stale_for, size: 0, encoding: None, load_time }
    }

    fn of_copy(copy: &LocalCopy, now: Tick) -> Self {
        let ((born, load), ends) = (copy.birth(), [copy.life().fresh_until, copy.gone_at()]);
        Self { size: copy.size as usize, ..Self::new(now, ends, now.since(born), load) }
    }
}

/// What the backend holds under an entry's key.
#[derive(Debug)]
pub enum Contents {
    /// Nothing.
    Missing,
    /// So many bytes that are no entry of a known format.
    Foreign(usize),
    /// An entry and its encoded value. One with no time left is dead, and only takes up room.
    Entry(EntryInfo, Bytes),
}

/// An entry's key, and what is needed to judge it.
pub(crate) struct EntryKey {
    pub(crate) key: Key,
    path: RegionPath,
    function: Option<String>,
}

impl EntryKey {
    /// `None` unless it is the key of an entry under this root.
    pub(crate) fn of(engine: &Engine, key: Key) -> Option<Self> {
        let parts = KeyParts::of(key.as_str())?;
        let (path, function) = (engine.host.names.path_of(&parts)?, parts.function.map(Into::into));
        Some(Self { key, path, function })
    }

    /// What a whole key stands for, or a name as `keys` lists it. `f(7)` can be a direct key too.
    pub(crate) fn named(place: Place<'_>, text: &str) -> Result<Vec<Self>, Error> {
        let Place { engine, path, .. } = place;
        let names = &engine.host.names;
        if text.strip_prefix(names.prefix()).is_some_and(|rest| rest.starts_with(":{")) {
            let cause = match KeyParts::of(text) {
                Some(_) => "the key is under another root region",
                None => "the key is no entry's: that is like `prefix:{region:f(7)}`",
            };
            let entry_key = Self::of(engine, text.into());
            return Ok(vec![entry_key.ok_or_else(|| Error::new(ErrorKind::Key, cause))?]);
        }
        let keys = [names.direct_entry(path, text), names.listed_entry(path, text)];
        Ok(keys.into_iter().filter_map(|key| Self::of(engine, key)).collect())
    }

    async fn fetch(&self, engine: &Engine) -> Result<Fetched, Error> {
        let groups = Groups::new(engine, &self.path, self.function.as_deref(), &[])?;
        let address = Address::new(engine, self.key.clone(), groups);
        address.fetch_primary(engine, &engine.host.meter).await
    }

    pub(crate) async fn is_live(&self, engine: &Engine) -> Result<bool, Error> {
        Ok(self.fetch(engine).await?.live.is_some())
    }

    pub(crate) async fn contents(&self, engine: &Engine) -> Result<Contents, Error> {
        let fetched = self.fetch(engine).await?;
        let Some(stored) = fetched.stored else { return Ok(Contents::Missing) };
        let Some(entry) = Entry::parse(stored.clone()) else {
            return Ok(Contents::Foreign(stored.len()));
        };
        let ends = fetched.live.map_or([Tick::PAST; 2], |(_, it)| [it.fresh_until, it.gone_at]);
        let age = entry.age(engine.failover.primary.backend.now());
        let info = EntryInfo {
            size: stored.len(),
            encoding: (!entry.is_valueless()).then_some(entry.encoding),
            ..EntryInfo::new(engine.config.clock.now(), ends, age, entry.load())
        };
        Ok(Contents::Entry(info, stored.slice_ref(entry.value())))
    }

    pub(crate) async fn is_loading(&self, engine: &Engine) -> Result<Option<bool>, Error> {
        if Cache::all(engine).iter().any(|cache| cache.flights.is_loading(&self.key)) {
            return Ok(Some(true));
        }
        let primary = engine.failover.primary_for(&self.key)?;
        primary.run(&engine.host.meter, &self.key, primary.backend.is_leased(&self.key)).await
    }

    pub(crate) async fn inspect(&self, engine: &Engine) -> Result<Inspection, Error> {
        // First, so that a load which ends meanwhile shows as the one or as its entry.
        let is_loading = self.is_loading(engine).await?;
        let entry = match self.contents(engine).await? {
            Contents::Entry(info, _) if !(info.fresh_for + info.stale_for).is_zero() => Some(info),
            _ => entryless::find(engine, &self.key, EntryInfo::of_copy),
        };
        Ok(Inspection { entry, is_loading })
    }
}
