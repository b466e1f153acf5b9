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

use super::admission::{Applicant, admit};
use super::dependencies::Dependencies;
use super::load::{Absent, Load, Verdict};
use super::nesting::{Keys, Scope};
use super::{Call, Caller, Form, Progress, advance};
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

/// A key without a call is loaded but not cached. `errors` says how to share the loader's.
pub(crate) async fn resolve_many<K, T, E, F, Fut, Found>(
    calls: Vec<(K, Option<Box<Call>>)>,
    errors: Form<Result<(), E>>,
    mut loader: F,
) -> Result<HashMap<K, T>, E>
where
    K: Clone + Eq + Hash,
    T: Cacheable,
    F: FnMut(Vec<K>) -> Fut,
    Fut: Future<Output = Result<Found, E>>,
    Found: IntoIterator<Item = (K, T)>,
{
    let step = |at: usize, caller| advance(caller).map(move |progress| (at, progress));
    let (mut keys, mut round, mut won) = (Vec::new(), Vec::new(), Vec::new());
    for (at, (key, call)) in calls.into_iter().enumerate() {
        keys.push(key);
        match call {
            Some(mut call) => {
                call.share_errors(errors.shared_error_type());
                round.push(step(at, Caller::new(call, None)));
            }
            None => won.push((at, None)),
        }
    }
    let (mut values, mut following) = (HashMap::new(), FuturesUnordered::new());
    loop {
        let (mut places, mut applicants) = (Vec::new(), Vec::new());
        for (at, progress) in all(std::mem::take(&mut round)).await {
            match progress {
                Progress::Served(result) => values.extend(found(&keys[at], result, &errors)?),
                Progress::Loads(load) => won.push((at, load)),
                Progress::Follows(mut call, follower) => {
                    following.push(unconstrained(async move {
                        let followed = call.follow(follower, true).await;
                        (at, call, followed)
                    }))
                }
                Progress::NeedsPermit(applicant) => {
                    places.push(at);
                    applicants.push(applicant);
                }
            }
        }
        if !won.is_empty() {
            applicants.iter_mut().for_each(Applicant::give_up_lead);
            won.sort_by_key(|(at, _)| *at);
            let (keys, loads) = won.drain(..).map(|(at, load)| (keys[at].clone(), load)).unzip();
            values.extend(load(keys, loads, &errors, &mut loader).await?);
        }
        if !applicants.is_empty() {
            let callers = places.into_iter().zip(admit(applicants).await);
            round.extend(callers.map(|(at, caller)| step(at, caller)));
            continue;
        }
        let Some(woken) = following.by_ref().ready_chunks(keys.len().max(1)).next().await else {
            return Ok(values);
        };
        for (at, call, followed) in woken {
            match followed {
                Ok(result) => values.extend(found(&keys[at], result, &errors)?),
                Err(lead) => round.push(step(at, Caller::new(call, lead))),
            }
        }
    }
}

/// What a result that cost this batch no load adds to its own.
fn found<K: Clone, T: Cacheable, E>(
    key: &K,
    result: Result<AnyValue, AnyValue>,
    errors: &Form<Result<(), E>>,
) -> Result<Option<(K, T)>, E> {
    match result {
        Ok(value) => Ok(Some((key.clone(), value.take()))),
        Err(error) if error.is(TypeId::of::<Absent>()) => Ok(None),
        Err(error) => errors.join(Err(error)).map(|()| None),
    }
}

async fn load<K, T, E, Fut, Found>(
    keys: Vec<K>,
    mut loads: Vec<Option<Box<Load>>>,
    errors: &Form<Result<(), E>>,
    loader: &mut impl FnMut(Vec<K>) -> Fut,
) -> Result<Vec<(K, T)>, E>
where
    K: Clone + Eq + Hash,
    T: Cacheable,
    Fut: Future<Output = Result<Found, E>>,
    Found: IntoIterator<Item = (K, T)>,
{
    // Any that is bound for the primary needs the stamps from there.
    let first = loads.iter().flatten().min_by_key(|load| !load.call.routing.is_on_primary());
    let (dependencies, mut names, mut permit) =
        (first.map(|it| Dependencies::of(&it.call)), Keys::new(), None);
    for (load, dependencies) in loads.iter_mut().flatten().zip(dependencies.iter().cycle()) {
        load.begin(dependencies);
        names.push(load.call.address.watches.key.clone());
        permit = load.permit.take().or(permit);
    }
    let region = loads.iter().flatten().next().map(|load| load.call.meter().region());
    let span = tracing::info_span!(target: "dogpile", "load", region, keys = keys.len());
    let scope = Scope::new(names, dependencies, permit.is_some(), false);
    let asked = keys.clone();
    let mut found: HashMap<K, T> = match scope
        .run(pin!(async move { loader(asked).await }))
        .instrument(span)
        .await
    {
        Ok(found) => found.into_iter().collect(),
        Err(error) => {
            let (checks, failed) = (scope.checks(), Err(error));
            let shared =
                loads.iter().flatten().next().and_then(|it| errors.shared_error(&failed, &it.call));
            let fail = |load: Option<Box<Load>>| load?.fail(shared.clone(), &checks);
            let stale = keys.into_iter().zip(Vec::from_iter(loads.into_iter().map(fail)));
            let stale: Option<_> = stale.map(|(key, stale)| Some((key, stale?.take()))).collect();
            return stale.map_or_else(|| failed.map(|()| Vec::new()), Ok);
        }
    };
    drop(permit);
    let (verification, mut commits) = (scope.verification().await, Vec::new());
    for (load, key) in loads.into_iter().zip(&keys) {
        let value = found.remove(key);
        commits.push(async move {
            match (load, value) {
                (Some(load), Some(value)) => Some(
                    load.finish(AnyValue::new(value), Verdict::Store(None), verification)
                        .await
                        .take(),
                ),
                (Some(load), None) => load.finish_absent(verification).map(|()| None).await,
                (None, value) => value,
            }
        });
    }
    let values = all(commits).await;
    Ok(keys.into_iter().zip(values).filter_map(|(key, value)| Some((key, value?))).collect())
}
