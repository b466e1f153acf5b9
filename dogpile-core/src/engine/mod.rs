//! What a root region and its children share: the parts, and their beginning and end.

mod directory;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use directory::Directory;
pub(crate) use directory::{Instance, Name};
use tokio::sync::Semaphore;

use crate::backend::{Backend, Listener};
use crate::changes::Changes;
use crate::clock::Tick;
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::failover::Failover;
use crate::host::{Host, Notices};
use crate::key::Names;
use crate::lease::Leases;
use crate::local::{Local, SWEEP_INTERVAL};
use crate::memory::{DEFAULT_MAX_BYTES, DEFAULT_MAX_ENTRIES, MemoryBackend, MemoryConfig};
use crate::options::{Options, Policy, Storage};
use crate::permits::{Fleet, Pools};
use crate::runtime;
use crate::telemetry::{DIRECT, Telemetry};

pub(crate) struct Engine {
    pub(crate) config: Config,
    pub(crate) host: Arc<Host>,
    pub(crate) directory: Directory,
    pub(crate) local: Local,
    /// With the default backend, cached functions' values are here and nowhere else.
    pub(crate) default_tier: Local,
    /// The errors that `error_ttl` keeps.
    pub(crate) errors: Local,
    pub(crate) failover: Failover,
    pub(crate) leases: Arc<Leases>,
    pub(crate) permits: Pools,
    pub(crate) telemetry: Arc<Telemetry>,
    pub(crate) background_loads: Arc<Semaphore>,
    /// The backend, if the settings name none.
    pub(crate) default_backend: Option<MemoryBackend>,
    _notices: [Arc<Notices>; 2],
}

impl Engine {
    pub(crate) fn start(region: &str, config: Config) -> Arc<Self> {
        let memory = || MemoryBackend::with_config(MemoryConfig::on(config.clock.clone()));
        let mut default_backend = None;
        let private = || Arc::new(default_backend.insert(memory()).clone()) as _;
        let primary = config.backend.clone().unwrap_or_else(private);
        let fallback = config.fallback.clone().unwrap_or_else(|| Arc::new(memory()));
        let (telemetry, changes) =
            (Telemetry::new(region), Changes::new(config.clock.clone(), config.local_ttl));
        let host = Host::new(Names::new(&config.prefix, region), telemetry.meter(DIRECT), changes);
        let subscribe = |backend: &Arc<dyn Backend>, are_from_primary| {
            let notices = Arc::new(Notices { host: host.clone(), are_from_primary });
            backend.subscribe(host.names.prefix(), Listener(Arc::<Notices>::downgrade(&notices)));
            notices
        };
        let background_loads = (config.max_background_loads as usize).min(Semaphore::MAX_PERMITS);
        let (failover, leases) = (
            Failover::new(primary.clone(), fallback.clone(), &host, &config),
            Arc::<Leases>::default(),
        );
        let fleet =
            default_backend.is_none().then(|| Fleet::new(&host, &failover.primary, &leases));
        let engine = Arc::new(Self {
            _notices: [subscribe(&primary, true), subscribe(&fallback, false)],
            directory: Directory::new(),
            local: Local::new(config.local_max_entries, config.local_max_bytes),
            default_tier: Local::by_recency(
                config.local_max_entries.max(DEFAULT_MAX_ENTRIES),
                config.local_max_bytes.max(DEFAULT_MAX_BYTES),
            ),
            errors: Local::by_recency(DEFAULT_MAX_ENTRIES, usize::MAX),
            failover,
            leases,
            permits: Pools::new(config.clock.clone(), fleet),
            background_loads: Arc::new(Semaphore::new(background_loads)),
            config,
            host,
            telemetry,
            default_backend,
        });
        runtime::repeat(&engine, SWEEP_INTERVAL, |it| it.sweep(it.config.clock.now()));
        engine
    }

    /// One more host with the same settings, for a forked child.
    pub(crate) fn start_another(&self) -> Arc<Self> {
        Self::start(self.host.meter.region(), self.config.clone())
    }

    #[inline(always)]
    pub(crate) fn changes(&self) -> &Changes {
        &self.host.changes
    }

    /// Whether such a function's values have entries. An entry is how other hosts' invalidations
    /// reach a value, and the default backend has no other hosts.
    #[inline]
    pub(crate) fn has_entries_for(&self, storage: Storage) -> bool {
        !storage.is_plain && self.default_backend.is_none()
    }

    /// `Ok(false)` if the region is disabled.
    pub(crate) fn is_caching(&self) -> Result<bool, Error> {
        if self.host.closed.load(SeqCst) {
            return Err(Error::new(ErrorKind::Closed, "the region has been closed"));
        }
        Ok(!self.config.disabled)
    }

    fn sweep(&self, now: Tick) {
        self.local.sweep(now);
        self.default_tier.sweep(now);
        self.errors.sweep(now);
        let ([copies, bytes], [values, more_bytes]) =
            (self.local.amount(), self.default_tier.amount());
        self.host.meter.local_tier_holds([copies + values, bytes + more_bytes]);
    }

    /// Frees what it holds in this process.
    pub(crate) fn clear(&self) {
        self.sweep(Tick::NEVER);
        self.default_backend.iter().for_each(MemoryBackend::clear);
    }

    pub(crate) async fn close(&self) {
        if self.host.closed.swap(true, SeqCst) {
            return;
        }
        self.changes().record(self.host.root_stamp.as_str());
        let wait = Policy::new(Options::new(), None, &self.config.defaults).wait();
        tokio::select! {
            biased;
            _ = self.background_loads.acquire_many(self.config.max_background_loads) => {}
            () = runtime::sleep(wait) => {}
        }
        self.leases.release_all().await;
        self.failover.primary.close().await;
        self.failover.fallback.close().await;
        self.clear();
    }
}
