//! Running a load, in the caller's task or in one of its own.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::Mutex;
use tracing::Instrument;

use super::cache::SharedError;
use super::load::{Kind, Load};
use super::nesting::Scope;
use crate::codec::Cacheable;

/// What `should_cache` and `ttl_from` say of a loaded value.
#[derive(Clone, Copy)]
pub enum Verdict {
    /// Store it, for this TTL if there is one.
    Store(Option<Duration>),
    /// Return it, and remove what was stored.
    Refuse,
}

/// How to pass one error to many callers.
pub struct Sharing<E> {
    erase: fn(&E) -> SharedError,
    restore: fn(&SharedError) -> Option<E>,
}

impl<E> Clone for Sharing<E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<E> Copy for Sharing<E> {}

impl<E> Sharing<E> {
    pub(crate) fn new() -> Self
    where
        E: Cacheable,
    {
        Self {
            erase: |error| Arc::new(error.clone()),
            restore: |error| error.downcast_ref().cloned(),
        }
    }

    pub(super) fn restore(self, error: &SharedError) -> Option<E> {
        (self.restore)(error)
    }
}

/// The right and the duty to load. Dropping it hands both to the next caller.
pub struct Job<T, E> {
    /// `None` if the result is not to be cached.
    load: Option<Box<Load<T>>>,
    sharing: Option<Sharing<E>>,
}

impl<T: Cacheable, E> Job<T, E> {
    pub(crate) fn uncached() -> Self {
        Self::new(None, None)
    }

    pub(super) fn new(load: Option<Box<Load<T>>>, sharing: Option<Sharing<E>>) -> Self {
        Self { load, sharing }
    }

    /// Runs the load in the caller's task.
    pub(crate) fn run<F>(self, body: F) -> Pin<Box<impl Future<Output = Result<T, E>>>>
    where
        F: Future<Output = Result<(T, Verdict), E>>,
    {
        self.start(body, false)
    }

    /// Boxed, so that a hit's future need not hold it.
    fn start<F>(self, body: F, is_detached: bool) -> Pin<Box<impl Future<Output = Result<T, E>>>>
    where
        F: Future<Output = Result<(T, Verdict), E>>,
    {
        let scoped = self.load.map(|load| {
            (Scope::new([load.call.address.watches.key.clone()].into(), is_detached), load)
        });
        Box::pin(async move {
            let Some((scope, mut load)) = scoped else { return body.await.map(|(value, _)| value) };
            load.begin();
            let (meter, key) = (load.call.meter(), load.call.key());
            let span = tracing::info_span!(
                target: "dogpile",
                "load",
                region = meter.region(),
                function = meter.function(),
                key = key.as_str(),
            );
            // No error may be held across an await, or an `E` that is not `Send` would cost the
            // function's future its `Send`.
            let (value, verdict) = match scope.run(pin!(body)).instrument(span).await {
                Ok(loaded) => loaded,
                Err(error) => {
                    let shared = self.sharing.map(|sharing| (sharing.erase)(&error));
                    return load.fail(shared, scope.standing_so_far()).ok_or(error);
                }
            };
            let standing = scope.standing().await;
            Ok(load.finish(value, verdict, standing).await)
        })
    }

    /// Runs the load in a task of its own if there is room, and waits only if nothing is stale.
    pub(crate) fn spawn<F>(mut self, body: F) -> Pin<Box<dyn Future<Output = Result<T, E>> + Send>>
    where
        F: Future<Output = Result<(T, Verdict), E>> + Send + 'static,
        E: Send + 'static,
    {
        let load = self.load.as_mut().filter(|load| load.background.is_some());
        let (Some(load), Ok(runtime)) = (load, Handle::try_current()) else {
            return self.run(body);
        };
        if let Kind::Leading(_, Some(stale)) = &load.kind {
            load.call.count_as(stale.counts_as);
            let stale = stale.value.clone();
            runtime.spawn(self.start(body, true).in_current_span());
            return Box::pin(async { Ok(stale) });
        }
        let load = Arc::new(Mutex::new(self.run(body)));
        let go_on = |load: Arc<Mutex<Pin<Box<_>>>>| async move {
            Pin::as_mut(&mut *load.lock().await).await
        };
        let task = runtime.spawn(go_on(load.clone()).in_current_span());
        let rest = go_on(load);
        Box::pin(async move {
            let panic = match task.await {
                Ok(result) => return result,
                Err(error) => error.try_into_panic().ok(),
            };
            match panic {
                Some(panic) => std::panic::resume_unwind(panic),
                // The runtime is shutting down, and may be waiting for this very caller.
                None => rest.await,
            }
        })
    }
}
