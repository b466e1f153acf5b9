//! One call that has missed the local tier.

use std::any::TypeId;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::address::{Address, Groups};
use super::admission::Queueing;
use super::cache::{Cache, Follower, Leader, tier};
use super::dependencies::Dependencies;
use super::failure::ErrorStamps;
use super::form::ErrorType;
use super::load::Absent;
use super::provenance::Provenance;
use super::routing::Routing;
use super::{failure, nesting};
use crate::backend::{Revision, Source};
use crate::changes::{Moment, Observed, Validity, Watches};
use crate::clock::Tick;
use crate::codec::{Coder, Format};
use crate::engine::Engine;
use crate::entry::Entry;
use crate::erased::AnyValue;
use crate::error::Error;
use crate::expiry::Life;
use crate::key::{Key, RegionPath};
use crate::local::{Extras, Idle, Label, Lent, Local, LocalCopy, LocalKey};
use crate::options::{Bounds, MAX_DURATION, Options, Policy};
use crate::telemetry::{Event, Meter};

/// A region as it stands for one call.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub(crate) engine: &'a Arc<Engine>,
    pub(crate) path: &'a RegionPath,
    /// What the handle has set, if it is not the root's own.
    pub(crate) defaults: Option<&'a Options>,
    pub(crate) format: Option<Format>,
}

/// A value that may be served.
pub(super) struct Found {
    pub(super) value: AnyValue,
    pub(super) life: Life,
    pub(super) provenance: Provenance,
    pub(super) counts_as: Event,
    pub(super) needs_refresh: bool,
}

/// How one kind of call differs from another.
#[derive(Clone, Copy, Default)]
pub(crate) struct CallFlags {
    pub(crate) background: bool,
    /// Every entry gets one `ttl`, so an entry with a longer one is from an earlier release.
    pub(crate) has_fixed_ttl: bool,
    /// A direct read takes whatever decodes.
    pub(crate) is_lenient: bool,
    /// The function has a span of its own, which its body must find current.
    pub(crate) keeps_span: bool,
    /// The `hash_key` option.
    pub(crate) hashes_key: bool,
}

/// One call, with its key built and its options settled.
pub(crate) struct Call {
    pub(crate) engine: Arc<Engine>,
    pub(crate) address: Address,
    pub(crate) flags: CallFlags,
    pub(super) policy: Policy,
    pub(super) routing: Routing,
    pub(super) cache: Arc<Cache>,
    pub(super) local_key: LocalKey,
    pub(super) coder: Coder,
    pub(super) format: Format,
    /// The revision of an entry that was found to hold another type, so that it is not decoded again.
    pub(super) of_other_type: Option<Revision>,
    /// What it can take of another caller's errors.
    pub(super) error_type: Option<TypeId>,
    /// The option, as a [`CloneError`](super::CloneError).
    pub(crate) clone_error: Option<AnyValue>,
    /// With `error_ttl`, once it is about to load.
    pub(super) error_stamps: Option<Box<ErrorStamps>>,
    /// The tracking load that it was made in.
    pub(super) dependent: Option<Arc<Dependencies>>,
    pub(super) queueing: Queueing,
    pub(super) arrived: Moment,
    counted_as_read: bool,
    counted_as_wait: bool,
}

impl Call {
    pub(crate) fn new(
        Place { engine, path, defaults, format }: Place<'_>,
        cache: Arc<Cache>,
        (local_key, key): (LocalKey, Key),
        options: Options,
        coder: Coder,
    ) -> Result<Box<Self>, Error> {
        let policy = Policy::new(options, defaults, &engine.config.defaults);
        let groups = match (path.as_str(), policy.tags()) {
            ("", []) => cache.usual_groups.clone(),
            (_, tags) => {
                Groups::new(engine, path, cache.name.as_ref().map(|it| &*it.function), tags)
            }
        };
        let groups = groups.inspect_err(|error| cache.meter.fault(None, error))?;
        Ok(Box::new(Self {
            engine: engine.clone(),
            address: Address::new(engine, key, groups),
            flags: CallFlags::default(),
            policy,
            routing: Routing::START,
            cache,
            local_key,
            coder,
            format: format.unwrap_or(engine.config.format),
            of_other_type: None,
            error_type: None,
            clone_error: None,
            error_stamps: None,
            dependent: nesting::tracking_load(),
            queueing: Queueing::default(),
            arrived: engine.changes().now(),
            counted_as_read: false,
            counted_as_wait: false,
        }))
    }

