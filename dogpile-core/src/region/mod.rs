//! Regions: the handle, its two-stage set-up, and children.

mod batch;
mod direct;
mod errors;
mod groups;
mod listing;
mod scope;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

pub use errors::SharingErrors;
pub use scope::global;
pub(crate) use scope::keep_scope;

use crate::codec::Format;
use crate::config::Config;
use crate::engine::Engine;
use crate::error::{Error, ErrorKind};
use crate::flow::Place;
use crate::key::RegionPath;
use crate::options::Options;
use crate::runtime::PerProcess;
use crate::telemetry::Stats;

/// A named part of the cache, and a cheap handle to it.
///
/// A new region works at once, on a bounded [`MemoryBackend`](crate::MemoryBackend).
/// [`configure`](Self::configure) moves it to its real backend at start-up.
///
/// ```
/// # use dogpile_core::{Options, Region};
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let users = Region::new("users");
/// let count: u64 = users.get_or_create("count", &Options::new(), || async { 42 }).await;
/// assert_eq!(users.get::<u64>("count").await.unwrap(), Some(count));
/// # }
/// ```
#[derive(Clone)]
pub struct Region {
    root: Arc<Root>,
    /// `None` for a root region with no settings of its own.
    view: Option<Arc<View>>,
}

struct Root {
    configured: OnceLock<PerProcess<Engine>>,
    unconfigured: OnceLock<PerProcess<Engine>>,
    is_global: bool,
    name: String,
}

/// What one handle adds to its root. Nothing else knows of a child, so children cannot pile up.
#[derive(Clone, Default)]
struct View {
    path: RegionPath,
    defaults: Options,
    format: Option<Format>,
}

impl Root {
    #[inline]
    fn engine(&self) -> &Arc<Engine> {
        let engine = self
            .configured
            .get()
            .unwrap_or_else(|| self.unconfigured.get_or_init(|| self.start_unconfigured()));
        engine.get(Engine::start_another)
    }

    #[cold]
    fn start_unconfigured(&self) -> PerProcess<Engine> {
        let region = self.name.as_str();
        tracing::info!(target: "dogpile", region, "the region is not configured: caching in this process only");
        PerProcess::new(Engine::start(region, Config::new()))
    }
}

impl Region {
    /// A root region. The name may be any text. Root regions with one name, one prefix and one
    /// backend share their entries.
    pub fn new(name: impl Into<String>) -> Self {
        Self::root(name.into(), false)
    }

    fn root(name: String, is_global: bool) -> Self {
        let root =
            Root { configured: OnceLock::new(), unconfigured: OnceLock::new(), is_global, name };
        Self { root: Arc::new(root), view: None }
    }

    /// Gives this region and its children their settings, and drops what was cached before.
    ///
    /// # Errors
    /// If a setting is out of range, the region is already configured, or it is a child.
    pub fn configure(&self, config: Config) -> Result<(), Error> {
        let Self { root, view } = self.resolved();
        let refuse = |cause| {
            Err(Error::new(ErrorKind::Config, format_args!("region `{}`: {cause}", root.name)))
        };
        if view.is_some_and(|view| !view.path.as_str().is_empty()) {
            return refuse("a child shares its root's settings; configure the root");
        }
        config.validate()?;
        let start = || PerProcess::new(Engine::start(&root.name, config));
        if root.configured.get().is_some() || root.configured.set(start()).is_err() {
            return refuse("already configured");
        }
        root.unconfigured.get().inspect(|engine| engine.get(Engine::start_another).clear());
        Ok(())
    }

    /// The region of this name below this one. Dots separate levels: `child("a.b")` is
    /// `child("a").child("b")`. It inherits this handle's defaults and format.
    #[must_use]
    pub fn child(&self, name: impl AsRef<str>) -> Self {
        self.with_view(|view| view.path = view.path.child(name.as_ref()))
    }

    /// A handle to the same region whose calls, and children, use these defaults first.
    #[must_use]
    pub fn with_defaults(&self, defaults: Options) -> Self {
        self.with_view(|view| view.defaults = defaults.or(&view.defaults))
    }

    /// A handle to the same region whose calls, and children, store values in this format.
    #[must_use]
    pub fn with_format(&self, format: Format) -> Self {
        self.with_view(|view| view.format = Some(format))
    }

    fn with_view(&self, change: impl FnOnce(&mut View)) -> Self {
        let mut view = self.view.as_deref().cloned().unwrap_or_default();
        change(&mut view);
        Self { root: self.root.clone(), view: Some(Arc::new(view)) }
    }

    /// What the root region and all its children have done since it was configured.
    pub fn stats(&self) -> Stats {
        self.at(|Place { engine, .. }| engine.telemetry.total(engine.failover.primary.state()))
    }

    /// The same by function path or namespace. Direct calls are under `(direct)`.
    pub fn stats_by_function(&self) -> BTreeMap<String, Stats> {
        self.at(|Place { engine, .. }| {
            engine.telemetry.by_function(engine.failover.primary.state())
        })
    }

    /// Shuts the root region and all its children down.
    ///
    /// It lets background loads finish (for at most the region's default `wait`), gives up all
    /// leases, and closes connections, once it has sent any invalidations left from an outage. If it
    /// cannot send them now, it returns and goes on trying. Afterwards cached functions run uncached, and other operations fail.
    pub async fn close(&self) {
        self.at(|place| place.engine.clone()).close().await;
    }

    #[inline]
    fn place(&self) -> Place<'_> {
        let (engine, view) = (self.root.engine(), self.view.as_deref());
        let path = view.map_or(RegionPath::ROOT, |view| &view.path);
        let (defaults, format) = (view.map(|it| &it.defaults), view.and_then(|it| it.format));
        Place { engine, path, defaults, format }
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.view.as_ref().map_or("", |view| view.path.as_str());
        write!(f, "Region({}{path})", self.root.name)
    }
}
