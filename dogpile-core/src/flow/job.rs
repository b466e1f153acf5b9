//! Running a load, in the caller's task or in one of its own.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tracing::Instrument;

use super::flight::SharedError;
use super::load::Load;
use super::nesting;
use crate::expiry::Age;
use crate::function::Cacheable;
use crate::region::keep_scope;
use crate::telemetry::Event;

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
    pub(super) load: Option<Box<Load<T>>>,
    sharing: Option<Sharing<E>>,
}

impl<T: Cacheable, E> Job<T, E> {
    pub(crate) fn uncached() -> Self {
        Self { load: None, sharing: None }
    }

    pub(super) fn new(load: Load<T>, sharing: Option<Sharing<E>>) -> Self {
        Self { load: Some(Box::new(load)), sharing }
    }

    /// Runs the load in the caller's task. Boxed, so that a hit's future need not hold it.
    pub(crate) fn run<F>(self, body: F) -> Pin<Box<impl Future<Output = Result<T, E>>>>
    where
        F: Future<Output = Result<(T, Verdict), E>>,
    {
        Box::pin(async move {
            let Some(mut load) = self.load else { return body.await.map(|(value, _)| value) };
            load.begin();
            let (meter, key) = (load.call.meter(), load.call.key());
            let span = tracing::info_span!(
                target: "dogpile",
                "load",
                region = meter.region(),
                function = meter.function(),
                key = key.as_str(),
            );
            let keys = [nesting::name(&load.call.engine, key)].into();
            // No error may be held across an await, or an `E` that is not `Send` would cost the
            // function's future its `Send`.
            let (value, verdict) = match nesting::inside(keys, body).instrument(span).await {
                Ok(loaded) => loaded,
                Err(error) => {
                    let shared = self.sharing.map(|sharing| (sharing.erase)(&error));
                    return load.fail(shared).ok_or(error);
                }
            };
            load.finish(&value, verdict).await;
            Ok(value)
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
        let stale = load.stale.take().map(|stale| {
            let value = stale.value.clone();
            load.call.count_as(if stale.age == Age::Due {
                Event::BackendHit
            } else {
                Event::StaleServed
            });
            load.stale = Some(stale);
            value
        });
        let task = runtime.spawn(
            keep_scope(nesting::inside(nesting::Keys::new(), self.run(body))).in_current_span(),
        );
        Box::pin(async move {
            if let Some(stale) = stale {
                return Ok(stale);
            }
            let panic = match task.await {
                Ok(result) => return result,
                Err(error) => error.try_into_panic().ok(),
            };
            match panic {
                Some(panic) => std::panic::resume_unwind(panic),
                // The runtime is shutting down, and is about to drop this task too.
                None => std::future::pending().await,
            }
        })
    }
}
