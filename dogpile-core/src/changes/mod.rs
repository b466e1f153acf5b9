//! The one answer to "may I still use this value?"
//!
//! A region has one counter. A read or a load notes it when it begins, and a change notes it once
//! it is done. [`Changes::validity`] compares the two, for copies, followers and finished loads
//! alike. `docs/architecture.md` argues why that is enough.

mod watch;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use watch::Registry;
pub(crate) use watch::Watch;

use crate::clock::{AtomicTick, Clock, Tick};
use crate::key::{Key, Tag};
use crate::runtime;

/// A reading of the region's counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    /// Different for each change, also between regions.
    pub(crate) fn id(self) -> u64 {
        self.0
    }
}

/// An entry's key and its groups.
#[derive(Clone, PartialEq)]
pub(crate) struct Watches {
    pub(crate) key: Watch,
    /// A thin pointer, since every copy has one.
    pub(crate) groups: Arc<WatchedGroups>,
}

#[derive(Default, PartialEq, Eq)]
pub(crate) struct WatchedGroups {
    pub(crate) stamps: Vec<Watch>,
    /// The tags among them, in order.
    pub(crate) tags: Vec<Tag>,
}

impl WatchedGroups {
    pub(crate) fn has(&self, tag: Tag) -> bool {
        self.tags.binary_search(&tag).is_ok()
    }

    pub(crate) fn change_since(&self, since: Moment) -> GroupChange {
        let change = |Watch(group): &Watch| group.change(&group.changed, since);
        self.stamps.iter().map(change).fold(GroupChange::None, Ord::max)
    }
}

impl Watches {
    pub(crate) fn all(&self) -> impl Iterator<Item = &Watch> {
        std::iter::once(&self.key).chain(&self.groups.stamps)
    }

    pub(crate) fn have_changed(&self, since: Moment) -> bool {
        self.all().any(|watch| watch.0.changed.load(SeqCst) > since.0)
    }

    /// Whether its value was made from one that has no entry.
    pub(crate) fn is_in_process(&self) -> bool {
        self.groups.has(Tag::IN_PROCESS)
    }
}

/// When a value was last seen to be right. Each part is noted *before* the operation in question.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Observed {
    /// When the read or load began. A later change outdates the value.
    pub(crate) began: Moment,
    /// When the backend was last asked, whether or not it could answer.
    pub(crate) asked: Moment,
    /// `local_ttl` after that.
    pub(crate) trusted_until: Tick,
}

impl Observed {
    /// For a value that no backend could be asked about.
    pub(crate) fn for_good(began: Moment) -> Self {
        Self { began, asked: Moment(u64::MAX), trusted_until: Tick::NEVER }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Validity {
    /// Use it.
    Current,
    /// Ask the backend first, and use it if there is no answer.
    Unconfirmed,
    /// Never use it, unless the backend turns out to have it still.
    Changed,
}

/// The most that has happened to any of a value's groups.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum GroupChange {
    None,
    Expiry,
    Removal,
}

/// A load that may commit.
#[derive(Clone, Copy)]
pub(crate) struct Fenced {
    /// Its value is right as of then.
    pub(crate) at: Moment,
    /// One of its groups has been expired since it began.
    pub(crate) was_expired: bool,
}

/// On its own cache line: every read writes it, and every hit reads the fields beside it.
#[repr(align(64))]
struct Counter(AtomicU64);

pub(crate) struct Changes {
    pub(crate) clock: Clock,
    pub(crate) local_ttl: Duration,
    /// The last moment at which anything watched changed, or a recheck was asked for.
    latest: AtomicU64,
    recheck: AtomicU64,
    counter: Counter,
    /// Its lock also puts changes in order, so that none is half recorded when the next begins.
    registry: Arc<Registry>,
}

impl Changes {
    pub(crate) fn new(clock: Clock, local_ttl: Duration) -> Self {
        let (recheck, registry, start) =
            (0.into(), Arc::default(), runtime::random::<u64>() >> 1 | 1);
        // `latest` is never zero, which is what a new copy has been checked at.
        let (latest, counter) = (start.into(), Counter(start.into()));
        Self { clock, local_ttl, latest, recheck, counter, registry }
    }

    /// Watch a key before beginning anything that depends on it.
    pub(crate) fn watch(&self, key: &Key) -> Watch {
        self.registry.watch(key.as_str())
    }

    fn advance(&self) -> u64 {
        self.counter.0.fetch_add(1, SeqCst) + 1
    }