    pub(crate) fn bound(&mut self, bounds: Bounds) {
        self.policy.bound(bounds, self.cache.has_entries);
    }

    pub(super) fn share_errors(&mut self, error_type: Option<ErrorType>) {
        let is_on = |it: &ErrorType| !it.needs_error_ttl || self.policy.error_ttl().is_some();
        self.error_type = error_type.filter(is_on).map(|it| it.id);
    }

    pub(crate) fn key(&self) -> &Key {
        self.address.key()
    }

    pub(crate) fn meter(&self) -> &Arc<Meter> {
        &self.cache.meter
    }

    pub(super) fn now(&self) -> Tick {
        self.engine.config.clock.now()
    }

    /// Notes the beginning of an operation on its key.
    pub(super) fn begin(&mut self) -> Observed {
        self.routing.begin(&self.engine, self.address.key())
    }

    /// How long its lease lasts without renewal.
    pub(super) fn lock(&self) -> Duration {
        if self.engine.config.has_lasting_leases() { MAX_DURATION } else { self.policy.lock() }
    }

    pub(super) fn fault(&self, error: &Error) {
        self.meter().fault(Some(self.key().as_str()), error);
    }

    /// The entry's life, cut to the longest that this call could give one.
    pub(super) fn limit(&self, entry: &Entry, life: Life) -> Life {
        let shorter =
            self.flags.has_fixed_ttl.then(|| self.policy.shorter_than(entry.spans())).flatten();
        shorter.map_or(life, |shorter| life.shortened(entry.spans(), shorter))
    }

