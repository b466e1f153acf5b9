//! `Backend`'s operations as gets and swaps.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Store;
use super::cell::{Cell, OVERHEAD};
use super::update::{Updater, WorkKind};
use crate::backend::{
    Acquired, Backend, Change, Claim, Commit, Cursor, Holder, Incremented, Key, Listener, Release,
    Revision, Source, Stored, Token, async_trait,
};
use crate::clock::Tick;
use crate::error::{Error, ErrorKind};
use crate::runtime;

/// How many changes of one batch are under way at a time.
const AT_ONCE: usize = 64;

/// The [`Backend`] that a [`Store`] makes.
///
/// Notices reach only the regions that use it or a clone of it. So in other processes waiters poll,
/// and copies last their `local_ttl`.
pub struct StoreBackend<S>(Arc<Updater<S>>);

impl<S: Store> StoreBackend<S> {
    /// A backend on this store.
    pub fn new(store: S) -> Self {
        Self(Updater::new(store))
    }

    /// In a task of its own, so that nobody's turn depends on a caller's being polled.
    async fn detach<R, F>(&self, work: impl FnOnce(Arc<Updater<S>>) -> F) -> Result<R, Error>
    where
        R: Clone + Send + Sync + 'static,
        F: Future<Output = Result<R, Error>> + Send + 'static,
    {
        let task = runtime::start_on(runtime::handle(), work(self.0.clone()));
        task.await.unwrap_or_else(|_| {
            Err(Error::new(ErrorKind::Unavailable, "the store's operation did not end"))
        })
    }

    /// Makes the transition, and then what it says is due.
    async fn change<R: Clone + Send + Sync + 'static>(
        &self,
        key: &Key,
        work_kind: WorkKind,
        transition: impl Fn(&mut Cell, Tick) -> (R, Due) + Send + Sync + 'static,
    ) -> Result<R, Error> {
        let key = key.clone();
        self.detach(|updater| async move {
            let (result, due) = updater.update(&key, work_kind, transition).await?;
            if let Due::Notice(origin) | Due::SyncAndNotice(origin) = due {
                updater.local().listeners.notify(&key, origin);
            }
            if let Due::SyncAndNotice(_) = due {
                updater.store.sync(&[&key]).await?;
            }
            Ok(result)
        })
        .await
    }
}

/// The store that it was made of.
pub fn store_of<S>(backend: &StoreBackend<S>) -> &S {
    &backend.0.store
}

enum Due {
    Nothing,
    Notice(Token),
    SyncAndNotice(Token),
}

impl Due {
    fn only_if(self, is_due: bool) -> Self {
        if is_due { self } else { Self::Nothing }
    }
}

impl<S: Store> Updater<S> {
    /// A write whose caller has gone must not undo what that caller does next, so it only removes.
    async fn apply(&self, change: &Change, origin: Token, caller: &Weak<()>) -> Result<(), Error> {
        let transition = |cell: &mut Cell, now| match change {
            Change::Store(..) if caller.strong_count() == 0 => cell.replace(None),
            _ => cell.apply(change, now),
        };
        match change {
            Change::Remove(key) => self.remove(key).await?,
            _ => self.update(change.key(), WorkKind::NewWork, transition).await?,
        }
        self.local().listeners.notify(change.key(), origin);
        Ok(())
    }

    async fn read(&self, keys: &[&Key]) -> Result<impl Iterator<Item = Cell> + use<S>, Error> {
        let found = self.store.get_many(keys).await?;
        if found.len() != keys.len() {
            return Err(Error::new(
                ErrorKind::Rejected,
                "`get_many` must give one item for each key",
            ));
        }
        let now = self.now();
        Ok(found.into_iter().map(move |bytes| Cell::read(bytes, now)))
    }
}

#[async_trait]
impl<S: Store> Backend for StoreBackend<S> {
    fn now(&self) -> Duration {
        self.0.store.now()
    }

