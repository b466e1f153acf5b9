//! How the parts that call a backend tell its breaker, without knowing of one.

use std::time::Instant;

use super::Backend;
use crate::error::Error;
use crate::telemetry::{Meter, Timing};

/// A backend, and whoever wants to know how its operations go.
pub(crate) trait Monitored: Send + Sync {
    fn backend(&self) -> &dyn Backend;

    fn report(&self, ok: bool);
}

impl dyn Monitored {
    /// Runs an operation on the backend, and reports and counts how it went.
    pub(crate) async fn run<T>(
        &self,
        meter: &Meter,
        operation: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let started = cfg!(feature = "metrics").then(Instant::now);
        let result = operation.await;
        if let Some(started) = started {
            meter.time(Timing::Backend, started.elapsed());
        }
        self.report(result.as_ref().inspect_err(|error| meter.fault(None, error)).is_ok());
        result
    }
}
