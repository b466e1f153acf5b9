//! One function's copies, decoded and typed.

use std::hash::{BuildHasher, BuildHasherDefault, Hash, Hasher};
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use foldhash::fast::RandomState;
use papaya::{Equivalent, Guard, HashMap};
use smallvec::SmallVec;

use super::eviction::{Id, Shelf};
use super::{Local, Slots};
use crate::clock::{AtomicTick, Tick};
use crate::entry::Revision;
use crate::expiry::Life;
use crate::flow::Flights;
use crate::function::Cacheable;
use crate::function::Name;
use crate::key::Key;
use crate::telemetry::{Event, Meter};

const MAX_USES: u8 = 3;
/// Replaced copies are freed in batches, except those larger than this.
const LARGE: usize = 16 << 10;

/// The arguments as words, and a child region's path after them.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct LocalKey(SmallVec<[u64; 4]>);

impl From<&[u64]> for LocalKey {
    fn from(words: &[u64]) -> Self {
        Self(SmallVec::from_slice(words))
    }
}

#[inline(always)]
fn hash_words(words: &[u64]) -> u64 {
    static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::default);
    let mut hasher = SEED.build_hasher();
    words.iter().for_each(|word| hasher.write_u64(*word));
    hasher.finish()
}

impl Hash for LocalKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(hash_words(&self.0));
    }
}

/// Words and their hash.
struct ByWords<'a>(&'a [u64], u64);

impl Hash for ByWords<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.1);
    }
}

impl Equivalent<LocalKey> for ByWords<'_> {
    #[inline]
    fn equivalent(&self, key: &LocalKey) -> bool {
        // A loop, because keys are a few words long and `==` would call `memcmp`.
        self.0.len() == key.0.len() && self.0.iter().zip(&key.0).all(|(a, b)| a == b)
    }
}

/// Lets the eviction queues name a copy without holding its key.
#[derive(Hash)]
struct ByHash(u64);

impl Equivalent<LocalKey> for ByHash {
    fn equivalent(&self, key: &LocalKey) -> bool {
        hash_words(&key.0) == self.0
    }
}

#[derive(Default)]
struct AlreadyHashed(u64);

impl Hasher for AlreadyHashed {
    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, byte| hash.rotate_left(8) ^ u64::from(*byte));
    }

    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}

/// A decoded entry. The fields that every hit reads come first.
#[repr(C)]
pub(crate) struct LocalCopy<T> {
    pub(crate) value: T,
    trusted_until: AtomicTick,
    /// Until then it is fresh, and no call needs to consider a refresh.
    calm_until: Tick,
    /// The last epoch in which its marks were found intact.
    checked_in: AtomicU32,
    uses: AtomicU8,
    /// The backend never got this value, so its absence there says nothing.
    pub(crate) unshared: bool,
    pub(crate) revision: Revision,
    sum: AtomicU32,
    size: u32,
    pub(crate) slots: Slots,
    pub(crate) life: Life,
    /// A refresh is in other hands or has just failed, and need not be tried until then.
    pub(crate) resting_until: AtomicTick,
}

/// How far a copy can be relied on: while its marks add up to `sum`, and no longer than `until`.
#[derive(Clone, Copy)]
pub(crate) struct Trust {
    pub(crate) sum: u32,
    pub(crate) until: Tick,
}

/// What a copy is made from, besides its value.
pub(crate) struct Provenance {
    pub(crate) revision: Revision,
    pub(crate) life: Life,
    pub(crate) calm_until: Tick,
    pub(crate) size: usize,
    pub(crate) slots: Slots,
    pub(crate) trust: Trust,
    pub(crate) unshared: bool,
}

impl<T> LocalCopy<T> {
    #[inline]
    pub(crate) fn trust(&self) -> Trust {
        Trust { sum: self.sum.load(Relaxed), until: self.trusted_until.get() }
    }

    /// The backend still has this revision. Each half is true by itself, so they need no lock.
    pub(crate) fn confirm(&self, trust: Trust) {
        // Written only if it differs, so that readers on other cores keep their cache line.
        if self.sum.load(Relaxed) != trust.sum {
            self.sum.store(trust.sum, Relaxed);
        }
        self.extend(trust.until);
    }

    pub(crate) fn extend(&self, until: Tick) {
        if until > self.trusted_until.get() {
            self.trusted_until.raise(until);
        }
    }

    /// Marks only go up, so this sum will not match again.
    pub(crate) fn disown(&self) {
        self.sum.fetch_sub(1, Relaxed);
        self.checked_in.fetch_sub(1, Relaxed);
    }

