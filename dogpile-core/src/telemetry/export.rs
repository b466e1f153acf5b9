//! The bridge to the `metrics` crate.

use std::sync::Arc;
use std::time::Duration;

use metrics::{Label, counter, histogram};

use super::{Event, Meter, Telemetry, Timing};
use crate::runtime;

/// Local hits are counted per thread, and passed on this often.
const FLUSH_INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn start(telemetry: &Arc<Telemetry>) {
    runtime::repeat(telemetry, FLUSH_INTERVAL, Telemetry::collect_local_hits);
}

fn region(meter: &Meter) -> Label {
    Label::new("region", meter.shared.region.clone())
}

fn labels(meter: &Meter) -> Vec<Label> {
    vec![region(meter), Label::new("function", meter.function.clone())]
}

pub(super) fn count(meter: &Meter, event: Event, n: u64) {
    counter!(event.metric(), labels(meter)).increment(n);
}

pub(super) fn time(meter: &Meter, timing: Timing, took: Duration) {
    let name = match timing {
        Timing::Load => "dogpile_load_duration_seconds",
        Timing::Backend => "dogpile_backend_duration_seconds",
    };
    histogram!(name, labels(meter)).record(took);
}

pub(super) fn breaker_transition(meter: &Meter) {
    counter!("dogpile_breaker_transitions_total", vec![region(meter)]).increment(1);
}
