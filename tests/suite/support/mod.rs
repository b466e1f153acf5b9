//! What the tests share.

mod fleet;
#[cfg(feature = "redis")]
mod log;
mod origin;
mod sharded;
mod silent;

use std::time::Duration;

use dogpile::{Config, ManualClock, Options, Region};
pub(crate) use dogpile_harness::{PATIENCE, eventually};
pub(crate) use fleet::*;
#[cfg(feature = "redis")]
pub(crate) use log::Log;
pub(crate) use origin::Origin;
pub(crate) use sharded::Sharded;
pub(crate) use silent::Silent;

pub(crate) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) const fn secs(secs: u64) -> Duration {
    Duration::from_secs(secs)
}

/// Longer than any test, so that nothing expires or is taken over by accident.
pub(crate) const HOUR: Duration = secs(3600);

pub(crate) fn lasting() -> Options {
    Options::new().ttl(HOUR).lock(HOUR).wait(HOUR)
}

pub(crate) fn region(config: Config) -> Region {
    let region = Region::new("test");
    region.configure(config).unwrap();
    region
}

pub(crate) fn on_manual_clock(config: Config) -> (Region, ManualClock) {
    let clock = ManualClock::new();
    (region(config.clock(clock.clone())), clock)
}

/// Runs `test` with a new region standing in for the global one.
pub(crate) async fn isolated<T>(test: impl Future<Output = T>) -> T {
    Region::new("test").scope(test).await
}

/// Fails the test instead of hanging it.
pub(crate) async fn promptly<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("this should have ended")
}

/// Waits until this many callers, in all, have waited for someone else's load.
pub(crate) async fn waiting(region: &Region, callers: u64) {
    eventually("the callers wait", async || region.stats().waits >= callers).await;
}

/// Waits until this many callers, in all, have queued for a permit.
pub(crate) async fn queued(region: &Region, callers: u64) {
    eventually("the callers queue", async || region.stats().queued >= callers).await;
}

/// Spawned calls.
pub(crate) struct Calls<T>(pub(crate) Vec<tokio::task::JoinHandle<T>>);

impl<T: Send + 'static> Calls<T> {
    pub(crate) fn spawn<F: Future<Output = T> + Send + 'static>(
        count: usize,
        call: impl FnMut(usize) -> F,
    ) -> Self {
        Self((0..count).map(call).map(tokio::spawn).collect())
    }

    pub(crate) async fn results(self) -> Vec<T> {
        promptly(futures_util::future::try_join_all(self.0)).await.unwrap()
    }
}

/// Defines each test once for each of these fleets.
macro_rules! on_fleets {
    ($fleets:tt $(async fn $name:ident($fleet:ident: Fleet) $body:block)*) => {$(
        mod $name {
            use super::*;

            async fn test($fleet: Fleet) $body

            on_fleets!(@each $fleets);
        }
    )*};
    (@each [$($(#[$only:meta])* $kind:ident),*]) => {$(
        $(#[$only])*
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        async fn $kind() {
            promptly(Box::pin(test(Fleet::$kind()))).await;
        }
    )*};
}

/// Defines each test once for each backend that hosts can share.
macro_rules! on_shared_backends {
    ($($tests:tt)*) => { on_fleets!([memory, #[cfg(feature = "redis")] redis, #[cfg(feature = "memcached")] memcached, #[cfg(feature = "file")] file] $($tests)*); };
}

/// The same, and once for the default backend.
macro_rules! on_every_backend {
    ($($tests:tt)*) => { on_fleets!([alone, memory, #[cfg(feature = "redis")] redis, #[cfg(feature = "memcached")] memcached, #[cfg(feature = "file")] file] $($tests)*); };
}
pub(crate) use {on_every_backend, on_fleets, on_shared_backends};
