//! Wakes those who wait for another process's load, when a notice about its key arrives.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::RangeBounds;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use foldhash::quality::FixedState;
use futures_util::future::{Either, select};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::key::Key;
use crate::runtime;

#[derive(Clone, Default)]
pub(crate) struct Wakeups(Arc<Mutex<Waiting>>);

/// By a hash of the key, and then by number. Two keys with one hash cost each other a look.
#[derive(Default)]
struct Waiting {
    all: BTreeMap<(u64, u64), Arc<Notify>>,
    last_number: u64,
}

fn hash(key: &str) -> u64 {
    FixedState::default().hash_one(key)
}

impl Wakeups {
    /// Register before asking the backend, so that no notice falls between the two.
    pub(crate) fn register(&self, key: &Key) -> Wakeup {
        let (notify, hash) = (Arc::new(Notify::new()), hash(key.as_str()));
        let mut waiting = self.0.lock();
        waiting.last_number += 1;
        let place = (hash, waiting.last_number);
        waiting.all.insert(place, notify.clone());
        Wakeup { notify, all: self.clone(), place }
    }

    pub(crate) fn wake(&self, key: &str) {
        let hash = hash(key);
        self.wake_within((hash, 0)..=(hash, u64::MAX));
    }

    pub(super) fn wake_all(&self) {
        self.wake_within(..);
    }

    fn wake_within(&self, places: impl RangeBounds<(u64, u64)>) {
        self.0.lock().all.range(places).for_each(|(_, notify)| notify.notify_one());
    }
}

pub(crate) struct Wakeup {
    notify: Arc<Notify>,
    all: Wakeups,
    place: (u64, u64),
}

impl Wakeup {
    pub(crate) async fn woken(self) {
        self.notify.notified().await;
    }

    /// True if it was woken before the time was up.
    pub(crate) async fn or_after(self, time: Duration) -> bool {
        matches!(select(pin!(self.woken()), pin!(runtime::sleep(time))).await, Either::Left(_))
    }
}

impl Drop for Wakeup {
    fn drop(&mut self) {
        self.all.0.lock().all.remove(&self.place);
    }
}