    pub(super) fn with_copy<R>(
        &self,
        read: impl FnOnce(&LocalCopy, &Lent<'_>) -> Option<R>,
    ) -> Option<R> {
        self.cache.table.with(&self.local_key, |copy, value| {
            let is_of_use = (copy.is_exact() || self.flags.is_lenient)
                && !copy.has_been_idle(|| self.now())
                && !copy.has_lost_a_dependency(self.engine.changes());
            is_of_use.then(|| read(copy, value))?
        })
    }

    /// Whether there is a copy that is neither gone nor changed, and passes the test.
    pub(super) fn has_copy(&self, test: impl FnOnce(&LocalCopy) -> bool) -> bool {
        let is_usable = |copy: &LocalCopy| {
            self.now() < copy.life().gone_at
                && copy.validity(self.engine.changes()) != Validity::Changed
        };
        self.with_copy(|copy, _| Some(is_usable(copy) && test(copy))) == Some(true)
    }

    /// Whether the copy is better than what a read or load that began then has brought. A full
    /// backend goes on showing the stale entry that it would not let this process replace.
    pub(super) fn has_newer_copy(&self, began: Moment, brought_fresh: bool) -> bool {
        self.has_copy(|copy| {
            let was_refused = !copy.is_shared() && !brought_fresh;
            self.now() < copy.life().fresh_until && (was_refused || copy.began() > began)
        })
    }

    pub(super) fn tier(&self) -> &Local {
        tier(&self.engine, self.cache.is_in_default_tier)
    }

    /// Whether a copy of this size can be kept.
    pub(super) fn has_room(&self, size: u32) -> bool {
        self.tier().fits(size) && self.policy.bounds.max_entries != Some(0)
    }

    /// Keeps a copy of the value, if there is room.
    pub(super) fn keep(
        &self,
        value: &AnyValue,
        label: Label,
        provenance: &Provenance,
        shared: bool,
    ) {
        if self.has_room(label.size) {
            let Provenance { watches: Watches { key, groups }, observed, .. } = provenance.clone();
            if groups.tags != self.policy.tags() {
                self.cache.has_gained_tags.store(true, Relaxed);
            }
            let extras = Extras { watch: Some(key), idle: self.idle(), key: None };
            let copy =
                LocalCopy::new(label, (self.policy.beta(), extras), (groups, observed), shared);
            self.keep_if(value, || Some(copy));
        }
    }

    /// Keeps the copy that `commit` makes, which is called under the tier's lock.
    pub(super) fn keep_if(&self, value: &AnyValue, commit: impl FnOnce() -> Option<LocalCopy>) {
        let (place, most) = ((&*self.cache.table, &self.local_key), self.policy.bounds.max_entries);
        self.tier().keep(self.engine.changes(), place, value, most, commit);
    }

    /// For a copy that is made now.
    pub(super) fn idle(&self) -> Option<Box<Idle>> {
        self.policy.bounds.idle.map(|span| Idle::new(span, self.now()))
    }

    pub(super) fn remove_copy_if(&self, test: impl FnOnce(&LocalCopy) -> bool) {
        self.tier().remove_if((&*self.cache.table, &self.local_key), test);
    }

    /// Lets this process serve the copy without trying a refresh for a while.
    pub(super) fn put_off_refresh(&self, time: Duration) {
        self.with_copy(|copy, _| Some(&copy.retry_at).map(|at| at.raise(self.now() + time)));
    }

    pub(super) fn is_inside_its_own_load(&self) -> bool {
        // Without leases, only a flight could hold it up. That spares a deep recursion the search.
        (self.cache.has_entries || self.cache.flights.has(self.key()))
            && nesting::is_loading(&self.address.watches.key)
    }

    /// Counts the call as a hit, a stale hit or a miss: whichever comes first.
    pub(super) fn count_as(&mut self, event: Event) {
        if !std::mem::replace(&mut self.counted_as_read, true) {
            self.meter().count(event);
            if !self.routing.is_on_primary() {
                self.meter().count(Event::Fallback);
            }
        }
    }

    pub(super) fn count_as_waiting(&mut self) {
        self.count_as(Event::Miss);
        if !std::mem::replace(&mut self.counted_as_wait, true) {
            self.meter().count(Event::Waited);
        }
    }

    /// Whether the value may stand in for an error.
    pub(super) fn may_serve_on_error(&self, Found { life, .. }: &Found) -> bool {
        self.now() < if self.policy.stale_on_error() { life.gone_at } else { life.fresh_until }
    }

    /// Makes a tracking load depend on a value that was due for a refresh. The lookup sees to others.
    pub(super) fn depend_on_stale(&self, found: &Found) {
        if let Some(dependent) = self.dependent.as_ref().filter(|_| found.needs_refresh) {
            dependent.add(self, Some(&found.provenance));
        }
    }

    /// Notes that its caller is getting this value, in place of one that it would have loaded.
    pub(super) fn deliver(&mut self, found: &Found) {
        self.count_as(found.counts_as);
        self.depend_on_stale(found);
        self.dependent.as_ref().inspect(|it| it.took(&found.provenance, found.life.was_expired()));
    }

    /// Ends the call with a value that it found, and passes that on to its followers.
    pub(super) fn serve(&mut self, found: Found, leader: Option<Leader>) -> AnyValue {
        self.deliver(&found);
        if self.cache.errors.get().is_some() && self.now() < found.life.no_refresh_before {
            // It is too young to be the value whose refresh failed.
            failure::forget(self);
        }
        if let Some(leader) = leader {
            leader.share(|| (Ok(found.value.clone()), found.provenance.lasting(Some(found.life))));
        }
        found.value
    }

    /// Waits for the flight's result. Without one, the call goes round again, perhaps as leader.
    pub(super) async fn follow(
        &mut self,
        follower: Follower,
        is_in_a_batch: bool,
    ) -> Result<Result<AnyValue, AnyValue>, Option<Leader>> {
        let outcome = match follower.wait(&self.engine.config.clock, self.policy.wait()).await {
            Err(outcome) => outcome,
            Ok(leader) => {
                self.routing.source = Source::Primary;
                return Err(Some(leader));
            }
        };
        let (result, provenance) =
            outcome.filter(|(_, provenance)| self.may_take(provenance)).ok_or(None)?;
        let is_shared_error = match result {
            Ok(_) => false,
            Err(error) if is_in_a_batch && error.is(TypeId::of::<Absent>()) => false,
            Err(error) if self.error_type.is_some_and(|ty| error.is(ty)) => true,
            Err(_) => return Err(None),
        };
        if let Some(dependent) = self.dependent.clone() {
            if !is_shared_error && dependent.catch_up_with(self, provenance).await {
                return Err(None);
            }
            dependent.add(self, Some(provenance));
            dependent.took(provenance, provenance.was_expired);
        }
        if is_shared_error {
            self.meter().count(Event::SharedError);
        }
        nesting::took(provenance.verification, None);
        Ok(result.clone())
    }

    /// A caller who was there before the backend was asked cannot have seen a later invalidation
    /// return. Any other is held to the rule of a local hit. A load needs more than either: a
    /// result that is no older than itself.
    fn may_take(&self, Provenance { watches, observed, .. }: &Provenance) -> bool {
        if nesting::is_inside_a_load() {
            return self.arrived < observed.began.min(observed.asked);
        }
        self.arrived < observed.asked
            || self.engine.changes().validity(watches, *observed) == Validity::Current
    }
}
