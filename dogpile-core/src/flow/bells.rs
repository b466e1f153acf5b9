//! Wakes the callers who wait for a notice about a key.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::Notify;

use crate::key::Key;

type Hung = Arc<Mutex<HashMap<Key, SmallVec<[Arc<Notify>; 1]>>>>;

#[derive(Default)]
pub(crate) struct Bells(Hung);

impl Bells {
    /// Hang the bell before asking the backend, so that no notice falls between the two.
    pub(super) fn hang(&self, key: &Key) -> Bell {
        let notify = Arc::new(Notify::new());
        self.0.lock().entry(key.clone()).or_default().push(notify.clone());
        Bell { hung: self.0.clone(), key: key.clone(), notify }
    }

    pub(crate) fn ring(&self, key: &str) {
        self.0.lock().get(key).into_iter().flatten().for_each(|notify| notify.notify_one());
    }

    pub(crate) fn ring_all(&self) {
        self.0.lock().values().flatten().for_each(|notify| notify.notify_one());
    }
}

pub(super) struct Bell {
    hung: Hung,
    key: Key,
    notify: Arc<Notify>,
}

impl Bell {
    pub(super) async fn rung(&self) {
        self.notify.notified().await;
    }
}

impl Drop for Bell {
    fn drop(&mut self) {
        let mut hung = self.hung.lock();
        if let Some(bells) = hung.get_mut(&self.key) {
            bells.retain(|other| !Arc::ptr_eq(other, &self.notify));
            if bells.is_empty() {
                hung.remove(&self.key);
            }
        }
    }
}
