//! One call that has missed the local tier.

use std::sync::Arc;

use super::address::{Address, Groups};
use super::cache::{Basis, Cache, Follower, Leader, Outcome};
use super::job::Sharing;
use super::nesting;
use crate::changes::{Moment, Observed, Validity};
use crate::clock::Tick;
use crate::codec::{Cacheable, Coder, Encoded, Format};
use crate::engine::Engine;
use crate::entry::Entry;
use crate::error::Error;
use crate::expiry::{Age, Life};
use crate::failover::Route;
use crate::key::{Key, RegionPath};
use crate::lease::Contention;
use crate::local::{Details, LocalCopy, LocalKey};
use crate::options::{Options, Policy};
use crate::singleflight::Role;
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
pub(super) struct Found<T> {
    pub(super) value: T,
    pub(super) life: Life,
    pub(super) age: Age,
    pub(super) basis: Basis,
    /// What serving it counts as, if it is fresh.
    pub(super) hit: Event,
}

/// How far a call has got with the backends.
pub(super) struct Routing {
    pub(super) route: Route,
    /// When the primary was last asked, or found to be out of use.
    last_try: Option<Observed>,
    /// It has claimed or followed, so a trusted copy or a replica would tell it nothing new.
    pub(super) needs_primary: bool,
}

impl Routing {
    /// Notes the beginning of an operation. Call it before picking a backend.
    pub(super) fn begin(&mut self, engine: &Engine) -> Observed {
        let now = engine.changes().begin();
        let is_usable = engine.failover.primary.is_usable();
        // A call that stays on the fallback after a recovery must not renew anyone's trust.
        let is_try = self.route == Route::Primary || !is_usable;
        let last_try = *self.last_try.insert(self.last_try.filter(|_| !is_try).unwrap_or(now));
        if self.route == Route::Primary && !is_usable {
            self.route = Route::Fallback;
        }
        Observed { began: now.began, ..last_try }
    }
}

/// What a call has been counted as, so that none counts twice.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Counted {
    Nothing,
    Read,
    Wait,
}

/// One call, with its key built and its options settled.
pub struct Call<T> {
    pub(crate) engine: Arc<Engine>,
    pub(crate) address: Address,
    pub(crate) background: bool,
    pub(super) policy: Policy,
    pub(super) routing: Routing,
    cache: Arc<Cache<T>>,
    local_key: LocalKey,
    coder: (Coder<T>, Format),
    arrived: Moment,
    counted: Counted,
}

impl<T: Cacheable> Call<T> {
    pub(crate) fn new(
        Place { engine, path, defaults, format }: Place<'_>,
        cache: Arc<Cache<T>>,
        (local_key, key): (LocalKey, Key),
        options: Options,
        coder: Coder<T>,
    ) -> Result<Box<Self>, Error> {
        let policy = Policy::new(options, defaults, &engine.config.defaults);
        let tags = policy.tags();
        let groups = if path.as_str().is_empty() && tags.is_empty() {
            cache.usual_groups.clone()
        } else {
            let meter = &cache.table.meter;
            Groups::check_size(path, tags.len()).inspect_err(|error| meter.fault(None, error))?;
            let stamp =
                cache.name.as_ref().map(|it| engine.names.function_stamp(path, &it.function));
            Groups::new(engine, path, stamp, tags)
        };
        Ok(Box::new(Self {
            engine: engine.clone(),
            address: Address::new(engine, key, groups),
            background: false,
            policy,
            routing: Routing { route: Route::Primary, last_try: None, needs_primary: false },
            cache,
            local_key,
            coder: (coder, format.unwrap_or(engine.config.format)),
            arrived: engine.changes().now(),
            counted: Counted::Nothing,
        }))
    }

    pub(super) fn key(&self) -> &Key {
        &self.address.key
    }

    pub(crate) fn meter(&self) -> &Arc<Meter> {
        &self.cache.table.meter
    }

    pub(super) fn now(&self) -> Tick {
        self.engine.config.clock.now()
    }

    pub(super) fn is_on_primary(&self) -> bool {
        self.routing.route == Route::Primary
    }

