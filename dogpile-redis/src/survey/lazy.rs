//! The survey for a backend that has not had one, or whose server has changed since.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dogpile_core::backend::Key;
use dogpile_core::{Error, ErrorKind};
use futures_util::FutureExt;
use futures_util::future::Shared;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Example, survey};
use crate::deployment::Layout;
use crate::error;
use crate::router::Router;

/// After a survey that the server refused.
const PAUSE: Duration = Duration::from_secs(1);

/// How much an operation needs the layout. All of them work without it.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// A script, which without it is not batched, or a read that was refused.
    Soon,
    /// Several changes, which without it are not atomic.
    Now,
}

/// Runs the surveys for one session's operations, while the layout is not known.
#[derive(Default)]
pub(crate) struct Surveyor(Arc<Mutex<Progress>>);

#[derive(Default)]
struct Progress {
    running: Option<Shared<oneshot::Receiver<Result<(), Error>>>>,
    /// When one last ended without a layout, though the server had answered.
    refused: Option<Instant>,
}

impl Surveyor {
    /// Fails only if Redis cannot be reached, which is then not tried again for this operation.
    pub(crate) async fn prepare(
        &self,
        router: &Arc<Router>,
        key: &Key,
        need: Need,
    ) -> Result<(), Error> {
        let (running, task) = {
            let mut progress = self.0.lock();
            let is_due = progress.refused.is_none_or(|at| match need {
                Need::Soon => at.elapsed() >= PAUSE,
                Need::Now => true,
            });
            match &progress.running {
                _ if !is_due => return Ok(()),
                Some(running) => (running.clone(), None),
                None => {
                    let (done, running) = oneshot::channel();
                    let task = run(self.0.clone(), router.clone(), Example::Real(key.clone()));
                    (
                        progress.running.insert(running.shared()).clone(),
                        Some(task.map(|it| drop(done.send(it)))),
                    )
                }
            }
        };
        // In a task of its own, so that no caller depends on another's being polled.
        task.map(|task| router.pool.runtime.spawn(task));
        running.await.unwrap_or_else(|_| Err(error::runtime_ended()))
    }
}

async fn run(
    progress: Arc<Mutex<Progress>>,
    router: Arc<Router>,
    example: Example,
) -> Result<(), Error> {
    let unreached =
        survey(&router, &example).await.err().filter(|it| it.kind() != ErrorKind::Rejected);
    let is_refused = unreached.is_none() && router.deployment().layout() == Layout::Unknown;
    *progress.lock() = Progress { running: None, refused: is_refused.then(Instant::now) };
    unreached.map_or(Ok(()), Err)
}