    async fn read(&self, key: &Key, groups: &[Key], _: Source) -> Result<Stored, Error> {
        let mut cells = self.0.read(&Vec::from_iter([key].into_iter().chain(groups))).await?;
        let entry = cells.next().and_then(Cell::into_item);
        Ok(Stored { entry, stamps: cells.map(|cell| cell.stamp_until(Tick::PAST)).collect() })
    }

    async fn stamps(&self, groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error> {
        let cells = Vec::from_iter(self.0.read(&Vec::from_iter(groups)).await?);
        let until = self.0.now() + keep;
        let stamps = groups.iter().zip(cells).map(|(key, cell)| async move {
            match cell.stamp_until(until) {
                Some(stamp) => Ok(stamp),
                None => {
                    self.change(key, WorkKind::Leases, move |cell, now| {
                        (cell.keep_stamp(keep, now), Due::Nothing)
                    })
                    .await
                }
            }
        });
        try_join_all(Vec::from_iter(stamps)).await
    }

    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error> {
        let (key, claim) = (&claim.holder.key, claim.clone());
        self.change(key, WorkKind::NewWork, move |cell, now| {
            (cell.acquire(&claim, now), Due::Nothing)
        })
        .await
    }

    async fn renew(&self, holder: &Holder) -> Result<(), Error> {
        let (key, holder) = (&holder.key, holder.clone());
        self.change(key, WorkKind::Leases, move |cell, now| {
            (cell.lock.renew(&holder, now), Due::Nothing)
        })
        .await
    }

    async fn commit(&self, commit: &Commit) -> Result<bool, Error> {
        let (key, commit) = (&commit.holder.key, commit.clone());
        let transition = move |cell: &mut Cell, now| {
            let (is_accepted, is_news) = cell.commit(&commit, now);
            let due = if commit.may_be_quiet { Due::Notice } else { Due::SyncAndNotice };
            (is_accepted, due(commit.holder.origin).only_if(is_news))
        };
        self.change(key, WorkKind::Leases, transition).await
    }

    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error> {
        let (key, holder) = (&holder.key, holder.clone());
        let transition = move |cell: &mut Cell, now| {
            ((), Due::Notice(holder.origin).only_if(cell.lock.release(&holder, why, now)))
        };
        self.change(key, WorkKind::Leases, transition).await
    }

    async fn is_leased(&self, key: &Key) -> Result<Option<bool>, Error> {
        Ok(Some(self.0.read(&[key]).await?.any(|cell| cell.lock.is_leased(self.0.now()))))
    }

    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error> {
        let (changes, is_waiting) = (changes.to_vec(), Arc::new(()));
        let caller = Arc::downgrade(&is_waiting);
        self.detach(|updater| async move {
            let all =
                Vec::from_iter(changes.iter().map(|change| updater.apply(change, origin, &caller)));
            stream::iter(all).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
            updater.store.sync(&Vec::from_iter(changes.iter().map(Change::key))).await
        })
        .await
    }

    fn shard(&self, key: &Key) -> Option<u64> {
        self.0.store.shard(key)
    }

    fn largest_entry(&self, key: &Key) -> usize {
        self.0.store.largest_record(key).saturating_sub(OVERHEAD)
    }

    async fn discard(&self, key: &Key, revision: Revision, origin: Token) -> Result<(), Error> {
        self.change(key, WorkKind::NewWork, move |cell, _| {
            ((), Due::SyncAndNotice(origin).only_if(cell.discard(revision)))
        })
        .await
    }

    async fn increment(&self, key: &Key, by: i64, origin: Token) -> Result<Incremented, Error> {
        let transition = move |cell: &mut Cell, _| {
            (cell.increment(by), Due::SyncAndNotice(origin).only_if(cell.was_replaced))
        };
        self.change(key, WorkKind::NewWork, transition).await
    }

    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        self.0.store.scan(prefix, from).await
    }

    fn subscribe(&self, _: &str, listener: Listener) {
        self.0.local().listeners.add(listener);
    }

    async fn close(&self) {
        if self.0.local().listeners.are_all_closed() {
            self.0.store.close().await;
        }
    }
}

impl<S> Clone for StoreBackend<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: fmt::Debug> fmt::Debug for StoreBackend<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.store.fmt(f)
    }
}