    /// The counter, without advancing it. Whatever begins afterwards has a later moment.
    pub(crate) fn now(&self) -> Moment {
        Moment(self.counter.0.load(SeqCst))
    }

    /// Notes the beginning of a read or a load.
    pub(crate) fn begin(&self) -> Observed {
        if self.local_ttl.is_zero() {
            self.begin_untrusted()
        } else {
            self.begin_at(self.clock.now())
        }
    }

    /// The same, for a caller who has just read the clock.
    pub(crate) fn begin_at(&self, now: Tick) -> Observed {
        let trusted_until =
            if self.local_ttl.is_zero() { Tick::PAST } else { now + self.local_ttl };
        Observed { trusted_until, ..self.begin_untrusted() }
    }

    /// The same, for a value that no later caller is to take on trust.
    pub(crate) fn begin_untrusted(&self) -> Observed {
        let now = Moment(self.advance());
        Observed { began: now, asked: now, trusted_until: Tick::PAST }
    }

    pub(crate) fn validity(&self, watches: &Watches, observed: Observed) -> Validity {
        if watches.have_changed(observed.began) { Validity::Changed } else { self.trust(observed) }
    }

    /// The validity of a value that has not changed.
    pub(crate) fn trust(&self, observed: Observed) -> Validity {
        let has_run_out = |until| until != Tick::NEVER && self.clock.now() >= until;
        if self.recheck.load(SeqCst) > observed.asked.0 || has_run_out(observed.trusted_until) {
            Validity::Unconfirmed
        } else {
            Validity::Current
        }
    }

    /// While this stands still, only time can alter a validity.
    #[inline]
    pub(crate) fn latest(&self) -> u64 {
        self.latest.load(SeqCst)
    }

    /// Sets the moments to now, in this order, so that a reader who sees one sees those before it.
    /// Call with the registry locked.
    fn mark(&self, moments: &[&AtomicU64]) -> Moment {
        let now = self.advance();
        moments.iter().for_each(|moment| moment.store(now, SeqCst));
        self.latest.store(now, SeqCst);
        Moment(now)
    }

    /// An operation that begins during a mark is later than it, and may still hit an old copy. The
    /// second mark is later than any such.
    fn mark_twice(&self, moments: &[&AtomicU64]) {
        self.mark(moments);
        self.mark(moments);
    }

    /// Records that an entry or a group has changed. Call it once the backend has.
    pub(crate) fn record(&self, key: &str) {
        self.registry.with(key, |it| {
            it.map(|it| self.mark_twice(&[&it.removed, &it.changed, &it.for_copies]))
        });
    }

    /// The same for a change that leaves stale values.
    pub(crate) fn record_expiry(&self, key: &str) {
        self.registry.with(key, |it| it.map(|it| self.mark_twice(&[&it.changed, &it.for_copies])));
    }

    /// Passes a [fence](Self::fence) on to the copies from before it that watch the key.
    pub(crate) fn reach_copies(
        &self,
        Watch(key): &Watch,
        Moment(fence): Moment,
        change: GroupChange,
    ) {
        self.registry.locked(|| {
            if change == GroupChange::Removal {
                key.removed.fetch_max(fence, SeqCst);
            }
            key.for_copies.fetch_max(fence, SeqCst);
            self.mark(&[]);
        });
    }

    /// The present, if none of these has changed since its moment.
    pub(crate) fn now_if_unchanged<'a>(
        &self,
        mut all: impl Iterator<Item = (&'a Watch, Moment)>,
    ) -> Option<Moment> {
        let is_unchanged =
            |(Watch(it), Moment(since)): (&Watch, _)| it.changed.load(SeqCst) <= since;
        self.registry.locked(|| all.all(is_unchanged).then(|| self.now()))
    }

    /// Records that a load has changed the key to a value that it holds. That value alone is not
    /// outdated by it: go on with the observation that this returns.
    pub(crate) fn record_own(&self, watches: &Watches, observed: Observed) -> Observed {
        self.registry.locked(|| {
            let is_outdated = self.validity(watches, observed) == Validity::Changed;
            let Watch(key) = &watches.key;
            let now = self.mark(&[&key.removed, &key.changed, &key.for_copies]);
            if is_outdated { observed } else { Observed { began: now, ..observed } }
        })
    }

    /// Outdates the key's loads and their results, but leaves its copies to the caller.
    pub(crate) fn fence(&self, key: &Watch) -> Moment {
        self.registry.locked(|| self.mark_fence(key))
    }

