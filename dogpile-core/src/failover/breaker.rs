//! A backend behind a breaker for each of its shards.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;

use super::known::KnownStamps;
use super::phase::{Phase, Signal};
use super::shards::{Shard, ShardHealth, Shards};
use super::{Dependents, Route};
use crate::backend::{Backend, Change, Token};
use crate::config::{Config, Thresholds};
use crate::error::Error;
use crate::host::Host;
use crate::key::Key;
use crate::runtime;
use crate::telemetry::{BreakerState, Meter, Timing};

pub(crate) struct Breaker {
    pub(crate) backend: Arc<dyn Backend>,
    pub(super) route: Route,
    pub(super) host: Arc<Host>,
    pub(super) thresholds: Thresholds,
    pub(super) known: KnownStamps,
    pub(super) state: Mutex<State>,
    /// No shard is out of use.
    usable: AtomicBool,
    /// A success would change nothing, and need not take the lock.
    healthy: AtomicBool,
    /// An operation has succeeded since this was last cleared.
    pub(super) succeeded: AtomicBool,
    this: Weak<Self>,
}

pub(super) struct State {
    pub(super) shards: Shards,
    pub(super) owner: RegionState,
}

/// What has become of the region.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RegionState {
    Open,
    /// The backend is to be closed once the replay is done.
    Closing,
    /// Closed in full, or dropped.
    Gone,
}

impl Breaker {
    pub(super) fn new(
        backend: Arc<dyn Backend>,
        route: Route,
        host: &Arc<Host>,
        config: &Config,
    ) -> Arc<Self> {
        let shards = Shards::new(config.max_replay_keys, host.root_stamp.clone());
        Arc::new_cyclic(|this| Self {
            backend,
            route,
            host: host.clone(),
            thresholds: config.breaker,
            known: KnownStamps::default(),
            state: Mutex::new(State { shards, owner: RegionState::Open }),
            usable: AtomicBool::new(true),
            healthy: AtomicBool::new(true),
            succeeded: AtomicBool::new(false),
            this: this.clone(),
        })
    }

    /// A fallback is used whole or not at all, since its stamps change unrecorded.
    pub(crate) fn shard(&self, key: &Key) -> Shard {
        self.backend.shard(key).filter(|_| self.route == Route::Primary)
    }

    /// Whether all of it is in use.
    pub(crate) fn is_usable(&self) -> bool {
        self.usable.load(SeqCst)
    }

    /// Whether some of it may be.
    pub(crate) fn is_partly_usable(&self) -> bool {
        let is_out =
            |shards: &Shards| shards.unhealthy.get(&None).is_some_and(ShardHealth::is_out_of_use);
        self.is_usable() || self.while_open(|shards| !is_out(shards))
    }

    /// Whether the key's shard is in use: its breaker is closed, and nothing is left to replay.
    pub(crate) fn serves(&self, key: &Key) -> bool {
        self.is_usable() || {
            let shard = self.shard(key);
            self.while_open(|shards| shards.can_serve(shard, key))
        }
    }

    fn while_open(&self, test: impl FnOnce(&Shards) -> bool) -> bool {
        let state = self.state.lock();
        state.owner == RegionState::Open && test(&state.shards)
    }

    /// The last operation on the key's shard failed, or its breaker is not closed.
    pub(crate) fn is_failing(&self, key: &Key) -> bool {
        self.has_phase(key, |phase| phase != Phase::HEALTHY)
    }

    /// Whether the breaker of the key's shard is closed.
    pub(crate) fn is_closed(&self, key: &Key) -> bool {
        !self.has_phase(key, |phase| phase.state() != BreakerState::Closed)
    }

    fn has_phase(&self, key: &Key, is_bad: fn(Phase) -> bool) -> bool {
        !self.healthy.load(SeqCst) && {
            let shard = self.shard(key);
            self.state.lock().shards.of(shard).any(|it| is_bad(it.phase))
        }
    }

    pub(crate) fn state(&self) -> BreakerState {
        self.state.lock().shards.state()
    }

    /// Runs an operation on the key's shard, and tells its breaker and the meter how it went.
    pub(crate) async fn run<T>(
        &self,
        meter: &Meter,
        key: &Key,
        operation: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let started = cfg!(feature = "metrics").then(Instant::now);
        let result = operation.await;
        started.inspect(|started| meter.time(Timing::Backend, started.elapsed()));
        let ok = result.as_ref().inspect_err(|error| meter.fault(None, error)).is_ok();
        if ok && !self.succeeded.load(SeqCst) {
            self.succeeded.store(true, SeqCst);
        }
        if !ok || self.is_failing(key) {
            self.signal(self.shard(key), key, Signal::Operation { ok });
        }
        result
    }

