//! Many keys through the flow at once, with one load for all that this caller wins.
//!
//! It goes in rounds. The load never waits for a key that someone else holds, so overlapping
//! batches cannot deadlock; and while it runs, the batch only follows those keys, and holds none.

use std::any::TypeId;
use std::collections::HashMap;
use std::hash::Hash;
use std::pin::pin;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::task::coop::unconstrained;
use tracing::Instrument;

use super::load::{Absent, Load, Verdict};
use super::nesting::{Keys, Scope};
use super::{Call, Progress, advance};
use crate::erased::{AnyValue, Cacheable};

/// How many of a batch's operations are with the backend at once, for other calls to queue behind.
const WINDOW: usize = 1024;

/// Runs the futures side by side, and returns their results in order.
///
/// They are exempt from Tokio's task budget. Under it only 128 move per turn while all are polled,
/// which is quadratic, and splits their commands into many.
pub(crate) async fn all<F: Future>(futures: Vec<F>) -> Vec<F::Output> {
    let mut results = Vec::from_iter(futures.iter().map(|_| None));
    let (mut waiting, mut running) = (futures.into_iter().enumerate(), FuturesUnordered::new());
    loop {
        for (at, future) in waiting.by_ref().take(WINDOW - running.len()) {
            running.push(unconstrained(async move { (at, future.await) }));
        }
        let Some((at, result)) = running.next().await else {
            return results.into_iter().flatten().collect();
        };
        results[at] = Some(result);
    }
}

/// A key without a call is loaded but not cached.
pub(crate) async fn resolve_many<K, T, E, F, Fut, Found>(
    calls: Vec<(K, Option<Box<Call>>)>,
    mut loader: F,
) -> Result<HashMap<K, T>, E>
where
    K: Clone + Eq + Hash,
    T: Cacheable,
    F: FnMut(Vec<K>) -> Fut,
    Fut: Future<Output = Result<Found, E>>,
    Found: IntoIterator<Item = (K, T)>,
{
    let step = |at: usize, call, lead| advance(call, lead).map(move |progress| (at, progress));
    let (mut keys, mut round, mut won) = (Vec::new(), Vec::new(), Vec::new());
    for (at, (key, call)) in calls.into_iter().enumerate() {
        keys.push(key);
        match call {
            Some(call) => round.push(step(at, call, None)),
            None => won.push((at, None)),
        }
    }
    let (mut values, mut following) = (HashMap::new(), FuturesUnordered::new());
    loop {
        for (at, progress) in all(std::mem::take(&mut round)).await {
            match progress {
                Progress::Served(value) => drop(values.insert(keys[at].clone(), value.take())),
                Progress::Loads(load) => won.push((at, load)),
                Progress::Follows(mut call, follower) => {
                    following.push(unconstrained(async move {
                        let followed = call.follow(follower, Some(TypeId::of::<Absent>())).await;
                        (at, call, followed)
                    }))
                }
            }
        }
        if !won.is_empty() {
            won.sort_by_key(|(at, _)| *at);
            let (keys, loads) = won.drain(..).map(|(at, load)| (keys[at].clone(), load)).unzip();
            values.extend(load(keys, loads, &mut loader).await?);
        }
        let Some(woken) = following.by_ref().ready_chunks(keys.len().max(1)).next().await else {
            return Ok(values);
        };
        for (at, call, followed) in woken {
            match followed {
                Ok(result) => {
                    values.extend(result.ok().map(|value| (keys[at].clone(), value.take())))
                }
                Err(lead) => round.push(step(at, call, lead)),
            }
        }
    }
}

async fn load<K, T, E, Fut, Found>(
    keys: Vec<K>,
    mut loads: Vec<Option<Box<Load>>>,
    loader: &mut impl FnMut(Vec<K>) -> Fut,
) -> Result<Vec<(K, T)>, E>
where
    K: Clone + Eq + Hash,
    T: Cacheable,
    Fut: Future<Output = Result<Found, E>>,
    Found: IntoIterator<Item = (K, T)>,
{
    let mut names = Keys::new();
    for load in loads.iter_mut().flatten() {
        load.begin();
        names.push(load.call.address.watches.key.clone());
    }
    let region = loads.iter().flatten().next().map(|load| load.call.meter().region());
    let span = tracing::info_span!(target: "dogpile", "load", region, keys = keys.len());
    let scope = Scope::new(names, false);
    let asked = keys.clone();
    let mut found: HashMap<K, T> =
        match scope.run(pin!(async move { loader(asked).await })).instrument(span).await {
            Ok(found) => found.into_iter().collect(),
            Err(error) => {
                let standing = scope.standing_so_far();
                let stale =
                    Vec::from_iter(loads.into_iter().map(|load| load?.fail(None, standing)));
                let stale =
                    keys.into_iter().zip(stale).map(|(key, stale)| Some((key, stale?.take())));
                return stale.collect::<Option<_>>().ok_or(error);
            }
        };
    let (standing, mut commits) = (scope.standing().await, Vec::new());
    for (load, key) in loads.into_iter().zip(&keys) {
        let value = found.remove(key);
        commits.push(async move {
            match (load, value) {
                (Some(load), Some(value)) => Some(
                    load.finish(AnyValue::new(value), Verdict::Store(None), standing).await.take(),
                ),
                (Some(load), None) => load.finish_absent(standing).map(|()| None).await,
                (None, value) => value,
            }
        });
    }
    let values = all(commits).await;
    Ok(keys.into_iter().zip(values).filter_map(|(key, value)| Some((key, value?))).collect())
}
