//! One decoded entry.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};

use crate::changes::{AtomicObserved, Changes, Moment, Observed, Validity, Watches};
use crate::clock::{AtomicTick, Tick};
use crate::entry::{Entry, Revision};
use crate::expiry::Life;

const MAX_USES: u8 = 3;

/// What a copy knows of its entry.
#[derive(Clone, Copy)]
pub(crate) struct Label {
    pub(crate) revision: Revision,
    pub(crate) life: Life,
    pub(crate) size: u32,
    /// False if serde had to make the value fit its type. It is then only for direct reads.
    pub(crate) is_exact: bool,
}

impl Label {
    /// `weight` is that of a value that is not in the entry.
    pub(crate) fn new(entry: &Entry, life: Life, weight: usize) -> Self {
        // Entries and values are far smaller than 4 GiB.
        let size = (entry.bytes.len() + weight) as u32;
        Self { revision: entry.revision(), life, size, is_exact: true }
    }
}

/// All of a copy but its value. The fields that every hit reads come first.
#[repr(C)]
pub(crate) struct LocalCopy {
    /// Until then it is a hit, for as long as [`Changes::latest`] is `checked_at`.
    hit_until: AtomicTick,
    checked_at: AtomicU64,
    uses: AtomicU8,
    /// The backend has had this value. If not, its absence there says nothing.
    shared: AtomicBool,
    pub(crate) is_exact: bool,
    pub(super) size: u32,
    pub(crate) observed: AtomicObserved,
    pub(crate) revision: Revision,
    /// With its `beta` applied, so that no call need consider a refresh before `no_refresh_before`.
    pub(crate) life: Life,
    pub(crate) watches: Watches,
    /// A refresh is in other hands or has just failed, and need not be tried until then.
    pub(crate) retry_at: AtomicTick,
}

impl LocalCopy {
    pub(crate) fn new(
        Label { revision, life, size, is_exact }: Label,
        beta: f64,
        (watches, observed): (Watches, Observed),
        shared: bool,
    ) -> Self {
        Self {
            hit_until: AtomicTick::default(),
            checked_at: AtomicU64::default(),
            uses: AtomicU8::new(0),
            shared: shared.into(),
            is_exact,
            size,
            observed: AtomicObserved::new(observed),
            revision,
            life: Life { no_refresh_before: life.no_refresh_until(beta), ..life },
            watches,
            retry_at: AtomicTick::default(),
        }
    }

    /// For the same value under an entry that `expire` has changed.
    pub(crate) fn label_under(&self, revision: Revision, life: Life) -> Label {
        Label { revision, life: life.within(self.life), size: self.size, is_exact: self.is_exact }
    }

    /// When the backend was last asked about it. Hits that are still trusted count as of now, once.
    pub(super) fn last_use(&self, changes: &Changes) -> Moment {
        let is_in_use = self.spend(true) && self.validity(changes) == Validity::Current;
        if is_in_use { changes.now() } else { self.observed.get().asked }
    }

    pub(crate) fn validity(&self, changes: &Changes) -> Validity {
        changes.validity(&self.watches, self.observed.get())
    }

    /// Fresh and current. Remembers the answer until something changes, to keep a hit short.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn is_a_hit(&self, changes: &Changes) -> bool {
        let (now, latest) = (changes.clock.at_latest(), changes.latest());
        (now < self.hit_until.get() && self.checked_at.load(Relaxed) == latest)
            || self.check(changes, now, latest)
    }

    #[cold]
    fn check(&self, changes: &Changes, now: Tick, latest: u64) -> bool {
        let observed = self.observed.get();
        let until = self.life.no_refresh_before.min(observed.trusted_until);
        let is_a_hit = self.is_exact
            && now < until
            && changes.validity(&self.watches, observed) == Validity::Current;
        if is_a_hit {
            self.checked_at.store(latest, Relaxed);
            self.hit_until.raise(until);
        }
        is_a_hit
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.shared.load(Relaxed)
    }

    pub(crate) fn mark_shared(&self) {
        self.shared.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn touch(&self) {
        let uses = self.uses.load(Relaxed);
        if uses < MAX_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }

    /// Takes one use, or all. False if it had none.
    pub(super) fn spend(&self, all: bool) -> bool {
        let uses = self.uses.load(Relaxed);
        self.uses.store(if all { 0 } else { uses.saturating_sub(1) }, Relaxed);
        uses > 0
    }

    /// Being replaced counts as a use. Returns this copy's size.
    pub(super) fn pass_uses_to(&self, successor: &Self) -> usize {
        successor.uses.store(self.uses.load(Relaxed), Relaxed);
        successor.touch();
        self.size as usize
    }
}
