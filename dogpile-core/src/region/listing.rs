//! Which keys have entries, and what those are like.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::{join_all, ready};
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt, stream};

use super::Region;
use super::direct::direct_read;
use crate::backend::{Cursor, Key};
use crate::engine::Engine;
use crate::error::Error;
use crate::failover::unavailable;
use crate::flow::{self, EntryKey, Inspection};
use crate::host::Host;
use crate::key::RegionPath;

impl Region {
    /// Whether `key` has an entry, fresh or stale. Always asks the backend, and decodes nothing.
    ///
    /// # Errors
    /// If the backend fails.
    pub async fn contains(&self, key: impl AsRef<str>) -> Result<bool, Error> {
        match self.at(|place| direct_read::<()>(place, key.as_ref()))? {
            Some(call) => flow::contains(call).await,
            None => Ok(false),
        }
    }

    /// What is known of a key: its entry's age, time left, size, encoding and load time, and whether
    /// it is being loaded. It asks the backend, and neither decodes nor loads.
    ///
    /// `key` is a function's `cache_key`, from any region under the same root. It can also be a direct
    /// key of this region, or a `path(arguments)` from [`keys`](Self::keys). A function's value that
    /// has no backend is found by a search of the process's values, so keep this off hot paths.
    ///
    /// ```
    /// # use dogpile_core::{Options, Region};
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), dogpile_core::Error> {
    /// let region = Region::new("shop");
    /// region.set("count", 3, &Options::new()).await?;
    /// let entry = region.inspect("count").await?.entry.unwrap();
    /// assert!(entry.fresh_for.as_secs() > 50);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// If the key is under another root region, or the backend fails.
    pub async fn inspect(&self, key: impl AsRef<str>) -> Result<Inspection, Error> {
        let (engine, entry_keys) =
            self.at(|place| (place.engine.clone(), EntryKey::named(place, key.as_ref())));
        let mut found = Inspection { entry: None, is_loading: Some(false) };
        if engine.is_caching()? {
            for entry_key in entry_keys? {
                if found.entry.is_none() && found.is_loading != Some(true) {
                    // Boxed, or its depth would count against the caller's `recursion_limit`.
                    found = entry_key.inspect(&engine).boxed().await?;
                }
            }
        }
        Ok(found)
    }

    /// The keys of this region's own entries, fresh or stale, in no order.
    ///
    /// A direct key comes as it was given, a function's entry as `path(arguments)`, and either
    /// as a hash if it is over 200 bytes. **Slow:** it scans the whole backend, and reads every
    /// entry of the region. The stream ends after an error.
    pub fn keys(&self) -> impl Stream<Item = Result<String, Error>> + Send + Unpin + use<> {
        let start = (self.listing(), HashSet::new(), Some(Cursor::default()));
        let pages = stream::try_unfold(start, |(listing, mut seen, cursor)| async move {
            let Some(cursor) = cursor else { return Ok::<_, Error>(None) };
            let (names, next) = listing.page(cursor, &mut seen).await?;
            Ok(Some((stream::iter(names).map(Ok), (listing, seen, next))))
        });
        Box::pin(pages.try_flatten())
    }

    /// How many items [`keys`](Self::keys) yields. As slow as that.
    ///
    /// # Errors
    /// If the backend fails.
    pub async fn count(&self) -> Result<usize, Error> {
        self.keys().try_fold(0, |count, _| ready(Ok(count + 1))).await
    }

    fn listing(&self) -> Listing {
        self.at(|place| Listing { engine: place.engine.clone(), path: place.path.clone() })
    }
}

struct Listing {
    engine: Arc<Engine>,
    path: RegionPath,
}

impl Listing {
    async fn page(
        &self,
        from: Cursor,
        seen: &mut HashSet<Key>,
    ) -> Result<(Vec<String>, Option<Cursor>), Error> {
        let Self { engine, path } = self;
        if !engine.is_caching()? {
            return Ok((Vec::new(), None));
        }
        let Host { meter, names, root_stamp, .. } = &*engine.host;
        let (primary, prefix) = (&engine.failover.primary, names.scan_prefix(path));
        primary.is_usable().then_some(()).ok_or_else(unavailable)?;
        let scan = primary.backend.scan(&prefix, from);
        let (keys, next) = match primary.shard(root_stamp) {
            None => primary.run(meter, root_stamp, scan).await?,
            // There is no telling which shard has failed.
            Some(_) => scan.await.inspect_err(|error| meter.fault(None, error))?,
        };
        let mut checks = Vec::new();
        for key in keys {
            if let Some(name) = names.parse_entry(path, &key)
                && seen.insert(key.clone())
                && let Some(key) = EntryKey::of(engine, key)
            {
                checks.push(async move { Ok(key.is_live(engine).await?.then_some(name)) });
            }
        }
        let held = if next.is_none() { flow::default_tier_keys(engine) } else { Vec::new() };
        let held = held.into_iter().filter(|key| seen.insert(key.clone()));
        let held = held.filter_map(|key| names.parse_entry(path, &key).map(Ok));
        let names = join_all(checks).await.into_iter().filter_map(Result::transpose);
        Ok((names.chain(held).collect::<Result<_, Error>>()?, next))
    }
}
