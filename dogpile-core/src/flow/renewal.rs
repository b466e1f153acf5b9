//! Renews every lease of this process, from the housekeeper, since a load may block its thread.
//!
//! One task serves them all, so that a quick load costs no task and wakes no thread.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::lease::Tenancy;
use crate::backend::Token;
use crate::breaker::Guarded;
use crate::housekeeper;

#[derive(Default)]
struct Schedule {
    due: HashMap<Token, (Instant, Arc<Tenancy>)>,
    wake_at: Option<Instant>,
}

static SCHEDULE: LazyLock<Mutex<Schedule>> = LazyLock::new(|| {
    housekeeper::spawn(run());
    Mutex::default()
});
static EARLIER: Notify = Notify::const_new();

/// Two renewals in a row can be lost before a lease runs out.
fn interval(tenancy: &Tenancy) -> Duration {
    tenancy.holder.lock / 3
}

pub(super) fn start(tenancy: &Arc<Tenancy>) {
    let due = Instant::now() + interval(tenancy);
    let mut schedule = SCHEDULE.lock();
    schedule.due.insert(tenancy.holder.token, (due, tenancy.clone()));
    if schedule.wake_at.is_none_or(|wake_at| due < wake_at) {
        schedule.wake_at = Some(due);
        EARLIER.notify_one();
    }
}

pub(super) fn stop(tenancy: &Tenancy) {
    SCHEDULE.lock().due.remove(&tenancy.holder.token);
}

pub(super) fn stop_all(guarded: &Arc<Guarded>) -> Vec<Arc<Tenancy>> {
    let mut schedule = SCHEDULE.lock();
    let stopped = schedule.due.extract_if(|_, (_, tenancy)| Arc::ptr_eq(&tenancy.guarded, guarded));
    stopped.map(|(_, (_, tenancy))| tenancy).collect()
}

async fn run() {
    loop {
        let wake_at = SCHEDULE.lock().wake_at;
        let Some(wake_at) = wake_at else {
            EARLIER.notified().await;
            continue;
        };
        if tokio::time::timeout_at(wake_at.into(), EARLIER.notified()).await.is_err() {
            renew_what_is_due();
        }
    }
}

fn renew_what_is_due() {
    let now = Instant::now();
    let mut schedule = SCHEDULE.lock();
    for (due, tenancy) in schedule.due.values_mut() {
        // Taking those that are nearly due as well keeps the wake-ups few.
        if *due <= now + interval(tenancy) / 4 {
            *due = now + interval(tenancy);
            housekeeper::spawn(tenancy.clone().renew());
        }
    }
    schedule.wake_at = schedule.due.values().map(|(due, _)| *due).min();
}
