//! The backend in memory.

mod locks;
mod lru;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::locks::Locks;
use self::lru::Lru;
use crate::backend::{
    Acquired, Backend, Change, Claim, Commit, Cursor, Holder, Incremented, Key, Listener,
    Listeners, Record, Release, Revision, Source, Stored, Token, async_trait, expired, incremented,
};
use crate::clock::{Clock, ManualClock, Tick};
use crate::error::{Error, ErrorKind};
use crate::key::new_stamp;
use crate::runtime::{self, PerProcess};

/// How many slots a scan or a clean-up looks at while it holds the lock.
const PAGE: usize = 1000;
pub(crate) const DEFAULT_MAX_ENTRIES: usize = 100_000;
pub(crate) const DEFAULT_MAX_BYTES: usize = 256 << 20;

/// The settings of a [`MemoryBackend`].
#[derive(Clone, Debug)]
#[must_use]
pub struct MemoryConfig {
    max_entries: usize,
    max_bytes: usize,
    cleanup_interval: Option<Duration>,
    clock: Clock,
}

impl Default for MemoryConfig {
    fn default() -> Self {
        Self {
            max_entries: DEFAULT_MAX_ENTRIES,
            max_bytes: DEFAULT_MAX_BYTES,
            cleanup_interval: Some(Duration::from_secs(1)),
            clock: Clock::default(),
        }
    }
}

impl MemoryConfig {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    pub(crate) fn on(clock: Clock) -> Self {
        Self { clock, ..Self::new() }
    }

    /// How many items it holds. Each region, function and tag in use takes one for its stamp.
    /// Default: 100,000.
    pub fn max_entries(mut self, entries: usize) -> Self {
        self.max_entries = entries;
        self
    }

    /// How many bytes of keys and encoded entries it holds. Default: 256 MiB.
    pub fn max_bytes(mut self, bytes: usize) -> Self {
        self.max_bytes = bytes;
        self
    }

    /// Frees expired entries this often; zero means only when they are next read, or evicted.
    /// Default: 1 s.
    pub fn cleanup_interval(mut self, interval: Duration) -> Self {
        self.cleanup_interval = (!interval.is_zero()).then_some(interval);
        self
    }

    /// Runs the backend on a clock that a test moves.
    pub fn clock(mut self, clock: ManualClock) -> Self {
        self.clock = Clock::Manual(clock);
        self
    }
}

/// A bounded backend in this process, which evicts what was least recently used.
///
/// Clones share their contents, so regions on clones of one behave like processes on one Redis.
/// In a forked child it starts empty.
#[derive(Clone)]
pub struct MemoryBackend(Arc<PerProcess<Shared>>);

struct Shared {
    state: Mutex<State>,
    listeners: Listeners,
    config: MemoryConfig,
}

struct State {
    items: Lru,
    locks: Locks,
}

impl MemoryBackend {
    /// A backend with the default bounds.
    pub fn new() -> Self {
        Self::with_config(MemoryConfig::new())
    }

    /// A backend with these settings.
    pub fn with_config(config: MemoryConfig) -> Self {
        Self(Arc::new(PerProcess::new(Shared::start(config))))
    }

    /// How many entries and stamps it holds, counting expired ones that are not yet freed.
    pub fn len(&self) -> usize {
        self.shared().state.lock().items.len()
    }

    /// Whether it holds nothing.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn clear(&self) {
        self.shared().state.lock().items.sweep(0, usize::MAX, Tick::NEVER, |_| {});
    }

    /// Tells nobody.
    pub(crate) fn apply_quietly(&self, change: &Change) {
        self.with(|state, now| state.apply(change, now));
    }

    fn shared(&self) -> &Shared {
        self.0.get(|parents| Shared::start(parents.config.clone()))
    }

    fn with<R>(&self, work: impl FnOnce(&mut State, Tick) -> R) -> R {
        self.shared().with(work)
    }

    fn notify(&self, key: &Key, origin: Token) {
        self.shared().listeners.notify(key, origin);
    }
}

impl Shared {
    fn start(config: MemoryConfig) -> Arc<Self> {
        let items = Lru::new(config.max_entries, config.max_bytes);
        let state = Mutex::new(State { items, locks: Locks::default() });
        let shared = Arc::new(Self { state, listeners: Listeners::default(), config });
        shared.config.cleanup_interval.inspect(|it| runtime::repeat(&shared, *it, Self::clean_up));
        shared
    }

    fn with<R>(&self, work: impl FnOnce(&mut State, Tick) -> R) -> R {
        let mut state = self.state.lock();
        work(&mut state, self.config.clock.now())
    }

    fn clean_up(&self) {
        self.with(|state, now| state.locks.sweep(now));
        let mut next = Some(0);
        while let Some(start) = next {
            next = self.with(|state, now| state.items.sweep(start, PAGE, now, |_| {}));
        }
    }
}

