//! All that is kept of a value but the value.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::time::Duration;

use super::idle::Idle;
use super::label::Label;
use crate::changes::{
    AtomicObserved, Changes, Fenced, GroupChange, Moment, Observed, Validity, Watch, WatchedGroups,
    Watches,
};
use crate::clock::{AtomicTick, Tick};
use crate::entry::Revision;
use crate::expiry::{Life, ShortSpan};
use crate::key::{Key, Tag};

const MAX_USES: u8 = 3;

/// The fields that every hit reads come first.
#[repr(C)]
pub(crate) struct LocalCopy {
    /// Until then it is a hit, for as long as [`Changes::latest`] is `checked_at`.
    hit_until: AtomicTick,
    checked_at: AtomicU64,
    uses: AtomicU8,
    /// `expire` has reached a copy that has no entry to show it.
    is_expired: AtomicBool,
    /// That of its place in the orders of eviction.
    pub(super) turn: u16,
    pub(crate) size: u32,
    /// A refresh is in other hands or has just failed, and need not be tried until then. A short
    /// copy starts it at the beginning of its load, which it has no other room for.
    pub(crate) retry_at: AtomicTick,
    rest: Rest,
}

enum Rest {
    /// Most values without an entry need no more. Such a one is fresh until `hit_until`.
    Short {
        began: Moment,
        fresh: ShortSpan,
        stale: ShortSpan,
        groups: Arc<WatchedGroups>,
    },
    Long(Box<Details>),
}

struct Details {
    observed: AtomicObserved,
    revision: Revision,
    /// With its `beta` applied, so that no call need consider a refresh before `no_refresh_before`.
    life: Life,
    groups: Arc<WatchedGroups>,
    extras: Extras,
    /// The backend has had this value. If not, its absence there says nothing.
    shared: AtomicBool,
    is_exact: bool,
    is_unverified: bool,
}

/// What a copy may do without.
#[derive(Default)]
pub(crate) struct Extras {
    /// Without it, whoever changes the key must see to the copy.
    pub(crate) watch: Option<Watch>,
    pub(crate) idle: Option<Box<Idle>>,
    /// If there is no entry, and the local key cannot spell it.
    pub(crate) key: Option<Box<Key>>,
}

impl LocalCopy {
    pub(crate) fn new(
        Label { revision, life, size, is_exact, is_unverified }: Label,
        (beta, extras): (f64, Extras),
        (groups, observed): (Arc<WatchedGroups>, Observed),
        shared: bool,
    ) -> Self {
        let life = Life { no_refresh_before: life.no_refresh_until(beta), ..life };
        let (observed, shared) = (AtomicObserved::new(observed), shared.into());
        let details =
            Details { observed, revision, life, groups, extras, shared, is_exact, is_unverified };
        Self::with(Rest::Long(details.into()), size)
    }

    /// For a value without an entry, which is Current until it is Changed.
    pub(crate) fn entryless(
        (life, size): (Life, u32),
        (beta, extras): (f64, Extras),
        groups: Arc<WatchedGroups>,
        Fenced { at: began, was_expired }: Fenced,
    ) -> Self {
        let copy = if beta == 0.0 && matches!(extras, Extras { watch: None, idle: None, key: None })
        {
            let stale = ShortSpan::at_most(life.gone_at.since(life.fresh_until));
            Self {
                hit_until: AtomicTick::new(life.fresh_until),
                retry_at: AtomicTick::new(life.born() - life.load()),
                ..Self::with(Rest::Short { began, fresh: life.fresh, stale, groups }, size)
            }
        } else {
            let label = Label::plain(Revision::with_id(began.id()), life, size);
            Self::new(label, (beta, extras), (groups, Observed::for_good(began)), false)
        };
        Self { is_expired: was_expired.into(), ..copy }
    }

    fn with(rest: Rest, size: u32) -> Self {
        let (hit_until, checked_at, uses, is_expired, retry_at) = Default::default();
        Self { hit_until, checked_at, uses, is_expired, turn: 0, size, retry_at, rest }
    }

    fn details(&self) -> Option<&Details> {
        match &self.rest {
            Rest::Short { .. } => None,
            Rest::Long(details) => Some(details),
        }
    }

    pub(crate) fn revision(&self) -> Revision {
        self.details().map_or_else(|| Revision::with_id(self.began().id()), |it| it.revision)
    }

    pub(crate) fn observed(&self) -> Observed {
        match &self.rest {
            Rest::Short { began, .. } => Observed::for_good(*began),
            Rest::Long(details) => details.observed.get(),
        }
    }

    pub(crate) fn began(&self) -> Moment {
        self.observed().began
    }

    /// Notes that it has been seen to be right again.
    pub(crate) fn confirm(&self, observed: Observed) {
        self.details().inspect(|it| it.observed.raise(observed));
    }

    pub(crate) fn groups(&self) -> &Arc<WatchedGroups> {
        match &self.rest {
            Rest::Short { groups, .. } => groups,
            Rest::Long(details) => &details.groups,
        }
    }

    pub(crate) fn watch(&self) -> Option<&Watch> {
        self.details()?.extras.watch.as_ref()
    }

    /// With this `key`, if it watches none itself.
    pub(crate) fn watches(&self, key: &Watch) -> Watches {
        Watches { key: self.watch().unwrap_or(key).clone(), groups: self.groups().clone() }
    }

