//! What a region keeps for one cached function, or for direct calls with one value type.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use super::address::Groups;
use super::nesting::{self, Standing};
use super::offer::Offers;
use crate::changes::{Observed, Watches};

use crate::engine::{Engine, Instance, Name};
use crate::erased::{AnyValue, Cacheable};
use crate::error::Error;
use crate::expiry::Life;
use crate::key::RegionPath;
use crate::lease::Contention;
use crate::local::{AnyTable, Local, Owner, Table};

use crate::singleflight::{self, Flights};
use crate::telemetry::{DIRECT, Meter};

/// Why a value may be used.
#[derive(Clone)]
pub(super) struct Basis {
    pub(super) watches: Watches,
    pub(super) observed: Observed,
    pub(super) standing: Standing,
    /// For followers: it is stale because it was told to be.
    pub(super) was_expired: bool,
}

impl Basis {
    pub(super) fn new(watches: Watches, observed: Observed, standing: Standing) -> Self {
        Self { watches, observed, standing, was_expired: false }
    }

    /// For followers, who unlike copies do not know the entry's life.
    pub(super) fn lasting(mut self, life: Option<Life>) -> Self {
        if let Some(life) = life {
            self.observed.trusted_until = self.observed.trusted_until.min(life.gone_at);
            self.was_expired = life.was_expired();
        }
        self
    }
}

/// What a leader leaves for its followers: a value, or an error that can be shared.
type Outcome = (Result<AnyValue, AnyValue>, Basis);
pub(super) type Leader = singleflight::Leader<Outcome, Contention>;
pub(super) type Follower = singleflight::Follower<Outcome, Contention>;

pub(crate) struct Cache {
    pub(super) table: Arc<dyn AnyTable>,
    pub(crate) meter: Arc<Meter>,
    pub(super) flights: Flights<Outcome, Contention>,
    pub(super) offers: Arc<Offers>,
    /// It is a function in a region that names no backend. Direct calls have entries even there,
    /// since they may be read as another type.
    pub(super) is_held: bool,
    /// It has the `local` option.
    pub(super) is_local: bool,
    /// If not, its calls go to no backend, and a copy is all there is.
    pub(super) has_entries: bool,
    /// It has warned that a value cannot be shared, depends on a plain function, or is `local` and has
    /// no room.
    pub(super) has_warned: AtomicBool,
    /// Of an `error_ttl` without effect.
    pub(super) has_warned_of_errors: AtomicBool,
    pub(super) has_warned_of_dependencies: AtomicBool,
    /// Some copy has had other tags than its call.
    pub(super) has_gained_tags: AtomicBool,
    /// What `error_ttl` keeps, from the first error on.
    pub(super) errors: OnceLock<Arc<dyn AnyTable>>,
    /// `None` for direct calls.
    pub(crate) name: Option<Name>,
    /// Those of an entry in the root region that has no tags, as most have.
    pub(super) usual_groups: Result<Arc<Groups>, Error>,
}

/// A cache, and its table as a hit needs it.
struct Typed<T> {
    table: Arc<Table<T>>,
    cache: Arc<Cache>,
}

impl Cache {
    pub(crate) fn of<T: Cacheable>(
        engine: &Engine,
        site: Instance,
        name: &dyn Fn() -> Option<Name>,
    ) -> Arc<Self> {
        let create = |name: Option<Name>| {
            let is_held = name.is_some() && engine.private_backend.is_some();
            let meter = engine.telemetry.meter(name.as_ref().map_or(DIRECT, |it| &it.function));
            let table = tier(engine, is_held).add_table::<T>(owner(meter, name.as_ref()));
            Typed { cache: Self::new(engine, name, table.clone(), is_held), table }
        };
        engine.directory.get_or_insert(site, name, create).cache.clone()
    }

    fn new(
        engine: &Engine,
        name: Option<Name>,
        table: Arc<dyn AnyTable>,
        is_held: bool,
    ) -> Arc<Self> {
        let function = name.as_ref().map(|name| name.function.as_str());
        let usual_groups = Groups::new(engine, RegionPath::ROOT, function, &[]);
        let (meter, flights) = (table.header().owner.meter.clone(), Flights::new());
        let (offers, errors, [has_warned, has_warned_of_errors, has_warned_of_dependencies]) =
            Default::default();
        let keeping = table.header().owner.keeping;
        let (is_local, has_entries) = (keeping.is_local, !is_held && !keeping.is_plain);
        let cache = Arc::new(Self {
            table,
            meter,
            flights,
            offers,
            is_held,
            is_local,
            has_entries,
            has_warned,
            has_warned_of_errors,
            has_warned_of_dependencies,
            has_gained_tags: AtomicBool::new(false),
            errors,
            name,
            usual_groups,
        });
        engine.directory.untyped.lock().push(cache.clone());
        cache
    }

    pub(super) fn all(engine: &Engine) -> Vec<Arc<Self>> {
        engine.directory.untyped.lock().iter().filter_map(|it| it.clone().downcast().ok()).collect()
    }

    /// Whether its changes reach the backend's stamps, so that entries can depend on its values.
    pub(super) fn has_stamps(&self) -> bool {
        self.has_entries || self.is_held
    }

    /// A local hit, or `None`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hit<T: Cacheable>(engine: &Engine, site: Instance, key: &[u64]) -> Option<T> {
        let Typed::<T> { table, cache } = engine.directory.get(site)?;
        table.hit(engine.changes(), key, |copy| {
            !nesting::is_inside_a_load()
                || nesting::needs_no_check(&copy.revision(), cache.has_entries)
        })
    }
}

pub(super) fn owner(meter: Arc<Meter>, name: Option<&Name>) -> Owner {
    let (name, keeping) = name.map(|it| (it.instance.clone(), it.keeping)).unwrap_or_default();
    Owner { meter, name, keeping }
}

pub(super) fn tier(engine: &Engine, is_held: bool) -> &Local {
    if is_held { &engine.held } else { &engine.local }
}