impl State {
    fn check_fits(&self, key: &Key, record: &Record) -> Result<(), Error> {
        if self.items.fits(key.as_str(), &record.bytes) {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Rejected,
            "the entry is larger than the MemoryBackend's `max_bytes`",
        ))
    }

    fn revision(&mut self, key: &Key, now: Tick) -> Revision {
        self.items
            .get_mut(key.as_str(), now)
            .map(|(bytes, _)| Revision::of(bytes))
            .unwrap_or_default()
    }

    fn replace(&mut self, key: &Key, new: Option<(&[u8], Tick)>) {
        self.locks.destroy(key);
        match new {
            Some((bytes, expires)) => self.items.insert(key.as_str(), bytes, expires),
            None => self.items.remove(key.as_str()),
        }
    }

    fn stamp(&mut self, group: &Key, until: Tick, now: Tick) -> Token {
        if let Some((text, expires)) = self.items.get_mut(group.as_str(), now)
            && let Some(stamp) = Token::parse(text)
        {
            *expires = until.max(*expires);
            return stamp;
        }
        let stamp = new_stamp();
        self.items.insert(group.as_str(), stamp.to_string().as_bytes(), until);
        stamp
    }

    fn apply(&mut self, change: &Change, now: Tick) {
        match change {
            Change::Store(key, record) => {
                self.replace(key, Some((&record.bytes, now + record.keep)))
            }
            Change::Remove(key) => self.replace(key, None),
            Change::Expire(key) => {
                let old = self.items.get_mut(key.as_str(), now);
                let new = old.and_then(|(bytes, expires)| Some((expired(bytes)?, *expires)));
                self.replace(key, new.as_ref().map(|(bytes, expires)| (&bytes[..], *expires)));
            }
        }
    }
}

#[async_trait]
impl Backend for MemoryBackend {
    fn now(&self) -> Duration {
        self.shared().config.clock.now().since(Tick::PAST)
    }

    async fn read(&self, key: &Key, groups: &[Key], _: Source) -> Result<Stored, Error> {
        Ok(self.with(|State { items, .. }, now| Stored {
            entry: items.get(key.as_str(), now),
            stamps: groups
                .iter()
                .map(|group| Token::parse(items.get_mut(group.as_str(), now)?.0))
                .collect(),
        }))
    }

    async fn stamps(&self, groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error> {
        Ok(self.with(|state, now| {
            groups.iter().map(|key| state.stamp(key, now + keep, now)).collect()
        }))
    }

    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error> {
        Ok(self.with(|state, now| {
            if claim.seen.is_some_and(|seen| seen != state.revision(&claim.holder.key, now)) {
                return Acquired::Changed;
            }
            state.locks.with(&claim.holder.key, now, |lock| lock.acquire(claim, now))
        }))
    }

    async fn renew(&self, holder: &Holder) -> Result<(), Error> {
        self.with(|state, now| state.locks.with(&holder.key, now, |lock| lock.renew(holder, now)));
        Ok(())
    }

    async fn commit(&self, commit: &Commit) -> Result<bool, Error> {
        let Commit { holder, fence, record, may_be_quiet } = commit;
        let (key, record) = (&holder.key, record.as_ref());
        let (committed, is_news) = self.with(|state, now| {
            let Some(is_awaited) = state.locks.with(key, now, |lock| lock.check_fence(*fence, now))
            else {
                let is_stored = |new: &Record| Revision::of(&new.bytes) == state.revision(key, now);
                return Ok((record.is_some_and(is_stored), false));
            };
            record.map_or(Ok(()), |record| state.check_fits(key, record))?;
            state.replace(key, record.map(|record| (&record.bytes[..], now + record.keep)));
            Ok((true, is_awaited || !may_be_quiet))
        })?;
        if is_news {
            self.notify(key, holder.origin);
        }
        Ok(committed)
    }

    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error> {
        if self.with(|state, now| {
            state.locks.with(&holder.key, now, |lock| lock.release(holder, why, now))
        }) {
            self.notify(&holder.key, holder.origin);
        }
        Ok(())
    }

    async fn is_leased(&self, key: &Key) -> Result<Option<bool>, Error> {
        Ok(Some(self.with(|state, now| state.locks.with(key, now, |lock| lock.is_leased(now)))))
    }

    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error> {
        self.with(|state, now| {
            for change in changes {
                if let Change::Store(key, record) = change {
                    state.check_fits(key, record)?;
                }
            }
            changes.iter().for_each(|change| state.apply(change, now));
            Ok(())
        })?;
        changes.iter().for_each(|change| self.notify(change.key(), origin));
        Ok(())
    }

    fn is_apply_atomic(&self) -> bool {
        true
    }

    fn largest_entry(&self, key: &Key) -> usize {
        self.shared().config.max_bytes.saturating_sub(key.as_str().len())
    }

    async fn discard(&self, key: &Key, revision: Revision, origin: Token) -> Result<(), Error> {
        let discarded = self.with(|state, now| {
            (state.revision(key, now) == revision).then(|| state.items.remove(key.as_str()))
        });
        discarded.inspect(|()| self.notify(key, origin));
        Ok(())
    }

    async fn increment(&self, key: &Key, by: i64, origin: Token) -> Result<Incremented, Error> {
        let result = self.with(|state, now| {
            let Some((old, &mut expires)) = state.items.get_mut(key.as_str(), now) else {
                return Incremented::NoCounter;
            };
            let (result, new) = incremented(old, by);
            if let Some(new) = new {
                state.replace(key, Some((&new, expires)));
            }
            result
        });
        if let Incremented::To(_) = result {
            self.notify(key, origin);
        }
        Ok(result)
    }

    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        let mut keys = Vec::new();
        let next = self.with(|state, now| {
            state.items.sweep(from.position as usize, PAGE, now, |key| {
                keys.extend(
                    str::from_utf8(key).ok().filter(|key| key.starts_with(prefix)).map(Key::from),
                );
            })
        });
        Ok((keys, next.map(|position| Cursor { part: 0, position: position as u64 })))
    }

    fn subscribe(&self, _: &str, listener: Listener) {
        self.shared().listeners.add(listener);
    }
}

impl Default for MemoryBackend {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryBackend").field("len", &self.len()).finish_non_exhaustive()
    }
}
