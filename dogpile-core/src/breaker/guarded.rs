//! A backend behind its breaker, with the task that probes it and replays what it missed.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::phase::{BreakerState, Phase, Signal, Thresholds};
use super::replay::Replay;
use super::{Identity, Tier};
use crate::backend::{Backend, Change, Key, Source};
use crate::config::Config;
use crate::error::Error;
use crate::flow::Releases;
use crate::runtime;
use crate::telemetry::{Meter, Timing};

/// Between replays that fail while the breaker is still closed.
const REPLAY_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Guarded {
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) tier: Tier,
    pub(crate) releases: Releases,
    identity: Identity,
    thresholds: Thresholds,
    state: Mutex<State>,
    /// The breaker is closed and nothing is left to replay.
    trusted: AtomicBool,
    /// A success would change nothing, and need not take the lock.
    healthy: AtomicBool,
    succeeded: AtomicBool,
}

struct State {
    phase: Phase,
    replay: Replay,
    recovering: bool,
    shut: bool,
}

impl Guarded {
    pub(super) fn new(
        backend: Arc<dyn Backend>,
        tier: Tier,
        identity: Identity,
        config: &Config,
    ) -> Arc<Self> {
        let replay = Replay::new(config.max_replay_keys, identity.root_stamp.clone());
        Arc::new(Self {
            backend,
            tier,
            releases: Releases::default(),
            identity,
            thresholds: config.breaker,
            state: Mutex::new(State {
                phase: Phase::HEALTHY,
                replay,
                recovering: false,
                shut: false,
            }),
            trusted: AtomicBool::new(true),
            healthy: AtomicBool::new(true),
            succeeded: AtomicBool::new(false),
        })
    }

    pub(crate) fn is_trusted(&self) -> bool {
        self.trusted.load(SeqCst)
    }

    pub(crate) fn breaker(&self) -> BreakerState {
        self.state.lock().phase.state()
    }

    pub(super) fn succeeded(&self) -> &AtomicBool {
        &self.succeeded
    }

    /// Runs an operation on the backend, and tells the breaker and the meter how it went.
    pub(crate) async fn run<T>(
        self: &Arc<Self>,
        meter: &Meter,
        operation: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let started = cfg!(feature = "metrics").then(Instant::now);
        let result = operation.await;
        if let Some(started) = started {
            meter.time(Timing::Backend, started.elapsed());
        }
        match &result {
            Ok(_) if !self.succeeded.load(SeqCst) => self.succeeded.store(true, SeqCst),
            Ok(_) => {}
            Err(error) => meter.fault(None, error),
        }
        if result.is_err() || !self.healthy.load(SeqCst) {
            self.signal(Signal::Operation { ok: result.is_ok() });
        }
        result
    }

    /// Distrusts the backend until these keys have been removed from it.
    pub(crate) fn owe(self: &Arc<Self>, keys: impl IntoIterator<Item = Key>) {
        self.update(|state| state.replay.add(keys));
    }

    fn signal(self: &Arc<Self>, signal: Signal) {
        let (from, to) = self.update(|state| {
            let from = state.phase.state();
            state.phase = state.phase.next(signal, self.thresholds);
            (from, state.phase.state())
        });
        if from == to {
            return;
        }
        let (region, tier) = (self.identity.meter.region(), self.tier);
        if from == BreakerState::Closed {
            tracing::warn!(target: "dogpile", region, ?tier, "the backend keeps failing: breaker open");
        } else if to == BreakerState::Closed {
            tracing::info!(target: "dogpile", region, ?tier, "the backend is back: breaker closed");
        }
        if tier == Tier::Primary {
            self.identity.meter.breaker_moved(to);
        }
    }

    fn update<R>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let sound = state.phase.state() == BreakerState::Closed && state.replay.is_done();
        self.trusted.store(sound && !state.shut, SeqCst);
        self.healthy.store(state.phase == Phase::HEALTHY, SeqCst);
        if !sound && !state.shut && !std::mem::replace(&mut state.recovering, true) {
            runtime::spawn(recover(Arc::downgrade(self)));
        }
        result
    }

    /// Replays one chunk, or reads if there is none. True if that worked.
    async fn probe(self: &Arc<Self>) -> bool {
        let Identity { origin, root_stamp, meter } = &self.identity;
        let chunk = self.state.lock().replay.take();
        let result = match chunk {
            Some(chunk) => {
                let changes: Vec<_> = chunk.iter().cloned().map(Change::Remove).collect();
                let result = self.backend.apply(&changes, *origin).await;
                self.update(|state| state.replay.sent(chunk, result.is_ok()));
                result
            }
            None => self.backend.read(root_stamp, &[], Source::Primary).await.map(drop),
        };
        self.signal(Signal::Probe { ok: result.is_ok() });
        result.inspect_err(|error| meter.fault(None, error)).is_ok()
    }

    /// Makes a last try at the replay, and stops using the backend.
    pub(crate) async fn shut(self: &Arc<Self>) {
        self.update(|state| state.shut = true);
        while !self.state.lock().replay.is_done() && self.probe().await {}
        if !self.state.lock().replay.is_done() {
            let region = self.identity.meter.region();
            tracing::warn!(target: "dogpile", region, "closed with invalidations that the backend never got");
        }
        self.backend.close().await;
    }
}

/// The only prober, so no caller ever pays for a probe.
async fn recover(weak: Weak<Guarded>) {
    while let Some(guarded) = weak.upgrade() {
        let phase = {
            let mut state = guarded.state.lock();
            if state.shut || guarded.is_trusted() {
                state.recovering = false;
                return;
            }
            state.phase
        };
        if phase == Phase::Open {
            let cooldown = guarded.thresholds.cooldown;
            drop(guarded);
            runtime::sleep(cooldown).await;
            weak.upgrade().inspect(|guarded| guarded.signal(Signal::CooledDown));
        } else if !guarded.probe().await {
            runtime::sleep(REPLAY_PAUSE).await;
        }
    }
}
