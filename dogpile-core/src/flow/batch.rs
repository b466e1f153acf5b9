//! Many keys through the flow at once, with one load for all that this caller wins.
//!
//! The load never waits for a key that someone else holds, so overlapping batches cannot deadlock.
//!
//! The flows are exempt from Tokio's task budget. Under it only 128 move per turn while all are
//! polled, which is quadratic, and splits their commands into many.

use std::collections::HashMap;
use std::future::poll_fn;
use std::hash::Hash;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::task::coop::unconstrained;
use tracing::Instrument;

use super::job::{Job, Sharing, Verdict};
use super::load::Absent;
use super::{Call, Step, nesting, resolve};
use crate::function::Cacheable;

struct Batch<K, T, F> {
    flows: FuturesUnordered<F>,
    values: HashMap<K, T>,
    won: Vec<(K, Job<T, Absent>)>,
}

impl<K: Eq + Hash, T, F: Future<Output = (K, Step<T, Absent>)>> Batch<K, T, F> {
    fn advance(&mut self, context: &mut Context<'_>) {
        while let Poll::Ready(Some((key, step))) = self.flows.poll_next_unpin(context) {
            match step {
                Step::Done(Ok(value)) => drop(self.values.insert(key, value)),
                Step::Done(Err(Absent)) => {}
                Step::Load(job) => self.won.push((key, job)),
            }
        }
    }

    /// Other callers may be queued behind the flows that still wait, so those must keep moving.
    async fn alongside<R>(&mut self, work: impl Future<Output = R>) -> R {
        let mut work = pin!(work);
        poll_fn(|context| {
            self.advance(context);
            work.as_mut().poll(context)
        })
        .await
    }
}

/// A key without a call is loaded but not cached.
pub(crate) async fn resolve_many<K, T, E, F, Fut, Found>(
    calls: Vec<(K, Option<Box<Call<T>>>)>,
    mut loader: F,
) -> Result<HashMap<K, T>, E>
where
    K: Clone + Eq + Hash,
    T: Cacheable,
    F: FnMut(Vec<K>) -> Fut,
    Fut: Future<Output = Result<Found, E>>,
    Found: IntoIterator<Item = (K, T)>,
{
    let busy = Arc::new(());
    let mut batch =
        Batch { flows: FuturesUnordered::new(), values: HashMap::new(), won: Vec::new() };
    let order: HashMap<_, _> =
        calls.iter().enumerate().map(|(at, (key, _))| (key.clone(), at)).collect();
    for (key, call) in calls {
        let Some(mut call) = call else {
            batch.won.push((key, Job::uncached()));
            continue;
        };
        call.busy = Some(busy.clone());
        batch
            .flows
            .push(unconstrained(async move { (key, resolve(call, Some(Sharing::new())).await) }));
    }
    loop {
        poll_fn(|context| {
            batch.advance(context);
            let ready =
                batch.flows.is_empty() || (!batch.won.is_empty() && Arc::strong_count(&busy) == 1);
            if ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        let mut won = std::mem::take(&mut batch.won);
        if won.is_empty() {
            return Ok(batch.values);
        }
        won.sort_by_key(|(key, _)| order.get(key).copied());
        let mut names = nesting::Keys::new();
        for load in won.iter_mut().filter_map(|(_, job)| job.load.as_mut()) {
            load.begin();
            names.push(nesting::name(&load.call.engine, load.call.key()));
        }
        let region = won.iter().find_map(|(_, job)| Some(job.load.as_ref()?.call.meter().region()));
        let span = tracing::info_span!(target: "dogpile", "load", region, keys = won.len());
        let keys = won.iter().map(|(key, _)| key.clone()).collect();
        let mut loaded: HashMap<K, T> = match batch
            .alongside(nesting::inside(names, loader(keys)).instrument(span))
            .await
        {
            Ok(found) => found.into_iter().collect(),
            Err(error) => {
                let stale: Vec<_> =
                    won.into_iter().map(|(key, job)| Some((key, job.load?.fail(None)?))).collect();
                batch.values.extend(stale.into_iter().collect::<Option<Vec<_>>>().ok_or(error)?);
                continue;
            }
        };
        let mut commits = Vec::new();
        for (key, job) in won {
            let value = loaded.remove(&key);
            batch.values.extend(value.clone().map(|value| (key, value)));
            commits.extend(job.load.map(|mut load| async move {
                match value {
                    Some(value) => load.finish(&value, Verdict::Store(None)).await,
                    None => load.finish_absent().await,
                }
            }));
        }
        batch.alongside(unconstrained(join_all(commits))).await;
    }
}
