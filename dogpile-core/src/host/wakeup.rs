//! Wakes those who wait for another process's load, when a notice about its key arrives.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::key::Key;
use crate::runtime;

#[derive(Clone, Default)]
pub(crate) struct Wakeups(Arc<Mutex<BTreeMap<Key, Vec<Arc<Notify>>>>>);

impl Wakeups {
    /// Register before asking the backend, so that no notice falls between the two.
    pub(crate) fn register(&self, key: &Key) -> Wakeup {
        let notify = Arc::new(Notify::new());
        self.0.lock().entry(key.clone()).or_default().push(notify.clone());
        Wakeup { notify, all: self.clone(), key: key.clone() }
    }

    pub(super) fn wake(&self, key: &str) {
        self.0.lock().get(key).into_iter().flatten().for_each(|notify| notify.notify_one());
    }

    pub(super) fn wake_all(&self) {
        self.0.lock().values().flatten().for_each(|notify| notify.notify_one());
    }
}

pub(crate) struct Wakeup {
    notify: Arc<Notify>,
    all: Wakeups,
    key: Key,
}

impl Wakeup {
    pub(crate) async fn or_after(self, time: Duration) {
        select(pin!(self.notify.notified()), pin!(runtime::sleep(time))).await;
    }
}

impl Drop for Wakeup {
    fn drop(&mut self) {
        let mut all = self.all.0.lock();
        let waiting = all.entry(self.key.clone()).or_default();
        waiting.retain(|other| !Arc::ptr_eq(other, &self.notify));
        if waiting.is_empty() {
            all.remove(&self.key);
        }
    }
}