    /// The same, unless a load that `began` then has been outdated itself.
    pub(crate) fn fence_for(&self, watches: &Watches, began: Moment) -> Option<Fenced> {
        self.registry.locked(|| {
            let groups = watches.groups.change_since(began);
            let has_changed = watches.key.0.changed.load(SeqCst) > began.0;
            (!has_changed && groups != GroupChange::Removal).then(|| Fenced {
                at: self.mark_fence(&watches.key),
                was_expired: groups == GroupChange::Expiry,
            })
        })
    }

    fn mark_fence(&self, Watch(key): &Watch) -> Moment {
        let now = self.advance();
        key.changed.store(now, SeqCst);
        Moment(now)
    }

    /// It takes the lock, so that the answer holds for any read that has begun.
    pub(crate) fn groups_since(&self, groups: &WatchedGroups, since: Moment) -> GroupChange {
        self.registry.locked(|| groups.change_since(since))
    }

    /// Records that anything may have changed unheard: everything so far is unconfirmed.
    pub(crate) fn recheck_all(&self) {
        self.registry.locked(|| self.mark(&[&self.recheck]));
    }
}

/// An [`Observed`] that only moves forward. Each part is true by itself, so they need no lock.
pub(crate) struct AtomicObserved {
    trusted_until: AtomicTick,
    began: AtomicU64,
    asked: AtomicU64,
}

impl AtomicObserved {
    pub(crate) fn new(Observed { began, asked, trusted_until }: Observed) -> Self {
        let trusted_until = AtomicTick::new(trusted_until);
        Self { trusted_until, began: began.0.into(), asked: asked.0.into() }
    }

    pub(crate) fn get(&self) -> Observed {
        let [began, asked] = [&self.began, &self.asked].map(|moment| Moment(moment.load(SeqCst)));
        Observed { began, asked, trusted_until: self.trusted_until.get() }
    }

    pub(crate) fn raise(&self, to: Observed) {
        self.began.fetch_max(to.began.0, SeqCst);
        self.asked.fetch_max(to.asked.0, SeqCst);
        self.trusted_until.raise(to.trusted_until);
    }
}

#[cfg(test)]
mod tests {
    use super::Validity::{Changed, Current, Unconfirmed};
    use super::*;
    use crate::clock::ManualClock;

    const SECOND: Duration = Duration::from_secs(1);

    fn watching_a_key() -> (Changes, Watches, ManualClock) {
        let clock = ManualClock::new();
        let changes = Changes::new(Clock::Manual(clock.clone()), SECOND);
        let [key, group] = ["key", "group"].map(|key| changes.watch(&key.into()));
        let groups = WatchedGroups { stamps: vec![group], tags: Vec::new() }.into();
        (changes, Watches { key, groups }, clock)
    }

    #[test]
    fn only_a_later_change_to_the_key_or_its_group_outdates_a_value() {
        let (changes, watches, _) = watching_a_key();
        for key in ["key", "group"] {
            let observed = changes.begin();
            (0..100_000).for_each(|n| changes.record(&n.to_string()));
            assert_eq!(changes.validity(&watches, observed), Current);
            changes.record(key);
            assert_eq!(changes.validity(&watches, observed), Changed);
        }
    }

    #[test]
    fn time_and_a_recheck_leave_a_value_unconfirmed() {
        let (changes, watches, clock) = watching_a_key();
        let before = changes.begin();
        changes.recheck_all();
        let after = changes.begin();
        assert_eq!(
            [before, after].map(|it| changes.validity(&watches, it)),
            [Unconfirmed, Current]
        );
        clock.advance(SECOND);
        assert_eq!(changes.validity(&watches, after), Unconfirmed);
    }

    #[test]
    fn a_value_survives_its_own_change_and_no_other() {
        let (changes, watches, _) = watching_a_key();
        let [first, second] = [(); 2].map(|()| changes.begin());
        let first = changes.record_own(&watches, first);
        assert_eq!(changes.validity(&watches, first), Current);
        let second = changes.record_own(&watches, second);
        assert_eq!([first, second].map(|it| changes.validity(&watches, it)), [Changed; 2]);
    }

    #[test]
    fn a_key_is_forgotten_with_its_last_watch() {
        let (changes, watches, _) = watching_a_key();
        let second = changes.watch(&"key".into());
        drop(watches);
        assert!(changes.registry.with("key", |it| it.is_some()));
        drop(second);
        assert_eq!(changes.registry.len(), 0);
    }
}
