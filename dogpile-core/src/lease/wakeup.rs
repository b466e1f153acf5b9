//! Wakes those who wait for another process's load, when a notice about its key arrives.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::Notify;

use crate::key::Key;

type Waiting = BTreeMap<Box<str>, SmallVec<[Arc<Notify>; 1]>>;

#[derive(Default)]
pub(crate) struct Wakeups(Mutex<Waiting>);

impl Wakeups {
    /// Register before asking the backend, so that no notice falls between the two.
    pub(crate) fn register(self: &Arc<Self>, key: &Key) -> Wakeup {
        let notify = Arc::new(Notify::new());
        self.0.lock().entry(key.as_str().into()).or_default().push(notify.clone());
        Wakeup { all: self.clone(), key: key.clone(), notify }
    }

    pub(crate) fn wake(&self, key: &str) {
        self.0.lock().get(key).into_iter().flatten().for_each(|notify| notify.notify_one());
    }

    pub(crate) fn wake_all(&self) {
        self.0.lock().values().flatten().for_each(|notify| notify.notify_one());
    }
}

pub(crate) struct Wakeup {
    all: Arc<Wakeups>,
    key: Key,
    notify: Arc<Notify>,
}

impl Wakeup {
    pub(crate) async fn wait(&self) {
        self.notify.notified().await;
    }
}

impl Drop for Wakeup {
    fn drop(&mut self) {
        let mut all = self.all.0.lock();
        if let Some(waiting) = all.get_mut(self.key.as_str()) {
            waiting.retain(|other| !Arc::ptr_eq(other, &self.notify));
            if waiting.is_empty() {
                all.remove(self.key.as_str());
            }
        }
    }
}
