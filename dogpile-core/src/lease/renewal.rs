//! Renews leases from the housekeeper, since a load may block its thread.
//!
//! One timer serves all of a backend's leases, so that a quick load costs no task.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Terms;
use crate::clock::{Clock, Tick};
use crate::runtime;

#[derive(Default)]
pub(super) struct Renewals {
    schedule: Mutex<Schedule>,
    /// Never a manual one, which the backend may not share.
    clock: Clock,
}

#[derive(Default)]
struct Schedule {
    /// By token.
    due: BTreeMap<u64, (Tick, Arc<Terms>)>,
    wake_at: Option<Tick>,
}

/// Two renewals in a row can be lost before a lease runs out.
fn interval(terms: &Terms) -> Duration {
    terms.holder.lock / 3
}

impl Renewals {
    pub(super) fn start(self: &Arc<Self>, terms: &Arc<Terms>) {
        let due = self.clock.now() + interval(terms);
        let mut schedule = self.schedule.lock();
        schedule.due.insert(terms.holder.token.0, (due, terms.clone()));
        if schedule.wake_at.is_none_or(|wake_at| due < wake_at) {
            schedule.wake_at = Some(due);
            drop(schedule);
            runtime::spawn(self.clone().run(due));
        }
    }

    pub(super) fn stop(&self, terms: &Terms) {
        self.schedule.lock().due.remove(&terms.holder.token.0);
    }

    pub(super) fn stop_all(&self) -> impl Iterator<Item = Arc<Terms>> + use<> {
        std::mem::take(&mut self.schedule.lock().due).into_values().map(|(_, terms)| terms)
    }

    async fn run(self: Arc<Self>, first: Tick) {
        let mut next = Some(first);
        while let Some(wake_at) = next {
            self.clock.sleep_until(wake_at).await;
            next = self.renew_what_is_due(wake_at);
        }
    }

    /// Returns when to look again, unless nothing is left or an earlier timer has taken over.
    fn renew_what_is_due(&self, woke_for: Tick) -> Option<Tick> {
        let (now, mut schedule) = (self.clock.now(), self.schedule.lock());
        schedule.wake_at.filter(|wake_at| *wake_at == woke_for)?;
        for (due, terms) in schedule.due.values_mut() {
            // Taking those that are nearly due as well keeps the wake-ups few.
            if *due <= now + interval(terms) / 4 {
                *due = now + interval(terms);
                runtime::spawn(terms.clone().renew());
            }
        }
        schedule.wake_at = schedule.due.values().map(|(due, _)| *due).min();
        schedule.wake_at
    }
}
