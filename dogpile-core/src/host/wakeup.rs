//! Wakes those who wait for another process's load, when a notice about its key arrives.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::key::Key;
use crate::runtime;

#[derive(Clone, Default)]
pub(crate) struct Wakeups(Arc<Mutex<BTreeMap<Key, Waiting>>>);

/// By number, since a queue can have thousands for one key.
type Waiting = BTreeMap<u64, Arc<Notify>>;

impl Wakeups {
    /// Register before asking the backend, so that no notice falls between the two.
    pub(crate) fn register(&self, key: &Key) -> Wakeup {
        let (notify, mut all) = (Arc::new(Notify::new()), self.0.lock());
        let waiting = all.entry(key.clone()).or_default();
        let number = waiting.last_key_value().map_or(0, |(last, _)| last + 1);
        waiting.insert(number, notify.clone());
        Wakeup { notify, all: self.clone(), key: key.clone(), number }
    }

    pub(crate) fn wake(&self, key: &str) {
        self.0.lock().get(key).into_iter().flatten().for_each(|(_, notify)| notify.notify_one());
    }

    pub(super) fn wake_all(&self) {
        self.0.lock().values().flatten().for_each(|(_, notify)| notify.notify_one());
    }
}

pub(crate) struct Wakeup {
    notify: Arc<Notify>,
    all: Wakeups,
    key: Key,
    number: u64,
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
        let mut all = self.all.0.lock();
        let waiting = all.entry(self.key.clone()).or_default();
        waiting.remove(&self.number);
        if waiting.is_empty() {
            all.remove(&self.key);
        }
    }
}
