//! Everything that a root region and its children share once it has its settings.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::sync::Semaphore;

use crate::backend::{Backend, Hear, Listener, Token};
use crate::breaker::{Identity, Router, Tier};
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::flow::{Bells, Tickets, release_all};
use crate::key::Names;
use crate::local::Local;
use crate::options::{Options, Policy};
use crate::telemetry::{DIRECT, Telemetry};
use crate::{MemoryBackend, MemoryConfig, runtime};

pub(crate) struct Engine {
    pub(crate) local: Local,
    pub(crate) config: Config,
    pub(crate) names: Names,
    pub(crate) router: Router,
    pub(crate) telemetry: Arc<Telemetry>,
    pub(crate) bells: Bells,
    pub(crate) tickets: Tickets,
    pub(crate) background: Arc<Semaphore>,
    closed: AtomicBool,
}

impl Engine {
    pub(crate) fn new(region: &str, config: Config) -> Arc<Self> {
        let or_memory = |backend: &Option<Arc<dyn Backend>>| {
            backend.clone().unwrap_or_else(|| {
                let mut memory = MemoryConfig::new();
                memory.clock = config.clock.clone();
                Arc::new(MemoryBackend::with_config(memory))
            })
        };
        let names = Names::new(&config.prefix, region);
        let telemetry = Telemetry::new(region);
        let identity = Identity {
            origin: Token::random(),
            root_stamp: names.region_stamp(""),
            meter: telemetry.meter(DIRECT),
        };
        let background = (config.max_background_loads as usize).min(Semaphore::MAX_PERMITS);
        Arc::new(Self {
            local: Local::new(&config),
            router: Router::new(
                or_memory(&config.backend),
                or_memory(&config.fallback),
                identity,
                &config,
            ),
            names,
            telemetry,
            bells: Bells::default(),
            tickets: Tickets::default(),
            background: Arc::new(Semaphore::new(background)),
            closed: AtomicBool::new(false),
            config,
        })
    }

    pub(crate) fn subscribe(self: &Arc<Self>) {
        for guarded in [&self.router.primary, &self.router.fallback] {
            guarded.backend.subscribe(
                self.names.prefix(),
                Listener(Arc::<Self>::downgrade(self), guarded.tier),
            );
        }
    }

    /// `Ok(false)` if the region is disabled.
    pub(crate) fn is_caching(&self) -> Result<bool, Error> {
        if self.is_closed() {
            return Err(Error::new(ErrorKind::Closed, "the region has been closed"));
        }
        Ok(!self.config.disabled)
    }

    pub(crate) async fn close(&self) {
        self.closed.store(true, SeqCst);
        self.local.marks.bump(self.router.identity.root_stamp.as_str());
        let wait = Policy::new(Options::new(), None, &self.config.defaults).wait();
        tokio::select! {
            _ = self.background.acquire_many(self.config.max_background_loads) => {}
            () = runtime::sleep(wait) => {}
        }
        for guarded in [&self.router.primary, &self.router.fallback] {
            release_all(guarded).await;
            guarded.shut().await;
        }
        self.local.clear();
    }
}

impl Hear for Engine {
    fn changed(&self, key: &str, origin: Token, from: Tier) {
        if self.names.owns(key) {
            // This process marks its own changes itself, before it reports them done.
            if origin != self.router.identity.origin {
                // A backend that is full, or short of a shard, sends notices while the fallback serves.
                if from == Tier::Primary {
                    self.router.fallback_missed_a_write();
                }
                self.local.marks.bump(key);
            }
            self.bells.ring(key);
        }
    }

    fn missed(&self) {
        self.local.doubt_all();
        self.bells.ring_all();
    }

    fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}
