//! Invalidating or expiring many entries with one write, by changing a stamp that they all bear.

use std::fmt::Display;
use std::pin::pin;

use futures_util::{Stream, StreamExt};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::Region;
use crate::error::{Error, ErrorKind};
use crate::flow::{Place, Write};
use crate::key::{Key, Tag};
use crate::runtime;

fn region_stamp(place: Place<'_>) -> Key {
    place.engine.host.names.region_stamp(place.path.as_str())
}

fn tag_stamp(place: Place<'_>, tag: Tag) -> Key {
    place.engine.host.names.tag_stamp(place.path.as_str(), tag)
}

impl Region {
    /// Invalidates every entry of this region and of all regions below it, with one write.
    ///
    /// # Errors
    /// As [`invalidate`](Self::invalidate).
    pub async fn invalidate_all(&self) -> Result<(), Error> {
        self.write(|place| vec![Write::Remove(region_stamp(place))]).await
    }

    /// Makes every entry of this region and of all regions below it stale now, with one write.
    /// Each is served while one caller refreshes it.
    ///
    /// # Errors
    /// As [`expire`](Self::expire).
    pub async fn expire_all(&self) -> Result<(), Error> {
        self.write(|place| vec![Write::Expire(region_stamp(place))]).await
    }

    /// Invalidates every entry with this tag, in this region and below it, with one write.
    ///
    /// # Errors
    /// As [`invalidate`](Self::invalidate).
    pub async fn invalidate_tag(&self, tag: impl Display) -> Result<(), Error> {
        let tag = Tag::new(tag);
        self.write(|place| vec![Write::Remove(tag_stamp(place, tag))]).await
    }

    /// Makes every entry with this tag stale now, in this region and below it, with one write.
    ///
    /// # Errors
    /// As [`expire`](Self::expire).
    pub async fn expire_tag(&self, tag: impl Display) -> Result<(), Error> {
        let tag = Tag::new(tag);
        self.write(|place| vec![Write::Expire(tag_stamp(place, tag))]).await
    }

    /// Spawns a task that calls [`invalidate_all`](Self::invalidate_all) whenever `events` yields.
    ///
    /// It ends with the stream, or at the first event after the region has closed; abort the
    /// handle to end it sooner. Invalidations that fail are sent again on recovery.
    pub fn invalidate_on(
        &self,
        events: impl Stream<Item: Send> + Send + 'static,
    ) -> JoinHandle<()> {
        let region = self.resolved();
        let runtime = runtime::nearest();
        let _entered = runtime.as_ref().map(Handle::enter);
        tokio::spawn(async move {
            // One invalidation covers a whole burst.
            let mut bursts = pin!(events.map(drop).ready_chunks(1024));
            while bursts.next().await.is_some() {
                if region
                    .invalidate_all()
                    .await
                    .is_err_and(|error| error.kind() == ErrorKind::Closed)
                {
                    return;
                }
            }
        })
    }
}
