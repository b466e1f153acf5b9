//! The folder as a `Store`.

use std::collections::BTreeSet;
use std::fmt;
use std::io::{self, ErrorKind as Io};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dogpile_core::__private::{PerProcess, is_stamp};
use dogpile_core::backend::{Bytes, Cursor, Key, Record, Store, async_trait};
use dogpile_core::{Error, ErrorKind};
use futures_util::future::try_join_all;

use crate::folder::{self, Folder};
use crate::item::{FileName, Version};
use crate::reads::StampReads;
use crate::workers::{MAX_THREADS, Workers};
use crate::{sweep, system};

/// No file takes more than this share of the bound.
const LARGEST_SHARE: u64 = 8;
const LARGEST: u64 = 1 << 30;

pub(crate) struct Files {
    folder: Arc<Folder>,
    /// The folder has been found to be this user's alone.
    is_checked: Arc<AtomicBool>,
    /// Apart, so that no read waits behind a lock or an fsync.
    readers: PerProcess<Workers>,
    writers: PerProcess<Workers>,
    reads: PerProcess<StampReads>,
}

fn is_no_room(cause: &io::Error) -> bool {
    matches!(cause.kind(), Io::StorageFull | Io::QuotaExceeded | Io::FileTooLarge)
}

impl Files {
    pub(crate) fn new(folder: Folder) -> Self {
        let [readers, writers] = [(); 2].map(|()| PerProcess::new(Arc::default()));
        Self {
            folder: folder.into(),
            is_checked: Arc::default(),
            readers,
            writers,
            reads: PerProcess::new(Arc::default()),
        }
    }

    /// Fails only if the folder is of no use. A disk that is full, read-only or slow may get better.
    pub(crate) async fn check(&self) -> Result<(), Error> {
        match self.run_on(&self.writers, |_| Ok(())).await {
            Err(cause)
                if !(is_no_room(&cause)
                    || matches!(cause.kind(), Io::ReadOnlyFilesystem | Io::TimedOut)) =>
            {
                Err(self.error(ErrorKind::Config, &cause))
            }
            _ => Ok(()),
        }
    }

    fn error(&self, kind: ErrorKind, cause: &io::Error) -> Error {
        Error::new(kind, format_args!("the cache folder {}: {cause}", self.folder.root.display()))
    }

    async fn run_on<T: Send + 'static>(
        &self,
        workers: &PerProcess<Workers>,
        work: impl FnOnce(&Folder) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (folder, unchecked) =
            (self.folder.clone(), (!self.is_checked.load(SeqCst)).then(|| self.is_checked.clone()));
        let job = move || {
            if let Some(is_checked) = unchecked {
                folder.prepare()?;
                is_checked.store(true, SeqCst);
            }
            work(&folder)
        };
        workers.get(|_| Arc::default()).run(self.folder.timeout, job).await
    }

    async fn run<T: Send + 'static>(
        &self,
        workers: &PerProcess<Workers>,
        work: impl FnOnce(&Folder) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        self.run_on(workers, work).await.map_err(|cause| self.failure(&cause))
    }

    fn failure(&self, cause: &io::Error) -> Error {
        let kind = match cause.kind() {
            Io::TimedOut => ErrorKind::Timeout,
            Io::ReadOnlyFilesystem | Io::PermissionDenied => ErrorKind::Rejected,
            _ if is_no_room(cause) => ErrorKind::Rejected,
            _ => ErrorKind::Unavailable,
        };
        self.error(kind, cause)
    }
}

#[async_trait]
impl Store for Files {
    type Version = Version;

    fn now(&self) -> Duration {
        folder::now()
    }

    async fn get(&self, key: &Key) -> Result<Option<(Bytes, Version)>, Error> {
        let key = key.clone();
        self.run(&self.readers, move |folder| folder.get(&key)).await
    }

    async fn swap(
        &self,
        key: &Key,
        expected: Option<&Version>,
        new: Option<Record>,
    ) -> Result<bool, Error> {
        let (key, expected) = (key.clone(), expected.copied());
        let swap = move |folder: &Folder| {
            let swapped = folder.swap(&key, expected, new.as_ref());
            let is_sweep_due = match &swapped {
                Ok(Some(ledger)) => sweep::is_due(folder, ledger),
                // It may be our own expired files that fill the disk.
                Err(cause) if is_no_room(cause) => {
                    folder.ledger().is_ok_and(|it| sweep::is_due(folder, &it))
                }
                _ => false,
            };
            Ok((swapped.map(|it| it.is_some()), is_sweep_due))
        };
        let (swapped, is_sweep_due) = self.run(&self.writers, swap).await?;
        if is_sweep_due {
            // The write waits, or writes could outrun the sweep. It does not fail with it.
            let _ = self.run_on(&self.writers, sweep::run).await;
        }
        swapped.map_err(|cause| self.failure(&cause))
    }

    async fn get_many(&self, keys: &[&Key]) -> Result<Vec<Option<Bytes>>, Error> {
        let keys = Vec::from_iter(keys.iter().copied().cloned());
        let reads = self.reads.get(|_| Arc::default()).clone();
        let number = reads.ask();
        // Only loads and writes ask for stamps without an entry.
        let touches = keys.first().is_some_and(|key| is_stamp(key.as_str()));
        let read = move |folder: &Folder| {
            let one = |key| match touches {
                true => Ok(folder.get_and_touch(key)?.map(|(cell, _)| cell)),
                false => reads.read(folder, key, number),
            };
            keys.iter().map(one).collect()
        };
        self.run(&self.readers, read).await
    }

    async fn remove(&self, key: &Key) -> Result<(), Error> {
        let key = key.clone();
        self.run(&self.writers, move |folder| folder.remove(&key)).await
    }

    /// Syncs only the folders. A file whose contents were lost is torn, and so a miss.
    async fn sync(&self, keys: &[&Key]) -> Result<(), Error> {
        let parts = BTreeSet::from_iter(keys.iter().map(|key| FileName::of(key).part));
        let sync =
            |part| self.run(&self.writers, move |folder| system::sync_folder(&folder.part(part)));
        try_join_all(Vec::from_iter(parts.into_iter().map(sync))).await.map(drop)
    }

    /// A cursor's part is one of the folder's.
    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        let (Ok(part), prefix) = (u8::try_from(from.part), prefix.to_owned()) else {
            return Ok((Vec::new(), None));
        };
        let (keys, next) =
            self.run(&self.readers, move |folder| folder.keys(part, &prefix)).await?;
        Ok((keys, next.map(|next| Cursor { part: next.into(), position: 0 })))
    }

    fn concurrency(&self) -> usize {
        MAX_THREADS
    }

    fn largest_record(&self, _: &Key) -> usize {
        (self.folder.max_bytes / LARGEST_SHARE).min(LARGEST) as usize
    }
}

impl fmt::Debug for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.folder.fmt(f)
    }
}
