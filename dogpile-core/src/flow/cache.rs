//! What a region keeps for one cached function, or for direct calls with one value type.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::address::Groups;
use super::nesting::{self, Standing};
use super::offer::Offers;
use crate::changes::{Observed, Watches};
use crate::clock::Tick;
use crate::codec::Cacheable;
use crate::engine::{Engine, Instance, Name};
use crate::error::Error;
use crate::key::RegionPath;
use crate::lease::Contention;
use crate::local::{Local, Table};
use crate::singleflight::{self, Flights};
use crate::telemetry::DIRECT;

pub(super) type SharedError = Arc<dyn Any + Send + Sync>;

/// Why a value may be used.
#[derive(Clone)]
pub(super) struct Basis {
    pub(super) watches: Watches,
    pub(super) observed: Observed,
    pub(super) standing: Standing,
}

impl Basis {
    /// For followers, who unlike copies do not know when the entry is gone.
    pub(super) fn ending_at(mut self, gone_at: Tick) -> Self {
        self.observed.trusted_until = self.observed.trusted_until.min(gone_at);
        self
    }
}

/// What a leader leaves for its followers.
type Outcome<T> = (Result<T, SharedError>, Basis);
pub(super) type Leader<T> = singleflight::Leader<Outcome<T>, Contention>;
pub(super) type Follower<T> = singleflight::Follower<Outcome<T>, Contention>;

pub(crate) struct Cache<T> {
    pub(crate) table: Arc<Table<T>>,
    pub(super) flights: Flights<Outcome<T>, Contention>,
    pub(super) offers: Arc<Offers<T>>,
    /// Nobody else can read the backend, so its values are not encoded for it. Those of direct
    /// calls are, since they may be read as another type.
    pub(super) is_held: bool,
    /// Of a value that cannot be shared.
    pub(super) has_warned: AtomicBool,
    /// `None` for direct calls.
    pub(crate) name: Option<Name>,
    /// Those of an entry in the root region that has no tags, as most have.
    pub(super) usual_groups: Result<Arc<Groups>, Error>,
}

impl<T: Cacheable> Cache<T> {
    pub(crate) fn of(
        engine: &Engine,
        site: Instance,
        name: impl Fn() -> Option<Name>,
    ) -> Arc<Self> {
        engine.directory.get_or_insert(site, name, |name| Self::new(engine, name))
    }

    #[cold]
    fn new(engine: &Engine, name: Option<Name>) -> Arc<Self> {
        let function = name.as_ref().map(|name| name.function.as_str());
        let is_held = name.is_some() && engine.private_backend.is_some();
        let table =
            tier(engine, is_held).add_table(engine.telemetry.meter(function.unwrap_or(DIRECT)));
        let usual_groups = Groups::new(engine, RegionPath::ROOT, function, &[]);
        let (flights, offers, has_warned) = (Flights::new(), Offers::new(), false.into());
        Arc::new(Self { table, flights, offers, is_held, has_warned, name, usual_groups })
    }

    /// A local hit, or `None`.
    #[inline(always)]
    pub(crate) fn hit(engine: &Engine, site: Instance, key: &[u64]) -> Option<T> {
        engine.directory.get::<Self>(site)?.table.hit(
            engine.changes(),
            key,
            nesting::needs_no_check,
        )
    }
}

pub(super) fn tier(engine: &Engine, is_held: bool) -> &Local {
    if is_held { &engine.held } else { &engine.local }
}