    pub(super) fn key(&self) -> Option<&Key> {
        self.details()?.extras.key.as_deref()
    }

    fn idle(&self) -> Option<&Idle> {
        self.details()?.extras.idle.as_deref()
    }

    pub(crate) fn is_exact(&self) -> bool {
        self.details().is_none_or(|it| it.is_exact)
    }

    pub(crate) fn is_unverified(&self) -> bool {
        self.details().is_some_and(|it| it.is_unverified)
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.details().is_some_and(|it| it.shared.load(Relaxed))
    }

    pub(crate) fn mark_shared(&self) {
        self.details().inspect(|it| it.shared.store(true, Relaxed));
    }

    /// Its deadlines, leaving `idle` aside.
    pub(crate) fn life(&self) -> Life {
        let life = self.first_life();
        if self.is_expired.load(SeqCst) { life.expired() } else { life }
    }

    fn first_life(&self) -> Life {
        match self.rest {
            Rest::Short { fresh, stale, .. } => {
                let fresh_until = self.hit_until.get();
                let gone_at = fresh_until + stale.get();
                Life { no_refresh_before: fresh_until, fresh_until, gone_at, load_micros: 0, fresh }
            }
            Rest::Long(ref details) => details.life,
        }
    }

    /// For one without an entry: when it was stored, and how long its load took, or else zero.
    pub(crate) fn birth(&self) -> (Tick, Duration) {
        let born = self.first_life().born();
        (born, self.details().map_or_else(|| born.since(self.retry_at.get()), |it| it.life.load()))
    }

    /// Its end, which a use may put off.
    pub(crate) fn gone_at(&self) -> Tick {
        self.life().gone_at.min(self.idle().map_or(Tick::NEVER, Idle::until))
    }

    pub(crate) fn has_been_idle(&self, now: impl FnOnce() -> Tick) -> bool {
        self.idle().is_some_and(|idle| now() >= idle.until())
    }

    /// Whether a value that it was made from, and that no backend knows of, is gone. No entry can
    /// vouch for it then. If that was only expired, so is this.
    pub(crate) fn has_lost_a_dependency(&self, changes: &Changes) -> bool {
        let change = || changes.groups_since(self.groups(), self.began());
        self.groups().has(Tag::IN_PROCESS) && self.apply_change(change())
    }

    /// For one without an entry: whether its key or a group is gone. It goes stale with either.
    pub(crate) fn was_removed(&self) -> bool {
        self.apply_change(self.change_since(self.began()))
    }

    fn change_since(&self, began: Moment) -> GroupChange {
        let of_key = self.watch().map_or(GroupChange::None, |key| key.change_since(began));
        of_key.max(self.groups().change_since(began))
    }

    /// True for a removal.
    fn apply_change(&self, change: GroupChange) -> bool {
        if change == GroupChange::Expiry {
            self.expire();
        }
        change == GroupChange::Removal
    }

    pub(crate) fn expire(&self) {
        self.is_expired.store(true, SeqCst);
    }

    /// For the same value under an entry that `expire` has changed.
    pub(crate) fn label_under(&self, revision: Revision, life: Life) -> Label {
        let (is_exact, is_unverified) = (self.is_exact(), self.is_unverified());
        Label { revision, life: life.within(self.life()), size: self.size, is_exact, is_unverified }
    }

    pub(crate) fn validity(&self, changes: &Changes) -> Validity {
        self.validity_if(changes, self.observed())
    }

    /// As it would be with this observation.
    pub(crate) fn validity_if(&self, changes: &Changes, observed: Observed) -> Validity {
        let has_changed = self.change_since(observed.began) != GroupChange::None;
        if has_changed { Validity::Changed } else { changes.trust(observed) }
    }

    /// Fresh and current. Remembers the answer until something changes, to keep a hit short.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn is_a_hit(&self, changes: &Changes, now: Tick) -> bool {
        let latest = changes.latest();
        !self.is_expired.load(SeqCst)
            && ((now < self.hit_until.get() && self.checked_at.load(Relaxed) == latest)
                || self.check(changes, now, latest))
    }

    #[cold]
    fn check(&self, changes: &Changes, now: Tick, latest: u64) -> bool {
        let observed = self.observed();
        let mut until = self.life().no_refresh_before.min(observed.trusted_until);
        let is_a_hit = self.is_exact()
            && now < until
            && !self.has_been_idle(|| now)
            && self.validity_if(changes, observed) == Validity::Current;
        if is_a_hit {
            if let Some(idle) = self.idle() {
                idle.note_use(now);
                // So the first hit after each step of the clock comes here, and notes its use.
                until = now + Duration::from_nanos(1);
            }
            self.checked_at.store(latest, Relaxed);
            self.hit_until.raise(until);
        }
        is_a_hit
    }

    /// For a use that is no hit.
    pub(crate) fn note_use(&self, now: impl FnOnce() -> Tick) {
        self.touch();
        if let Some(idle) = self.idle() {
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
    pub(super) fn pass_on_to(&self, successor: &mut Self) -> usize {
        (successor.uses, successor.turn) = (self.uses.load(Relaxed).into(), self.turn);
        successor.touch();
        self.size as usize
    }
}
