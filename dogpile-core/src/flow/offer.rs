//! Values of this process's own whose entries are on their way to a backend.
//!
//! Such an entry can be read before its writer has kept a copy. The reader finds the value here.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::key::Token;

/// Each value with its weight, by its entry's id.
pub(super) struct Offers<T>(Mutex<BTreeMap<u64, (Arc<T>, usize)>>);

/// Withdraws the value when it is dropped.
pub(super) struct Offer<T> {
    offers: Arc<Offers<T>>,
    id: Token,
}

impl<T> Offers<T> {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::default()))
    }

    pub(super) fn offer(self: &Arc<Self>, id: Token, value: &Arc<T>, weight: usize) -> Offer<T> {
        self.0.lock().insert(id.0, (value.clone(), weight));
        Offer { offers: self.clone(), id }
    }

    pub(super) fn find(&self, id: u64) -> Option<(Arc<T>, usize)> {
        self.0.lock().get(&id).cloned()
    }
}

impl<T> Drop for Offer<T> {
    fn drop(&mut self) {
        let _dropped_after_the_lock = self.offers.0.lock().remove(&self.id.0);
    }
}
