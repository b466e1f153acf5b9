//! The random operations, and the record of when each began and ended.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use dogpile::{Config, Region, cache_on_arguments};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::unreliable::{Sabotage, Unreliable, dawdle};
use crate::support::*;

/// Each host's `local_ttl`, and whether it gets notices.
pub(super) const HOSTS: [(Duration, bool); 4] =
    [(ms(0), true), (ms(0), false), (ms(15), false), (HOUR, true)];
const KEYS: usize = 6;
const TASKS_PER_HOST: u64 = 3;
const OPERATIONS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Span {
    pub(super) start: Instant,
    pub(super) end: Instant,
}

/// Where a value came from. A value is the index of its source.
#[derive(Debug)]
pub(super) struct Source {
    pub(super) key: usize,
    /// When the origin was read; for a write, when that returned.
    pub(super) read_at: Option<Instant>,
    pub(super) ended_at: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Load {
    pub(super) key: usize,
    /// From the start of its call to its own.
    pub(super) lead_up: Span,
}

#[derive(Debug)]
pub(super) struct Call {
    pub(super) host: usize,
    pub(super) key: usize,
    pub(super) start: Instant,
    pub(super) value: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Effect {
    /// Values from before it are gone, but for the one that it wrote.
    Replaces(Option<usize>),
    /// Loads that were under way may not store.
    Expires,
    /// Promises nothing, but may cost a load: a cancellation, a failure or a refresh.
    Disturbs,
}

#[derive(Debug)]
pub(super) struct Event {
    pub(super) host: usize,
    pub(super) keys: Vec<usize>,
    pub(super) span: Span,
    pub(super) effect: Effect,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) sources: Vec<Source>,
    pub(super) loads: Vec<Load>,
    pub(super) calls: Vec<Call>,
    pub(super) events: Vec<Event>,
    pub(super) refused_commits: u64,
}

type Shared = Arc<Mutex<History>>;

fn child(host: &Region, key: usize) -> Region {
    host.child(["a.x", "a.y", "b"][key % 3])
}

#[derive(Clone, Copy)]
struct Plan {
    /// `None` for a refresh, which may load at any time.
    called_at: Option<Instant>,
    delay: u8,
    fails: bool,
}

#[cache_on_arguments(region = child(host, key), key = key, tags = [key % 2], ttl = HOUR, lock = HOUR, wait = HOUR, stale_on_error = false)]
async fn read(host: &Region, key: usize, history: &Shared, plan: Plan) -> Result<usize, ()> {
    let value = {
        let (mut history, now) = (history.lock().unwrap(), Instant::now());
        history
            .loads
            .extend(plan.called_at.map(|start| Load { key, lead_up: Span { start, end: now } }));
        history.sources.push(Source { key, read_at: Some(now), ended_at: None });
        history.sources.len() - 1
    };
    dawdle(plan.delay | 8).await;
    history.lock().unwrap().sources[value].ended_at = Some(Instant::now());
    if plan.fails { Err(()) } else { Ok(value) }
}

async fn operate(number: usize, host: &Region, history: &Shared, rng: &mut StdRng) {
    let (key, start) = (rng.random_range(0..KEYS), Instant::now());
    let plan = Plan { called_at: Some(start), delay: rng.random(), fails: rng.random_ratio(1, 30) };
    let all =
        |test: &dyn Fn(usize) -> bool| (0..KEYS).filter(|other| test(*other)).collect::<Vec<_>>();
    let gone = Effect::Replaces(None);
    let (keys, effect) = match rng.random_range(0..100) {
        0..78 => match read(host, key, history, plan).await {
            Ok(value) => {
                return history.lock().unwrap().calls.push(Call {
                    host: number,
                    key,
                    start,
                    value,
                });
            }
            Err(()) => (vec![key], Effect::Disturbs),
        },
        78..84 => {
            tokio::select! {
                _ = read(host, key, history, plan) => {}
                () = dawdle(rng.random::<u8>() | 8) => {}
            }
            (vec![key], Effect::Disturbs)
        }
        84..86 => {
            let _ = read::refresh(host, key, history, Plan { called_at: None, ..plan }).await;
            (vec![key], Effect::Disturbs)
        }
        86..89 => {
            let value = {
                let sources = &mut history.lock().unwrap().sources;
                sources.push(Source { key, read_at: None, ended_at: None });
                sources.len() - 1
            };
            read::save_to_cache(value, host, key, history, plan).await.unwrap();
            history.lock().unwrap().sources[value].read_at = Some(Instant::now());
            (vec![key], Effect::Replaces(Some(value)))
        }
        89..93 => {
            read::invalidate(host, key, history, plan).await.map(|()| (vec![key], gone)).unwrap()
        }
        93..96 => read::expire(host, key, history, plan)
            .await
            .map(|()| (vec![key], Effect::Expires))
            .unwrap(),
        96 => host
            .invalidate_tag(key % 2)
            .await
            .map(|()| (all(&|other| other % 2 == key % 2), gone))
            .unwrap(),
        97 => read::invalidate_all(host, key)
            .await
            .map(|()| (all(&|other| other % 3 == key % 3), gone))
            .unwrap(),
        98 => host
            .child("a")
            .invalidate_all()
            .await
            .map(|()| (all(&|other| other % 3 < 2), gone))
            .unwrap(),
        _ => host.invalidate_all().await.map(|()| (all(&|_| true), gone)).unwrap(),
    };
    let span = Span { start, end: Instant::now() };
    history.lock().unwrap().events.push(Event { host: number, keys, span, effect });
}

pub(super) async fn run(fleet: &Fleet, seed: u64, sabotage: Sabotage) -> History {
    let history = Shared::default();
    let hosts = HOSTS.map(|(local_ttl, notices)| {
        let backend = Unreliable::new(fleet.backend(), seed, sabotage, notices);
        region(Config::new().prefix(seed.to_string()).local_ttl(local_ttl).backend(backend))
    });
    let tasks = Calls::spawn(HOSTS.len() * TASKS_PER_HOST as usize, |task| {
        let (number, history) = (task % HOSTS.len(), history.clone());
        let (host, mut rng) =
            (hosts[number].clone(), StdRng::seed_from_u64(seed << 8 | task as u64));
        async move {
            for _ in 0..OPERATIONS {
                operate(number, &host, &history, &mut rng).await;
                dawdle(rng.random()).await;
            }
        }
    });
    tasks.results().await;
    assert!(hosts.iter().all(|host| host.stats().backend_errors == 0));
    let history = std::mem::take(&mut *history.lock().unwrap());
    History {
        refused_commits: hosts.iter().map(|host| host.stats().refused_commits).sum(),
        ..history
    }
}