    pub(super) fn fault(&self, error: &Error) {
        self.meter().fault(Some(self.key().as_str()), error);
    }

    pub(super) fn encode(&self, value: &T) -> Result<Encoded, Error> {
        let (coder, format) = &self.coder;
        coder
            .encode(value, *format, self.engine.config.limits)
            .inspect_err(|error| self.fault(error))
    }

    pub(super) fn decode(&self, entry: &Entry) -> Result<T, Error> {
        self.coder.0.decode(entry.encoding, entry.value(), self.engine.config.limits)
    }

    pub(super) fn with_copy<R>(&self, read: impl FnOnce(&LocalCopy<T>) -> Option<R>) -> Option<R> {
        self.cache.table.with(&self.local_key, read)
    }

    /// Keeps a copy of the entry's value, unless that is outdated already.
    pub(super) fn keep(
        &self,
        value: &T,
        (entry, life): &(Entry, Life),
        basis: &Basis,
        shared: bool,
    ) {
        if self.engine.changes().validity(&basis.watches, basis.observed) == Validity::Changed {
            return;
        }
        // Entries are far smaller than 4 GiB.
        let (size, watches) = (entry.bytes.len() as u32, basis.watches.clone());
        let details = Details { revision: entry.revision(), size, life: *life, watches };
        let no_refresh_until = life.no_refresh_until(self.policy.beta());
        let copy = LocalCopy::new(value.clone(), details, no_refresh_until, basis.observed, shared);
        self.engine.local.keep(&self.cache.table, &self.local_key, copy, self.now());
    }

    /// Lets this process serve the copy without trying a refresh for a while.
    pub(super) fn put_off_refresh(&self, time: std::time::Duration) {
        self.with_copy(|copy| {
            Some(&copy.retry_at).map(|retry_at| retry_at.raise(self.now() + time))
        });
    }

    /// Counts the call as a hit, a stale hit or a miss: whichever comes first.
    pub(super) fn count_as(&mut self, event: Event) {
        if self.counted == Counted::Nothing {
            self.counted = Counted::Read;
            self.meter().count(event);
            if !self.is_on_primary() {
                self.meter().count(Event::Fallback);
            }
        }
    }

    /// Ends the call with a value that it found, and passes that on to its followers.
    pub(super) fn serve(&mut self, found: Found<T>, leader: Option<Leader<T>>) -> T {
        let Found { value, age, basis, hit, .. } = found;
        self.count_as(if age == Age::Stale { Event::StaleServed } else { hit });
        if let Some(leader) = leader {
            leader.share(|| (Ok(value.clone()), basis));
        }
        value
    }

    pub(super) fn join(&self) -> Role<Outcome<T>, Contention> {
        self.cache.flights.join(self.key(), self.now(), self.policy.wait())
    }

    /// Waits for the flight's result. Without one, the call goes round again, perhaps as leader.
    pub(super) async fn follow<E>(
        &mut self,
        follower: Follower<T>,
        sharing: Option<Sharing<E>>,
    ) -> Result<Result<T, E>, Option<Leader<T>>> {
        self.count_as(Event::Miss);
        if std::mem::replace(&mut self.counted, Counted::Wait) < Counted::Wait {
            self.meter().count(Event::Waited);
        }
        if let Some(leader) = follower.wait(&self.engine.config.clock, self.policy.wait()).await {
            self.routing.needs_primary = true;
            return Err(Some(leader));
        }
        let (result, basis) =
            follower.result().filter(|(_, basis)| self.may_take(basis)).ok_or(None)?;
        let result = match result {
            Ok(value) => Ok(value.clone()),
            Err(error) => Err(sharing.and_then(|sharing| sharing.restore(error)).ok_or(None)?),
        };
        nesting::took(basis.standing);
        Ok(result)
    }

    /// A caller who was there before the value was confirmed cannot have seen a later invalidation
    /// return. Any other is held to the rule of a local hit, which is too lax for one inside a load.
    fn may_take(&self, Basis { watches, observed, .. }: &Basis) -> bool {
        self.arrived < observed.asked
            || (!nesting::is_inside_a_load()
                && self.engine.changes().validity(watches, *observed) == Validity::Current)
    }
}
