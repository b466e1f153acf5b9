//! How a backend's notices reach the regions that use it.

use std::sync::Weak;

use parking_lot::RwLock;

use crate::key::{Key, Token};

pub(crate) trait Subscriber: Send + Sync {
    fn changed(&self, key: &str, origin: Token);
    fn missed(&self);
    fn is_closed(&self) -> bool;
}

/// Takes a backend's notices to a region. Its methods are quick, and do not call the backend.
#[derive(Clone, Debug)]
pub struct Listener(pub(crate) Weak<dyn Subscriber>);

impl Listener {
    /// The entry, stamp or lease under `key` has changed.
    pub fn changed(&self, key: &str, origin: Token) {
        if let Some(region) = self.0.upgrade() {
            region.changed(key, origin);
        }
    }

    /// Notices may have been lost, and are flowing again.
    pub fn missed(&self) {
        if let Some(region) = self.0.upgrade() {
            region.missed();
        }
    }

    /// The region is closed or gone, and this listener can be dropped.
    pub fn is_closed(&self) -> bool {
        self.0.upgrade().is_none_or(|region| region.is_closed())
    }
}

/// The regions of this process that listen to one backend.
#[derive(Default)]
pub(crate) struct Listeners(RwLock<Vec<Listener>>);

impl Listeners {
    pub(crate) fn add(&self, listener: Listener) {
        let mut listeners = self.0.write();
        listeners.retain(|listener| !listener.is_closed());
        listeners.push(listener);
    }

    pub(crate) fn notify(&self, key: &Key, origin: Token) {
        self.0.read().iter().for_each(|it| it.changed(key.as_str(), origin));
    }

    pub(crate) fn are_all_closed(&self) -> bool {
        self.0.read().iter().all(Listener::is_closed)
    }
}
