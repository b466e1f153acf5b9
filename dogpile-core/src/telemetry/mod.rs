//! Counts, metrics and fault logs.

#[cfg(feature = "metrics")]
mod export;
#[cfg(feature = "metrics")]
mod gauges;
mod stats;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
pub(crate) use stats::Event;
pub use stats::{BreakerState, Stats};
use thread_local::ThreadLocal;

use crate::error::{Error, ErrorKind};

/// The function name under which direct calls and the region's own work are counted.
pub(crate) const DIRECT: &str = "(direct)";
/// Each kind of fault is logged at most this often per region.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(crate) enum Timing {
    Load,
    Backend,
}

/// A root region's meters.
pub(crate) struct Telemetry {
    shared: Arc<Shared>,
    meters: Mutex<BTreeMap<String, Arc<Meter>>>,
}

impl Telemetry {
    pub(crate) fn new(region: &str) -> Arc<Self> {
        let shared = Arc::new(Shared {
            region: region.into(),
            gates: Mutex::default(),
            #[cfg(feature = "metrics")]
            gauges: gauges::Gauges::new(region.into()),
        });
        let telemetry = Arc::new(Self { shared, meters: Mutex::default() });
        #[cfg(feature = "metrics")]
        export::start(&telemetry);
        telemetry
    }

    pub(crate) fn meter(&self, function: &str) -> Arc<Meter> {
        let new = || Meter {
            shared: self.shared.clone(),
            function: function.into(),
            counts: Default::default(),
            local_hits: ThreadLocal::new(),
        };
        self.meters.lock().entry(function.to_owned()).or_insert_with(|| new().into()).clone()
    }

    fn collect_local_hits(&self) {
        self.meters.lock().values().for_each(|meter| meter.collect_local_hits());
    }

    pub(crate) fn total(&self, breaker: BreakerState) -> Stats {
        self.collect_local_hits();
        let meters = self.meters.lock();
        Stats::new(breaker, |event| meters.values().map(|meter| meter.read(event)).sum())
    }

    pub(crate) fn by_function(&self, breaker: BreakerState) -> BTreeMap<String, Stats> {
        self.collect_local_hits();
        let stats = |meter: &Meter| Stats::new(breaker, |event| meter.read(event));
        self.meters.lock().iter().map(|(name, meter)| (name.clone(), stats(meter))).collect()
    }
}

/// On a cache line of its own, and written by one thread only.
#[derive(Default)]
#[repr(align(64))]
struct ThreadCount(AtomicU64);

/// One function's counts.
pub(crate) struct Meter {
    shared: Arc<Shared>,
    function: Arc<str>,
    counts: [AtomicU64; Event::COUNT],
    /// A shared counter would cost more than the rest of a hit.
    local_hits: ThreadLocal<ThreadCount>,
}

impl Meter {
    pub(crate) fn region(&self) -> &str {
        &self.shared.region
    }

    pub(crate) fn function(&self) -> &str {
        &self.function
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn local_hit(&self) {
        let ThreadCount(hits) = self.local_hits.get().unwrap_or_else(|| self.new_thread());
        hits.store(hits.load(Relaxed) + 1, Relaxed);
    }

    #[cold]
    fn new_thread(&self) -> &ThreadCount {
        self.local_hits.get_or_default()
    }

    pub(crate) fn count(&self, event: Event) {
        match event {
            Event::LocalHit => self.local_hit(),
            _ => self.add(event, 1),
        }
    }

    pub(crate) fn add(&self, event: Event, n: u64) {
        self.counts[event as usize].fetch_add(n, Relaxed);
        #[cfg(feature = "metrics")]
        export::count(self, event, n);
    }

    fn read(&self, event: Event) -> u64 {
        self.counts[event as usize].load(Relaxed)
    }

    /// Call with the list of meters locked, so that no hit is added twice.
    fn collect_local_hits(&self) {
        let total: u64 = self.local_hits.iter().map(|hits| hits.0.load(Relaxed)).sum();
        match total.saturating_sub(self.read(Event::LocalHit)) {
            0 => {}
            new => self.add(Event::LocalHit, new),
        }
    }

    #[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
    pub(crate) fn time(&self, timing: Timing, took: Duration) {
        #[cfg(feature = "metrics")]
        export::time(self, timing, took);
    }

    #[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
    pub(crate) fn breaker_moved(&self, to: BreakerState) {
        #[cfg(feature = "metrics")]
        {
            export::breaker_transition(self);
            self.shared.gauges.set_breaker(to);
        }
    }

    /// How many values the region holds in this process, and their bytes.
    #[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
    pub(crate) fn local_tier_holds(&self, amount: [usize; 2]) {
        #[cfg(feature = "metrics")]
        self.shared.gauges.set_local(amount);
    }

    /// Counts a fault that the caller will not see, and logs it unless its kind just was.
    pub(crate) fn fault(&self, key: Option<&str>, error: &Error) {
        let event = match error.kind() {
            ErrorKind::Codec => Event::CodecError,
            ErrorKind::Key => Event::KeyError,
            _ => Event::BackendError,
        };
        self.count(event);
        if let Some(suppressed) = self.shared.admit(event) {
            let (region, function) = (self.region(), self.function());
            tracing::warn!(target: "dogpile", region, function, key, suppressed, %error, "cache fault");
        }
    }
}

/// What a root region's meters have in common.
struct Shared {
    region: Arc<str>,
    /// For the log of faults.
    gates: Mutex<[Gate; Event::COUNT]>,
    #[cfg(feature = "metrics")]
    gauges: gauges::Gauges,
}

#[derive(Default)]
struct Gate {
    last: Option<Instant>,
    suppressed: u64,
}

impl Shared {
    /// If this fault is to be logged: how many were not, since the last that was.
    fn admit(&self, event: Event) -> Option<u64> {
        let gate = &mut self.gates.lock()[event as usize];
        if gate.last.is_some_and(|last| last.elapsed() < LOG_INTERVAL) {
            gate.suppressed += 1;
            return None;
        }
        gate.last = Some(Instant::now());
        Some(std::mem::take(&mut gate.suppressed))
    }
}