    /// Makes changes on one shard, and then those to their dependents. A load that finds a
    /// dependency's new stamp must not find the old value afterwards.
    pub(crate) async fn apply(
        self: &Arc<Self>,
        mut changes: Vec<Change>,
        origin: Token,
    ) -> Result<(), Error> {
        let dependents = Dependents::of(&changes, self);
        if self.backend.is_apply_atomic() {
            changes.extend(dependents.into_changes());
            return self.backend.apply(&changes, origin).await;
        }
        match self.backend.apply(&changes, origin).await {
            Ok(()) => dependents.send(origin).await,
            Err(error) => {
                dependents.into_changes();
                Err(error)
            }
        }
    }

    /// For changes to one shard that have not been made. If only another shard's stamp was lacking,
    /// these can be made in their place, and the shard need not go out of use for a replay.
    pub(crate) async fn remove_or_replay(self: &Arc<Self>, meter: &Meter, removals: Vec<Change>) {
        let is_well = |key: &&Key| self.shard(key).is_some() && !self.is_failing(key);
        if let Some(key) = removals.first().map(Change::key).filter(is_well)
            && Box::pin(self.run(meter, key, self.apply(removals.clone(), self.host.origin)))
                .await
                .is_ok()
        {
            return;
        }
        self.replay_later(removals.iter().map(Change::key));
    }

    /// Takes their shards out of use until these keys have been removed from them.
    pub(crate) fn replay_later<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) {
        let keys = Vec::from_iter(keys.into_iter().map(|key| (self.shard(key), key)));
        self.update(|State { shards, .. }| {
            keys.into_iter().for_each(|(shard, key)| shards.health(shard, key).replay.add([key]));
        });
    }

    pub(super) fn signal(&self, shard: Shard, key: &Key, signal: Signal) {
        let (from, to) = self.update(|state| {
            // Failures from before the shards were known count against the whole backend, and nothing
            // else would clear them now.
            if let Some(ShardHealth { phase: phase @ Phase::Closed { .. }, .. }) =
                state.shards.unhealthy.get_mut(&None).filter(|_| shard.is_some())
            {
                *phase = Phase::HEALTHY;
            }
            let ShardHealth { phase, .. } = state.shards.health(shard, key);
            (std::mem::replace(phase, phase.next(signal, self.thresholds)).state(), phase.state())
        });
        let (region, tier) = (self.host.meter.region(), self.route);
        if from == BreakerState::Closed && to != from {
            tracing::warn!(target: "dogpile", region, ?tier, shard, "the backend keeps failing: breaker open");
        } else if to == BreakerState::Closed && to != from {
            tracing::info!(target: "dogpile", region, ?tier, shard, "the backend is back: breaker closed");
        }
    }

    /// Makes a change, and does what follows from it.
    pub(super) fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let (was_out_of_use, was) = (state.shards.out_of_use(), state.shards.state());
        let result = change(&mut state);
        let State { shards, owner } = &mut *state;
        let (out_of_use, is) = (shards.out_of_use(), shards.state());
        self.usable.store(out_of_use == 0 && *owner == RegionState::Open, SeqCst);
        if out_of_use < was_out_of_use && self.route == Route::Primary {
            // After the store, so that it voids all trust that was given for want of a shard.
            self.host.changes.recheck_all();
        }
        shards.remove_healthy();
        self.healthy.store(shards.unhealthy.values().all(|it| it.phase == Phase::HEALTHY), SeqCst);
        let starts = shards.unhealthy.iter_mut().filter_map(|(shard, it)| {
            let starts =
                self.needs_recovery(*owner, it) && !std::mem::replace(&mut it.is_recovering, true);
            starts.then_some(*shard)
        });
        let starts = Vec::from_iter(starts);
        if is != was && self.route == Route::Primary {
            // Under the lock, so that the gauge ends on the last state.
            self.host.meter.breaker_moved(is);
        }
        drop(state);
        for (shard, this) in starts.into_iter().filter_map(|it| Some((it, self.this.upgrade()?))) {
            runtime::spawn(this.recover(shard));
        }
        result
    }

    /// Stops using the backend, but for the replay.
    pub(super) fn retire(&self, owner: RegionState) {
        self.update(|state| {
            state.owner = if state.owner == RegionState::Open { owner } else { state.owner }
        });
    }
}
