use dogpile_core::__private::operator::{Description, Operable};
use dogpile_core::__private::store_of;
use dogpile_core::Error;
use dogpile_core::backend::{Cursor, StoreBackend, async_trait};

use crate::config::{Checked, MemcachedConfig};
use crate::store::Servers;

/// Keeps entries and leases on one or several memcached servers, where a whole fleet shares them.
///
/// Clones share their connections. It works from any Tokio runtime, from several at once, and
/// from outside one.
#[derive(Clone, Debug)]
pub struct MemcachedBackend(StoreBackend<Servers>);

impl MemcachedBackend {
    /// Asks the servers that a URL or a [`MemcachedConfig`] names for their settings.
    ///
    /// # Errors
    /// If the settings are wrong, no server answers, or one has no CAS or is older than 1.6.10.
    pub async fn connect(config: impl Into<MemcachedConfig>) -> Result<Self, Error> {
        let servers = Servers::new(Checked::new(config.into())?);
        servers.check().await?;
        Ok(Self(StoreBackend::new(servers)))
    }

    /// As [`connect`](Self::connect), but does not wait for the servers. Until they are there, each
    /// process caches by itself.
    ///
    /// # Errors
    /// If the settings are wrong.
    pub fn connect_lazy(config: impl Into<MemcachedConfig>) -> Result<Self, Error> {
        Ok(Self(StoreBackend::new(Servers::new(Checked::new(config.into())?))))
    }

    fn inner(&self) -> &StoreBackend<Servers> {
        &self.0
    }
}

dogpile_core::forward_backend!(impl[] for MemcachedBackend => MemcachedBackend::inner);

#[async_trait]
impl Operable for MemcachedBackend {
    async fn describe(&self) -> Description {
        store_of(&self.0).describe().await
    }

    fn progress(&self, Cursor { part, position }: Cursor) -> f64 {
        (part as f64 + position as f64 / u64::MAX as f64) / store_of(&self.0).count() as f64
    }
}
