//! What a root region and its children share: the parts, and their beginning and end.

mod directory;
mod notices;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use directory::Directory;
pub(crate) use directory::{Instance, Name};
use notices::Notices;
use tokio::sync::Semaphore;

use crate::backend::{Backend, Listener};
use crate::changes::Changes;
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::failover::{Failover, Identity, Route};
use crate::key::{Names, Token};
use crate::lease::{Leases, Wakeups};
use crate::local::{Local, SWEEP_INTERVAL};
use crate::memory::{MemoryBackend, MemoryConfig};
use crate::options::{Options, Policy};
use crate::runtime;
use crate::telemetry::{DIRECT, Telemetry};

pub(crate) struct Engine {
    pub(crate) config: Config,
    pub(crate) identity: Identity,
    pub(crate) names: Names,
    pub(crate) directory: Directory,
    pub(crate) local: Local,
    pub(crate) failover: Failover,
    pub(crate) wakeups: Arc<Wakeups>,
    pub(crate) telemetry: Arc<Telemetry>,
    pub(crate) background_loads: Arc<Semaphore>,
    /// On the primary, and on the fallback.
    leases: [Arc<Leases>; 2],
    /// The backend, if the settings name none.
    own_backend: Option<MemoryBackend>,
    closed: Arc<AtomicBool>,
    _notices: [Arc<Notices>; 2],
}

impl Engine {
    pub(crate) fn start(region: &str, config: Config) -> Arc<Self> {
        let memory = || {
            let mut settings = MemoryConfig::new();
            settings.clock = config.clock.clone();
            MemoryBackend::with_config(settings)
        };
        let mut own_backend = None;
        let backends: [Arc<dyn Backend>; 2] = [
            config
                .backend
                .clone()
                .unwrap_or_else(|| Arc::new(own_backend.insert(memory()).clone())),
            config.fallback.clone().unwrap_or_else(|| Arc::new(memory())),
        ];
        let (names, telemetry) = (Names::new(&config.prefix, region), Telemetry::new(region));
        let identity = Identity {
            origin: Token::random(),
            root_stamp: names.region_stamp(""),
            meter: telemetry.meter(DIRECT),
            changes: Arc::new(Changes::new(config.clock.clone(), config.local_ttl)),
        };
        let failover = Failover::new(backends, identity.clone(), &config);
        let (wakeups, closed) = (Arc::<Wakeups>::default(), Arc::<AtomicBool>::default());
        let subscribe = |backend: &Arc<dyn Backend>, fallback| {
            let (region, wakeups, closed) = (identity.clone(), wakeups.clone(), closed.clone());
            let notices =
                Arc::new(Notices { region, names: names.clone(), wakeups, fallback, closed });
            backend.subscribe(names.prefix(), Listener(Arc::<Notices>::downgrade(&notices)));
            notices
        };
        let background_loads = (config.max_background_loads as usize).min(Semaphore::MAX_PERMITS);
        let engine = Arc::new(Self {
            _notices: [
                subscribe(&failover.primary.backend, Some(failover.fallback_outdated.clone())),
                subscribe(&failover.fallback.backend, None),
            ],
            leases: [&failover.primary, &failover.fallback].map(|it| Leases::new(it.clone())),
            local: Local::new(config.local_max_entries, config.local_max_bytes),
            directory: Directory::new(),
            background_loads: Arc::new(Semaphore::new(background_loads)),
            config,
            identity,
            names,
            failover,
            wakeups,
            telemetry,
            own_backend,
            closed,
        });
        runtime::repeat(Arc::downgrade(&engine), SWEEP_INTERVAL, |engine| async move {
            while engine.local.sweep(engine.config.clock.now()) {
                tokio::task::yield_now().await;
            }
        });
        engine
    }

    /// One more host with the same settings, for a forked child.
    pub(crate) fn start_another(&self) -> Arc<Self> {
        Self::start(self.identity.meter.region(), self.config.clone())
    }

    #[inline(always)]
    pub(crate) fn changes(&self) -> &Changes {
        &self.identity.changes
    }

    pub(crate) fn leases(&self, route: Route) -> &Arc<Leases> {
        &self.leases[usize::from(route != Route::Primary)]
    }

    /// `Ok(false)` if the region is disabled.
    pub(crate) fn is_caching(&self) -> Result<bool, Error> {
        if self.closed.load(SeqCst) {
            return Err(Error::new(ErrorKind::Closed, "the region has been closed"));
        }
        Ok(!self.config.disabled)
    }

    /// Frees what it holds in this process.
    pub(crate) fn clear(&self) {
        self.local.clear();
        self.own_backend.iter().for_each(MemoryBackend::clear);
    }

    pub(crate) async fn close(&self) {
        if self.closed.swap(true, SeqCst) {
            return;
        }
        self.changes().record(self.identity.root_stamp.as_str());
        let wait = Policy::new(Options::new(), None, &self.config.defaults).wait();
        tokio::select! {
            biased;
            _ = self.background_loads.acquire_many(self.config.max_background_loads) => {}
            () = runtime::sleep(wait) => {}
        }
        for leases in &self.leases {
            leases.release_all().await;
        }
        self.failover.close().await;
        self.clear();
    }
}
