//! What the network and the workload share during a run.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::time::Instant;

use crate::history::{At, History};
use crate::plan::{Fault, Plan, Settings};

tokio::task_local! {
    /// The one that a task carries out.
    pub(crate) static OPERATION: usize;
}

pub(crate) struct World {
    pub(crate) settings: Settings,
    pub(crate) faults: Vec<Fault>,
    began: Instant,
    state: Mutex<State>,
}

pub(crate) struct State {
    pub(crate) history: History,
    pub(crate) rng: SmallRng,
    order: u32,
}

impl World {
    pub(crate) fn new(plan: &Plan) -> Arc<Self> {
        let rng = SmallRng::seed_from_u64(!plan.seed);
        Arc::new(Self {
            settings: plan.settings,
            faults: plan.faults.clone(),
            began: Instant::now(),
            state: Mutex::new(State { history: History::default(), rng, order: 0 }),
        })
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics while it is held")
    }

    pub(crate) fn ms(&self) -> u32 {
        self.began.elapsed().as_millis() as u32
    }

    /// Adds to the history, at a point later than all so far.
    pub(crate) fn record<R>(&self, add: impl FnOnce(&mut History, At) -> R) -> R {
        let mut state = self.state();
        state.order += 1;
        let now = At { order: state.order, ms: self.ms() };
        add(&mut state.history, now)
    }

    pub(crate) fn now(&self) -> At {
        self.record(|_, now| now)
    }
}

pub(crate) fn millis(ms: u32) -> Duration {
    Duration::from_millis(ms.into())
}

/// No time at all is no turn of the scheduler either.
pub(crate) async fn sleep(ms: u32) {
    if ms > 0 {
        tokio::time::sleep(millis(ms)).await;
    }
}
