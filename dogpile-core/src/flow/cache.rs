//! What a region keeps for one cached function, or for direct calls with one value type.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use super::address::Groups;
use super::nesting;
use super::offer::Offers;
use super::provenance::Provenance;
use crate::engine::{Engine, Instance, Name};
use crate::erased::{AnyValue, Cacheable};
use crate::error::Error;
use crate::key::RegionPath;
use crate::lease::Contention;
use crate::local::{AnyTable, Local, Owner, Table};
use crate::singleflight::{self, Flights};
use crate::telemetry::{DIRECT, Meter};

/// What a leader leaves for its followers: a value, or an error that can be shared.
type Outcome = (Result<AnyValue, AnyValue>, Provenance);
pub(super) type Leader = singleflight::Leader<Outcome, Contention>;
pub(super) type Follower = singleflight::Follower<Outcome, Contention>;

pub(crate) struct Cache {
    pub(super) table: Arc<dyn AnyTable>,
    pub(crate) meter: Arc<Meter>,
    pub(super) flights: Flights<Outcome, Contention>,
    pub(super) offers: Arc<Offers>,
    /// It is a function in a region that names no backend. Direct calls have entries even there,
    /// since they may be read as another type.
    pub(super) is_in_default_tier: bool,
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
            let is_in_default_tier = name.is_some() && engine.default_backend.is_some();
            let meter = engine.telemetry.meter(name.as_ref().map_or(DIRECT, |it| &it.function));
            let table =
                tier(engine, is_in_default_tier).add_table::<T>(owner(meter, name.as_ref()));
            Typed { cache: Self::new(engine, name, table.clone(), is_in_default_tier), table }
        };
        engine.directory.get_or_insert(site, name, create).cache.clone()
    }

    fn new(
        engine: &Engine,
        name: Option<Name>,
        table: Arc<dyn AnyTable>,
        is_in_default_tier: bool,
    ) -> Arc<Self> {
        let function = name.as_ref().map(|name| name.function.as_str());
        let usual_groups = Groups::new(engine, RegionPath::ROOT, function, &[]);
        let (meter, flights) = (table.header().owner.meter.clone(), Flights::new());
        let (offers, errors, [has_warned, has_warned_of_errors, has_warned_of_dependencies]) =
            Default::default();
        let storage = table.header().owner.storage;
        let (is_local, has_entries) = (storage.is_local, !is_in_default_tier && !storage.is_plain);
        let cache = Arc::new(Self {
            table,
            meter,
            flights,
            offers,
            is_in_default_tier,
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
        self.has_entries || self.is_in_default_tier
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
    let (name, storage) = name.map(|it| (it.instance.clone(), it.storage)).unwrap_or_default();
    Owner { meter, name, storage }
}

pub(super) fn tier(engine: &Engine, is_in_default_tier: bool) -> &Local {
    if is_in_default_tier { &engine.default_tier } else { &engine.local }
}
