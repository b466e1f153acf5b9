//! One decoded entry.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::time::Duration;

use super::idle::Idle;
use crate::changes::{AtomicObserved, Changes, GroupChange, Moment, Observed, Validity, Watches};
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
    /// It was made from a value that the primary could not be asked about.
    pub(crate) is_unverified: bool,
}

impl Label {
    /// `weight` is that of a value that is not in the entry.
    pub(crate) fn new(entry: &Entry, life: Life, weight: usize) -> Self {
        // Entries and values are far smaller than 4 GiB.
        let size = (entry.bytes.len() + weight) as u32;
        Self { revision: entry.revision(), life, size, is_exact: true, is_unverified: false }
    }

    /// What `expire` makes of it.
    pub(crate) fn expired(self) -> Self {
        Self { revision: self.revision.expired(), life: self.life.expired(), ..self }
    }

    pub(crate) fn without_entry(life: Life, weight: usize) -> Self {
        Self {
            revision: Revision::unique(),
            life,
            size: weight as u32,
            is_exact: true,
            is_unverified: false,
        }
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
    /// `expire` has reached a copy that has no entry to show it.
    is_expired: AtomicBool,
    pub(crate) is_exact: bool,
    pub(super) size: u32,
    pub(crate) observed: AtomicObserved,
    pub(crate) revision: Revision,
    pub(crate) is_unverified: bool,
    /// With its `beta` applied, so that no call need consider a refresh before `no_refresh_before`.
    life: Life,
    pub(crate) watches: Watches,
    /// A refresh is in other hands or has just failed, and need not be tried until then.
    pub(crate) retry_at: AtomicTick,
    idle: Option<Box<Idle>>,
}

impl LocalCopy {
    pub(crate) fn new(
        Label { revision, life, size, is_exact, is_unverified }: Label,
        (beta, idle): (f64, Option<Box<Idle>>),
        (watches, observed): (Watches, Observed),
        shared: bool,
    ) -> Self {
        Self {
            hit_until: AtomicTick::default(),
            checked_at: AtomicU64::default(),
            uses: AtomicU8::new(0),
            shared: shared.into(),
            is_expired: false.into(),
            is_exact,
            size,
            observed: AtomicObserved::new(observed),
            revision,
            is_unverified,
            life: Life { no_refresh_before: life.no_refresh_until(beta), ..life },
            watches,
            retry_at: AtomicTick::default(),
            idle,
        }
    }

    /// Its deadlines, leaving `idle` aside.
    pub(crate) fn life(&self) -> Life {
        if self.is_expired.load(SeqCst) { self.life.expired() } else { self.life }
    }

    /// Its end, which a use may put off.
    pub(crate) fn gone_at(&self) -> Tick {
        self.life().gone_at.min(self.idle.as_ref().map_or(Tick::NEVER, |idle| idle.until()))
    }

    pub(crate) fn has_been_idle(&self, now: impl FnOnce() -> Tick) -> bool {
        self.idle.as_ref().is_some_and(|idle| now() >= idle.until())
    }

    /// Whether a value that it was made from, and that no backend knows of, is gone. No entry can
    /// vouch for it then. If that was only expired, so is this.
    pub(crate) fn has_lost_a_dependency(&self, changes: &Changes) -> bool {
        let change = || changes.groups_since(&self.watches, self.observed.get().began);
        let change = self.watches.is_in_process().then(change);
        if change == Some(GroupChange::Expiry) {
            self.expire();
        }
        change == Some(GroupChange::Removal)
    }

    /// Hits go on until the key's next change, so follow this with a [`Changes::fence`].
    pub(crate) fn expire(&self) {
        self.is_expired.store(true, SeqCst);
    }

    /// For the same value under an entry that `expire` has changed.
    pub(crate) fn label_under(&self, revision: Revision, life: Life) -> Label {
        let Self { size, is_exact, is_unverified, .. } = *self;
        Label { revision, life: life.within(self.life()), size, is_exact, is_unverified }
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
        let mut until = self.life().no_refresh_before.min(observed.trusted_until);
        let is_a_hit = self.is_exact
            && now < until
            && !self.has_been_idle(|| now)
            && changes.validity(&self.watches, observed) == Validity::Current;
        if is_a_hit {
            if let Some(idle) = &self.idle {
                idle.note_use(now);
                // So the first hit after each step of the clock comes here, and notes its use.
                until = now + Duration::from_nanos(1);
            }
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

    /// For a use that is no hit.
    pub(crate) fn note_use(&self, now: impl FnOnce() -> Tick) {
        self.touch();
        if let Some(idle) = &self.idle {
            idle.note_use(now());
        }
    }

    #[inline]
    pub(super) fn touch(&self) {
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
