//! Values of this process's own whose entries are on their way to a backend.
//!
//! Such an entry can be read before its writer has kept a copy. The reader finds the value here.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::erased::AnyValue;
use crate::key::Token;

/// Each value with its weight, by its entry's id.
#[derive(Default)]
pub(super) struct Offers(Mutex<BTreeMap<u64, (AnyValue, usize)>>);

/// Withdraws the value when it is dropped.
pub(super) struct Offer {
    offers: Arc<Offers>,
    id: Token,
}

impl Offers {
    pub(super) fn offer(self: &Arc<Self>, id: Token, value: &AnyValue, weight: usize) -> Offer {
        self.0.lock().insert(id.0, (value.clone(), weight));
        Offer { offers: self.clone(), id }
    }

    pub(super) fn find(&self, id: u64) -> Option<(AnyValue, usize)> {
        self.0.lock().get(&id).cloned()
    }
}

impl Drop for Offer {
    fn drop(&mut self) {
        let _dropped_after_the_lock = self.offers.0.lock().remove(&self.id.0);
    }
}
