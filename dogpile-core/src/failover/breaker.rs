//! A backend behind its breaker, with the task that probes it and replays what it missed.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::phase::{Phase, Signal};
use super::replay::Replay;
use super::{Dependents, Route};
use crate::backend::{Backend, Change, Source, Token};
use crate::config::{Config, Thresholds};
use crate::error::Error;
use crate::host::{EMPTYING, Host};
use crate::key::Key;
use crate::runtime;
use crate::telemetry::{BreakerState, Meter, Timing};

/// Between replays that fail while the breaker is still closed.
const REPLAY_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Breaker {
    pub(crate) backend: Arc<dyn Backend>,
    pub(super) route: Route,
    pub(super) host: Arc<Host>,
    thresholds: Thresholds,
    state: Mutex<State>,
    /// The breaker is closed and nothing is left to replay.
    usable: AtomicBool,
    /// A success would change nothing, and need not take the lock.
    healthy: AtomicBool,
    /// An operation has succeeded since this was last cleared.
    pub(super) succeeded: AtomicBool,
    this: Weak<Self>,
}

struct State {
    phase: Phase,
    replay: Replay,
    is_recovering: bool,
    owner: Owner,
}

/// What has become of the region.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Owner {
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
        let replay = Replay::new(config.max_replay_keys, host.root_stamp.clone());
        let state =
            State { phase: Phase::HEALTHY, replay, is_recovering: false, owner: Owner::Open };
        Arc::new_cyclic(|this| Self {
            backend,
            route,
            host: host.clone(),
            thresholds: config.breaker,
            state: Mutex::new(state),
            usable: AtomicBool::new(true),
            healthy: AtomicBool::new(true),
            succeeded: AtomicBool::new(false),
            this: this.clone(),
        })
    }

    pub(crate) fn is_usable(&self) -> bool {
        self.usable.load(SeqCst)
    }

    /// Its last operation failed, or the breaker is not closed.
    pub(crate) fn is_failing(&self) -> bool {
        !self.healthy.load(SeqCst)
    }

    pub(crate) fn state(&self) -> BreakerState {
        self.state.lock().phase.state()
    }

    /// Runs an operation on the backend, and tells the breaker and the meter how it went.
    pub(crate) async fn run<T>(
        &self,
        meter: &Meter,
        operation: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let started = cfg!(feature = "metrics").then(Instant::now);
        let result = operation.await;
        started.inspect(|started| meter.time(Timing::Backend, started.elapsed()));
        let ok = result.as_ref().inspect_err(|error| meter.fault(None, error)).is_ok();
        if ok && !self.succeeded.load(SeqCst) {
            self.succeeded.store(true, SeqCst);
        }
        if !ok || !self.healthy.load(SeqCst) {
            self.signal(Signal::Operation { ok });
        }
        result
    }

    /// Makes the changes, and then those to their dependents. A load that finds a dependency's new
    /// stamp must not find the old value afterwards.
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

    /// Takes the backend out of use until these keys have been removed from it.
    pub(crate) fn replay_later<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) {
        self.update(|state| state.replay.add(keys));
    }

    fn signal(&self, signal: Signal) {
        let (from, to) = self.update(|state| {
            let from = state.phase.state();
            state.phase = state.phase.next(signal, self.thresholds);
            (from, state.phase.state())
        });
        if from == to {
            return;
        }
        let (region, tier) = (self.host.meter.region(), self.route);
        if from == BreakerState::Closed {
            tracing::warn!(target: "dogpile", region, ?tier, "the backend keeps failing: breaker open");
        } else if to == BreakerState::Closed {
            tracing::info!(target: "dogpile", region, ?tier, "the backend is back: breaker closed");
        }
        if self.route == Route::Primary {
            self.host.meter.breaker_moved(to);
        }
    }

    fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let is_well = state.phase.state() == BreakerState::Closed && state.replay.is_done();
        let usable = is_well && state.owner == Owner::Open;
        let was_usable = self.usable.swap(usable, SeqCst);
        if usable && !was_usable && self.route == Route::Primary {
            // After the swap, so that it voids all trust that was given for want of a backend.
            self.host.changes.recheck_all();
        }
        self.healthy.store(state.phase == Phase::HEALTHY, SeqCst);
        let starts =
            self.needs_recovery(&state) && !std::mem::replace(&mut state.is_recovering, true);
        drop(state);
        if let Some(this) = self.this.upgrade().filter(|_| starts) {
            runtime::spawn(this.recover());
        }
        result
    }

    /// Invalidations outlive their region, since other processes go on reading the backend.
    fn needs_recovery(&self, state: &State) -> bool {
        match state.owner {
            Owner::Open => !self.is_usable(),
            Owner::Closing | Owner::Gone => self.route == Route::Primary && !state.replay.is_done(),
        }
    }

    /// The only prober, so no caller ever pays for a probe.
    async fn recover(self: Arc<Self>) {
        while let Some(phase) = self.phase_while_recovering() {
            if phase == Phase::Open {
                runtime::sleep(self.thresholds.cooldown).await;
                self.signal(Signal::CooledDown);
            } else if !self.probe().await {
                runtime::sleep(REPLAY_PAUSE).await;
            }
        }
        self.close_backend_if_due().await;
    }

    fn phase_while_recovering(&self) -> Option<Phase> {
        let mut state = self.state.lock();
        state.is_recovering = self.needs_recovery(&state);
        state.is_recovering.then_some(state.phase)
    }

    /// Replays one chunk, or reads if there is none. True if that worked.
    async fn probe(self: &Arc<Self>) -> bool {
        let Host { origin, root_stamp, meter, .. } = &*self.host;
        let chunk = self.state.lock().replay.next_chunk();
        let result = if chunk.is_empty() {
            self.backend.read(root_stamp, &[], Source::Primary).await.map(drop)
        } else {
            let changes = Vec::from_iter(chunk.iter().map(|(key, _)| Change::Remove(key.clone())));
            // All that a fallback is ever owed is an emptying.
            let origin = if self.route == Route::Primary { *origin } else { EMPTYING };
            let sent = self.apply(changes, origin).await;
            sent.map(|()| self.update(|state| state.replay.arrived(&chunk)))
        };
        self.signal(Signal::Probe { ok: result.is_ok() });
        result.inspect_err(|error| meter.fault(None, error)).is_ok()
    }

    /// Stops using the backend, but for the replay.
    pub(super) fn retire(&self, owner: Owner) {
        self.update(|state| {
            state.owner = if state.owner == Owner::Open { owner } else { state.owner }
        });
    }

    /// Tries the replay at once. If that fails, it goes on in the background.
    pub(crate) async fn close(self: &Arc<Self>) {
        self.retire(Owner::Closing);
        let has_replay = || self.needs_recovery(&self.state.lock());
        while has_replay() && self.probe().await {}
        if has_replay() {
            let region = self.host.meter.region();
            tracing::warn!(target: "dogpile", region, "closed with invalidations that the backend has not got yet");
        }
        self.close_backend_if_due().await;
    }

    async fn close_backend_if_due(&self) {
        let is_due = self.update(|state| {
            let is_due = state.owner == Owner::Closing && !self.needs_recovery(state);
            state.owner = if is_due { Owner::Gone } else { state.owner };
            is_due
        });
        if is_due {
            self.backend.close().await;
        }
    }
}
