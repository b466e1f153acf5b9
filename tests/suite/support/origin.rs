use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use dogpile::{Options, Region};
use tokio::sync::watch;

use super::{eventually, lasting};

/// A database of one number, which counts its reads and can pause them.
#[derive(Clone, Default)]
pub(crate) struct Origin(Arc<Shared>);

#[derive(Default)]
struct Shared {
    value: AtomicU64,
    loads: AtomicU64,
    /// Loads with a number up to this may end.
    paused_after: watch::Sender<Option<u64>>,
}

/// Loads that began after this was made are held until it is dropped.
pub(crate) struct Pause(Origin);

impl Drop for Pause {
    fn drop(&mut self) {
        self.0.0.paused_after.send_replace(None);
    }
}

impl Pause {
    /// Lets the first `loads` loads end, counted from the origin's start.
    pub(crate) fn let_through(&self, loads: u64) {
        self.0.0.paused_after.send_replace(Some(loads));
    }
}

impl Origin {
    pub(crate) fn holding(value: u64) -> Self {
        let origin = Self::default();
        origin.set(value);
        origin
    }

    pub(crate) fn set(&self, value: u64) {
        self.0.value.store(value, SeqCst);
    }

    pub(crate) fn loads(&self) -> u64 {
        self.0.loads.load(SeqCst)
    }

    pub(crate) fn pause(&self) -> Pause {
        let pause = Pause(self.clone());
        pause.let_through(self.loads());
        pause
    }

    /// Reads first and pauses afterwards, so a paused load holds an old value.
    pub(crate) async fn load(&self) -> u64 {
        let value = self.0.value.load(SeqCst);
        let number = self.0.loads.fetch_add(1, SeqCst) + 1;
        let _ = self
            .0
            .paused_after
            .subscribe()
            .wait_for(|after| after.is_none_or(|after| number <= after))
            .await;
        value
    }

    pub(crate) async fn began(&self, loads: u64) {
        eventually("the loads begin", async || self.loads() >= loads).await;
    }

    /// A call for the key `k` that loads from here.
    pub(crate) fn call(&self, region: &Region) -> impl Future<Output = u64> + use<> {
        self.call_with(region, "k", lasting())
    }

    pub(crate) fn call_with(
        &self,
        region: &Region,
        key: &str,
        options: Options,
    ) -> impl Future<Output = u64> + use<> {
        let (origin, region, key) = (self.clone(), region.clone(), key.to_owned());
        async move { region.get_or_create(key, &options, || origin.load()).await }
    }
}
