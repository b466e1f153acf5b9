//! The bridge to the `metrics` crate.

#[cfg(feature = "metrics")]
pub(super) use on::*;

#[cfg(not(feature = "metrics"))]
pub(super) use off::*;

#[cfg(feature = "metrics")]
mod on {
    use std::sync::Arc;
    use std::time::Duration;

    use metrics::{Label, counter, gauge, histogram};

    use crate::runtime;
    use crate::telemetry::{BreakerState, Event, Meter, Telemetry, Timing};

    /// Local hits are counted per thread, and passed on this often.
    const FLUSH_INTERVAL: Duration = Duration::from_secs(1);

    pub(crate) fn start(telemetry: &Arc<Telemetry>) {
        let flush = |telemetry: Arc<Telemetry>| async move { telemetry.collect_local_hits() };
        runtime::repeat(Arc::downgrade(telemetry), FLUSH_INTERVAL, flush);
    }

    fn region(meter: &Meter) -> Label {
        Label::new("region", meter.log.region.clone())
    }

    fn labels(meter: &Meter) -> Vec<Label> {
        vec![region(meter), Label::new("function", meter.function.clone())]
    }

    pub(crate) fn count(meter: &Meter, event: Event, n: u64) {
        counter!(event.metric(), labels(meter)).increment(n);
    }

    pub(crate) fn time(meter: &Meter, timing: Timing, took: Duration) {
        let name = match timing {
            Timing::Load => "dogpile_load_duration_seconds",
            Timing::Backend => "dogpile_backend_duration_seconds",
        };
        histogram!(name, labels(meter)).record(took);
    }

    pub(crate) fn breaker(meter: &Meter, to: BreakerState) {
        counter!("dogpile_breaker_transitions_total", vec![region(meter)]).increment(1);
        gauge!("dogpile_breaker_state", vec![region(meter)]).set(match to {
            BreakerState::Closed => 0,
            BreakerState::HalfOpen => 1,
            BreakerState::Open => 2,
        });
    }
}

#[cfg(not(feature = "metrics"))]
mod off {
    use std::sync::Arc;
    use std::time::Duration;

    use crate::telemetry::{BreakerState, Event, Meter, Telemetry, Timing};

    pub(crate) fn start(_: &Arc<Telemetry>) {}
    pub(crate) fn count(_: &Meter, _: Event, _: u64) {}
    pub(crate) fn time(_: &Meter, _: Timing, _: Duration) {}
    pub(crate) fn breaker(_: &Meter, _: BreakerState) {}
}
