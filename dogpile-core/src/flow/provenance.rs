//! Why a value may be used.

use super::nesting::Verification;
use crate::changes::{Observed, Watches};
use crate::expiry::Life;

#[derive(Clone)]
pub(super) struct Provenance {
    pub(super) watches: Watches,
    pub(super) observed: Observed,
    pub(super) verification: Verification,
    /// For followers: it is stale because it was told to be.
    pub(super) was_expired: bool,
}

impl Provenance {
    pub(super) fn new(watches: Watches, observed: Observed, verification: Verification) -> Self {
        Self { watches, observed, verification, was_expired: false }
    }

    /// For followers, who unlike copies do not know the entry's life.
    pub(super) fn lasting(mut self, life: Option<Life>) -> Self {
        if let Some(life) = life {
            self.observed.trusted_until = self.observed.trusted_until.min(life.gone_at);
            self.was_expired = life.was_expired();
        }
        self
    }
}
