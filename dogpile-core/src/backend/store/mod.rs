//! A whole backend out of storage that can only get, and compare and swap.
//!
//! An entry and its lock record share one cell, since an invalidation would fit between two. Each
//! operation gets the cell, makes a pure transition, and swaps.

mod adapter;
mod cell;
mod turns;
mod update;

use std::time::Duration;

pub use adapter::{StoreBackend, store_of};
pub use cell::is_being_loaded;
use futures_util::future::try_join_all;

use super::{Bytes, Cursor, Key, Record, async_trait};
use crate::error::{Error, ErrorKind};

/// How often an operation starts again because its cell has changed.
const MAX_TRIES: u32 = 100;

fn contended() -> Error {
    Error::new(ErrorKind::Rejected, "the key kept changing while it was written")
}

/// Storage with compare-and-swap, which [`StoreBackend`] makes into a [`Backend`](super::Backend).
///
/// It holds opaque bytes under keys, and may drop any at any time. Every method must end in bounded
/// time and must not block, since most run on dogpile's own thread. After an error, a swap may or may
/// not have happened, or may yet.
///
#[doc = include_str!("example.md")]
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Names one write to a key. It must never come again for that key, not after a removal and
    /// not after a restart.
    type Version: Send + Sync;

    /// The time, from any fixed origin. All who share the store must agree on it within a second or
    /// so, or they will load more often than they need. No invalidation depends on it.
    fn now(&self) -> Duration;

    /// The bytes under the key, and their version. It must see every swap that has returned.
    async fn get(&self, key: &Key) -> Result<Option<(Bytes, Self::Version)>, Error>;

    /// In one step: if the key has the `expected` version, or is absent where that is `None`, stores
    /// `new`, or removes the key where that is `None`. Returns whether it did.
    ///
    /// The bytes should stay for [`Record::keep`]. Longer does no harm.
    async fn swap(
        &self,
        key: &Key,
        expected: Option<&Self::Version>,
        new: Option<Record>,
    ) -> Result<bool, Error>;

    /// As [`get`](Self::get) for each key. They may be read in any order, but the results are in that
    /// of `keys`. Every read of an entry is one such call.
    async fn get_many(&self, keys: &[&Key]) -> Result<Vec<Option<Bytes>>, Error> {
        let found = try_join_all(keys.iter().map(|key| self.get(key))).await?;
        Ok(found.into_iter().map(|it| Some(it?.0)).collect())
    }

    /// Removes the key, whatever its version.
    async fn remove(&self, key: &Key) -> Result<(), Error> {
        for _ in 0..MAX_TRIES {
            match self.get(key).await? {
                Some((_, version)) if !self.swap(key, Some(&version), None).await? => {}
                _ => return Ok(()),
            }
        }
        Err(contended())
    }

    /// Makes sure that no crash brings back what these keys held before. It is called after writes
    /// and invalidations, and not after most loads.
    async fn sync(&self, keys: &[&Key]) -> Result<(), Error> {
        let _ = keys;
        Ok(())
    }

    /// As [`Backend::scan`](super::Backend::scan). Without it, a region's `keys` and `count` fail.
    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        let _ = (prefix, from);
        Err(Error::new(ErrorKind::Rejected, "this backend cannot list its keys"))
    }

    /// The most bytes that fit under this key, as far as is known.
    fn largest_record(&self, key: &Key) -> usize {
        let _ = key;
        usize::MAX
    }

    /// How many requests one shard can take from this process at a time. Up to twice as many changes
    /// are under way on it, and the rest wait their turn. Default: 64.
    fn concurrency(&self) -> usize {
        64
    }

    /// As [`Backend::shard`](super::Backend::shard).
    fn shard(&self, key: &Key) -> Option<u64> {
        let _ = key;
        None
    }

    /// Called when the last region that uses it closes. A later call may still come.
    async fn close(&self) {}
}
