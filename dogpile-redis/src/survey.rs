//! Finds out what is behind the address, by trying what the backend is going to do.
//!
//! Names and versions tell too little: proxies pass `INFO` on or drop it, and so do ACLs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dogpile_core::backend::{Key, Token};
use dogpile_core::{Error, ErrorKind};
use fred::types::Value;
use futures_util::FutureExt;
use futures_util::future::Shared;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::command::Command;
use crate::deployment::Layout;
use crate::error::{self, Refusal};
use crate::router::Router;
use crate::{reads, scripts};

/// On two shards, so many keys all fall on one once in two billion times.
const KEYS: usize = 32;
/// For keys that are left behind.
const KEEP: Duration = Duration::from_secs(60);
/// After a survey that the server refused.
const PAUSE: Duration = Duration::from_secs(1);
/// A cluster passes if any of this many keys does, since some may be on a shard that is down.
const TRIES_IN_A_CLUSTER: usize = 8;

type Tried<T> = Result<T, (Refusal, Error)>;

/// A key that the probe's keys are named after, so that an ACL allows them too.
#[derive(Clone)]
pub(crate) enum Example {
    Real(Key),
    /// No region has used the backend yet.
    Guessed,
}

impl Example {
    fn keys(&self, count: usize) -> Vec<Key> {
        let start = match self {
            Self::Real(key) => key.as_str().split('}').next().unwrap_or_default(),
            Self::Guessed => "dogpile:{",
        };
        let key = || Key::from(&*format!("{start}#{}}}:probe", Token::random()));
        std::iter::repeat_with(key).take(count).collect()
    }
}

/// Sets the deployment's layout. If nothing could be shared, says why, and logs that once.
pub(crate) async fn survey(router: &Router, example: &Example) -> Result<(), Error> {
    let deployment = router.deployment();
    let (refusal, error) = match find_layout(router, example).await {
        Ok(layout) => {
            layout.inspect(|layout| deployment.set_layout(*layout));
            *deployment.obstacle.lock() = None;
            return Ok(());
        }
        Err(failure) => failure,
    };
    let cause = match (refusal, example) {
        (Refusal::KeyDenied, Example::Guessed) => return Ok(()),
        (Refusal::KeyDenied, Example::Real(key)) => {
            &format!("the ACL does not allow keys that start with `{}:`", key.prefix())
        }
        (Refusal::ReadOnly, _) => "it is a read-only replica; use the primary's address",
        _ if error.kind() != ErrorKind::Rejected => return Err(error),
        _ => {
            "a script does not run there; EVAL, EVALSHA and the commands of the documented ACL are needed"
        }
    };
    let error = Error::new(
        error.kind(),
        format_args!("nothing can be shared through Redis: {cause} ({error})"),
    );
    if deployment.obstacle.lock().replace(error.clone()).is_none() {
        tracing::error!(target: "dogpile", "{error}");
    }
    Err(error)
}

/// `None` if scripts run, and nothing more could be told.
async fn find_layout(router: &Router, example: &Example) -> Tried<Option<Layout>> {
    if !router.deployment().is_cluster() {
        let keys = example.keys(KEYS);
        let refusal = match probe(router, &keys).await {
            Ok(Marks::Seen) => return Ok(Some(Layout::Single)),
            Ok(Marks::Hidden) => return Ok(Some(Layout::Proxy { splits_reads: true })),
            Ok(Marks::Lost) => return Ok(None),
            Err((refusal, error)) if error.kind() == ErrorKind::Rejected => refusal,
            Err(unreached) => return Err(unreached),
        };
        if refusal != Refusal::Sharded || !is_cluster(router).await? {
            probe(router, &keys[..1]).await?;
            let splits_reads = answer(read(router, &keys).await)?.is_some();
            // Another refusal may have been a passing one.
            return Ok((refusal == Refusal::Sharded).then_some(Layout::Proxy { splits_reads }));
        }
    }
    let mut tries = 1..;
    loop {
        match probe(router, &example.keys(1)).await {
            Err((_, error))
                if error.kind() != ErrorKind::Rejected
                    && tries.next() < Some(TRIES_IN_A_CLUSTER) => {}
            tried => return tried.map(|_| Some(Layout::Cluster)),
        }
    }
}

/// `None` if the server said no.
fn answer<T>(tried: Tried<T>) -> Tried<Option<T>> {
    match tried {
        Err((_, error)) if error.kind() == ErrorKind::Rejected => Ok(None),
        tried => tried.map(Some),
    }
}

async fn is_cluster(router: &Router) -> Tried<bool> {
    let joined = router.discovery.join_cluster(&router.pool).await;
    Ok(answer(joined.map_err(|error| (Refusal::Other, error)))?.is_some())
}

/// What became of the marks that a script left.
enum Marks {
    /// A plain read found them all.
    Seen,
    /// It did not, though they were there: they were on the wrong shards.
    Hidden,
    /// Some were evicted.
    Lost,
}

async fn probe(router: &Router, keys: &[Key]) -> Tried<Marks> {
    send(router, keys, &scripts::probe(keys, "probe", KEEP)).await?;
    let seen = read(router, keys).await;
    let removed = send(router, keys, &scripts::probe(keys, "", KEEP)).await;
    Ok(match seen? == keys.len() {
        true => Marks::Seen,
        false if removed?.as_usize() == Some(keys.len()) => Marks::Hidden,
        false => Marks::Lost,
    })
}

/// How many of the keys exist.
async fn read(router: &Router, keys: &[Key]) -> Tried<usize> {
    let reply = send(router, keys, &reads::mget(None, &Vec::from_iter(keys))).await?;
    let values = reads::values(reply, keys.len()).map_err(|error| (Refusal::Other, error))?;
    Ok(values.iter().flatten().count())
}

async fn send(router: &Router, keys: &[Key], command: &Command) -> Tried<Value> {
    let deployment = router.deployment();
    router.send_within(deployment.slot(&keys[0]), command, deployment.config.timeout).await
}

/// How much an operation needs the layout. All of them work without it.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// A read: one survey is enough, so a process that only reads does not go on trying scripts.
    Once,
    /// A script, which without it is not batched.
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
                Need::Once => false,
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