    #[inline(never)]
    fn check(&self, local: &Local, epoch: u32, now: Tick) -> bool {
        let trusted = local.trusts(&self.slots, self.trust(), now);
        if trusted {
            self.checked_in.store(epoch, Relaxed);
        }
        trusted
    }

    #[inline]
    pub(crate) fn touch(&self) {
        let uses = self.uses.load(Relaxed);
        if uses < MAX_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }
}

pub(crate) struct Table<T> {
    copies: HashMap<LocalKey, LocalCopy<T>, BuildHasherDefault<AlreadyHashed>>,
    pub(crate) meter: Arc<Meter>,
    pub(crate) flights: Flights<T>,
    /// `None` for direct calls.
    pub(crate) name: Option<Name>,
    /// The function's stamp in the root region, which most calls need.
    pub(crate) root_group: Option<Key>,
    shelf: u32,
}

impl<T: Cacheable> Table<T> {
    pub(super) fn new(
        name: Option<Name>,
        root_group: Option<Key>,
        meter: Arc<Meter>,
        shelf: u32,
    ) -> Self {
        Self {
            copies: HashMap::default(),
            meter,
            flights: Flights::default(),
            name,
            root_group,
            shelf,
        }
    }

    #[inline(always)]
    pub(super) fn hit(&self, local: &Local, key: &[u64]) -> Option<T> {
        let key = ByWords(key, hash_words(key));
        let guard = self.copies.guard();
        let copy = self.copies.get(&key, &guard)?;
        // After the look-up, so that its cache misses and the clock overlap.
        let (now, epoch) = (local.clock.at_latest(), local.marks.epoch());
        let in_time = now < copy.calm_until.min(copy.trusted_until.get());
        if !(in_time && (copy.checked_in.load(Relaxed) == epoch || copy.check(local, epoch, now))) {
            return None;
        }
        copy.touch();
        self.meter.local_hit();
        Some(copy.value.clone())
    }

    pub(crate) fn with<R>(
        &self,
        key: &LocalKey,
        read: impl FnOnce(&LocalCopy<T>) -> Option<R>,
    ) -> Option<R> {
        self.copies.get(key, &self.copies.guard()).and_then(read)
    }

    pub(crate) fn keep(&self, local: &Local, key: &LocalKey, value: T, from: Provenance) {
        let Provenance { revision, life, calm_until, size, slots, trust, unshared } = from;
        let copy = LocalCopy {
            value,
            trusted_until: AtomicTick::new(trust.until),
            calm_until,
            checked_in: AtomicU32::new(local.marks.epoch().wrapping_sub(1)),
            resting_until: AtomicTick::default(),
            slots,
            sum: AtomicU32::new(trust.sum),
            uses: AtomicU8::new(0),
            unshared,
            revision,
            // Entries are far smaller than 4 GiB.
            size: size as u32,
            life,
        };
        let now = local.clock.now();
        let guard = self.copies.guard();
        let mut queues = local.queues.lock();
        let old = self.copies.get(key, &guard);
        if !queues.fits(size) {
            old.inspect(|old| old.disown());
            return;
        }
        if let Some(old) = old {
            copy.uses.store(old.uses.load(Relaxed), Relaxed);
            copy.touch();
            queues.bytes -= old.size as usize;
        } else {
            queues.make_room(1, size, now);
            queues.admit(Id { hash: hash_words(&key.0), shelf: self.shelf });
        }
        self.copies.insert(key.clone(), copy, &guard);
        queues.bytes += size;
        queues.make_room(0, 0, now);
        drop(queues);
        if size > LARGE {
            guard.flush();
        }
    }
}

impl<T: Cacheable> Shelf for Table<T> {
    fn spend(&self, hash: u64, all: bool, now: Tick) -> bool {
        self.copies.pin().get(&ByHash(hash)).is_some_and(|copy| {
            let uses = copy.uses.load(Relaxed);
            copy.uses.store(if all { 0 } else { uses.saturating_sub(1) }, Relaxed);
            uses > 0 && now < copy.life.gone_at
        })
    }

    fn evict(&self, hash: u64) -> usize {
        self.meter.count(Event::Eviction);
        self.copies.pin().remove(&ByHash(hash)).map_or(0, |copy| copy.size as usize)
    }

    fn clear(&self) {
        let guard = self.copies.guard();
        self.copies.clear(&guard);
        guard.flush();
    }
}
