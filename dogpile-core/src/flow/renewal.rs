//! Renews a backend's leases from the housekeeper, since a load may block its thread.
//!
//! One task serves them all, so that a quick load costs no task and wakes no thread.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::lease::Tenancy;
use crate::breaker::Guarded;
use crate::clock::{Clock, Tick};
use crate::runtime;

#[derive(Default)]
pub(super) struct Schedule(Mutex<State>, Clock);

#[derive(Default)]
struct State {
    due: BTreeMap<u64, (Tick, Arc<Tenancy>)>,
    wake_at: Option<Tick>,
}

/// Two renewals in a row can be lost before a lease runs out.
fn interval(tenancy: &Tenancy) -> Duration {
    tenancy.holder.lock / 3
}

pub(super) fn start(tenancy: &Arc<Tenancy>) {
    let schedule = &tenancy.guarded.releases.1;
    let due = schedule.1.now() + interval(tenancy);
    let mut state = schedule.0.lock();
    state.due.insert(tenancy.holder.token.0, (due, tenancy.clone()));
    if state.wake_at.is_none_or(|wake_at| due < wake_at) {
        state.wake_at = Some(due);
        runtime::spawn(run(schedule.clone(), due));
    }
}

pub(super) fn stop(tenancy: &Tenancy) {
    tenancy.guarded.releases.1.0.lock().due.remove(&tenancy.holder.token.0);
}

pub(super) fn stop_all(guarded: &Arc<Guarded>) -> Vec<Arc<Tenancy>> {
    let stopped = std::mem::take(&mut guarded.releases.1.0.lock().due);
    stopped.into_values().map(|(_, tenancy)| tenancy).collect()
}

async fn run(schedule: Arc<Schedule>, mut wake_at: Tick) {
    loop {
        schedule.1.sleep_until(wake_at).await;
        let (now, mut state) = (schedule.1.now(), schedule.0.lock());
        if state.wake_at != Some(wake_at) {
            return;
        }
        for (due, tenancy) in state.due.values_mut() {
            // Taking those that are nearly due as well keeps the wake-ups few.
            if *due <= now + interval(tenancy) / 4 {
                *due = now + interval(tenancy);
                runtime::spawn(tenancy.clone().renew());
            }
        }
        state.wake_at = state.due.values().map(|(due, _)| *due).min();
        let Some(next) = state.wake_at else { return };
        wake_at = next;
    }
}
