//! The gauges. Root regions of one name in one process have one series, so theirs are added up.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use metrics::gauge;
use parking_lot::Mutex;

use super::BreakerState;
use crate::runtime::PerProcess;

/// What one root region adds to its name's gauges, or what all do.
#[derive(Clone, Copy, Default)]
struct Levels {
    regions: usize,
    entries: usize,
    bytes: usize,
    half_open: usize,
    open: usize,
}

impl Levels {
    fn replace(&mut self, old: Self, new: Self) {
        self.regions = self.regions + new.regions - old.regions;
        self.entries = self.entries + new.entries - old.entries;
        self.bytes = self.bytes + new.bytes - old.bytes;
        self.half_open = self.half_open + new.half_open - old.half_open;
        self.open = self.open + new.open - old.open;
    }

    fn publish(self, region: &Arc<str>) {
        let breaker = if self.open > 0 { 2 } else { usize::from(self.half_open > 0) };
        for (name, level) in [
            ("dogpile_local_entries", self.entries),
            ("dogpile_local_bytes", self.bytes),
            ("dogpile_breaker_state", breaker),
        ] {
            gauge!(name, "region" => region.clone()).set(level as f64);
        }
    }
}

type Totals = Mutex<HashMap<Arc<str>, Levels>>;

/// One root region's share.
pub(super) struct Gauges {
    region: Arc<str>,
    own: Mutex<Levels>,
    totals: Arc<Totals>,
}

impl Gauges {
    pub(super) fn new(region: Arc<str>) -> Self {
        static TOTALS: LazyLock<PerProcess<Totals>> =
            LazyLock::new(|| PerProcess::new(Arc::default()));
        let totals = TOTALS.get(|_| Arc::default()).clone();
        let gauges = Self { region, own: Mutex::default(), totals };
        gauges.change(|own| own.regions = 1);
        gauges
    }

    /// Sets every gauge, for a recorder that has been installed since the last time.
    fn change(&self, change: impl FnOnce(&mut Levels)) {
        let (mut own, mut totals) = (self.own.lock(), self.totals.lock());
        let (old, total) = (*own, totals.entry(self.region.clone()).or_default());
        change(&mut own);
        total.replace(old, *own);
        total.publish(&self.region);
        if total.regions == 0 {
            totals.remove(&self.region);
        }
    }

    pub(super) fn set_local(&self, [entries, bytes]: [usize; 2]) {
        self.change(|own| (own.entries, own.bytes) = (entries, bytes));
    }

    pub(super) fn set_breaker(&self, state: BreakerState) {
        self.change(|own| {
            own.half_open = (state == BreakerState::HalfOpen).into();
            own.open = (state == BreakerState::Open).into();
        });
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        self.change(|own| *own = Levels::default());
    }
}
