//! The second half of a write: the change to the stamps that its keys' dependents bear.

use std::sync::Arc;

use super::{Breaker, Route, unavailable};
use crate::backend::{Change, Token};
use crate::error::Error;
use crate::runtime;

/// For keys of one shard, which their dependents' stamps are on too.
///
/// Make it before the first half is sent. If its caller is then cancelled, it goes on in a task.
pub(crate) struct Dependents {
    to: Arc<Breaker>,
    changes: Vec<Change>,
}

impl Dependents {
    pub(crate) fn of(changes: &[Change], to: &Arc<Breaker>) -> Self {
        let changes = changes.iter().filter_map(|it| to.host.change_to_dependents(it)).collect();
        Self { to: to.clone(), changes }
    }

    /// For a caller who sees to them, or whose keys have not changed after all.
    pub(crate) fn into_changes(mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    /// For a caller who replays the keys if this fails, and records all changes.
    pub(super) async fn send(self, origin: Token) -> Result<(), Error> {
        let is_needless = self.changes.is_empty();
        let sent =
            if is_needless { Ok(()) } else { self.to.backend.apply(&self.changes, origin).await };
        self.into_changes();
        sent
    }

    /// Sends, records and if need be replays them. Call it once the keys' own changes are recorded.
    pub(crate) async fn complete(self) {
        complete(&self.to, &self.changes).await;
        self.into_changes();
    }
}

impl Drop for Dependents {
    fn drop(&mut self) {
        if !self.changes.is_empty() {
            let (to, changes) = (self.to.clone(), std::mem::take(&mut self.changes));
            runtime::spawn(runtime::before_exit(async move { complete(&to, &changes).await }));
        }
    }
}

async fn complete(to: &Breaker, changes: &[Change]) {
    let (host, record) = (&to.host, || changes.iter().for_each(|change| to.host.record(change)));
    // Before as well, for a load in an outage that has taken the old value and not yet read the stamp.
    record();
    let sent = match changes.first().map(Change::key).filter(|key| to.serves(key)) {
        Some(key) => to.run(&host.meter, key, to.backend.apply(changes, host.origin)).await,
        None => Err(unavailable()),
    };
    if sent.is_err() && to.route == Route::Primary {
        to.replay_later(changes.iter().map(Change::key));
    }
    if sent.is_err() || to.route == Route::Primary {
        host.outdate_fallback();
    }
    record();
}
