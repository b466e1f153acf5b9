//! The order in which one process makes its changes.
//!
//! Each key has a line, so that the process does not race itself. Then only so many operations are
//! under way on a shard, so that none waits long between its get and its swap. Only tasks of
//! dogpile's own may wait here, since those are sure to be polled.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::backend::Bytes;
use crate::error::{Error, ErrorKind};

/// Each is served in order of arrival, and lasts while anyone is in it.
pub(super) struct Lines<K>(Mutex<HashMap<K, (Arc<Line>, usize)>>);

struct Line {
    room: Arc<Semaphore>,
    joined: AtomicU64,
    /// What the last one found out, and how many had joined before it asked. It holds for those too.
    news: Mutex<Option<(News, u64)>>,
}

#[derive(Clone)]
enum News {
    Timeout(Error),
    /// What the key holds.
    Cell(Option<Bytes>),
}

pub(super) struct Turn<'a, K: Hash + Eq> {
    lines: &'a Lines<K>,
    key: K,
    line: Arc<Line>,
    number: u64,
    _room: Option<OwnedSemaphorePermit>,
}

impl<K> Default for Lines<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Hash + Eq> Lines<K> {
    /// Fails if one that was ahead has timed out, or the last in a long line would wait out one
    /// timeout after another.
    pub(super) async fn wait(&self, key: K, at_once: usize) -> Result<Turn<'_, K>, Error> {
        let line = {
            let room = || Arc::new(Semaphore::new(at_once.clamp(1, Semaphore::MAX_PERMITS)));
            let new = || (Arc::new(Line { room: room(), joined: 0.into(), news: None.into() }), 0);
            let mut lines = self.0.lock();
            let (line, length) = lines.entry(key.clone()).or_insert_with(new);
            *length += 1;
            line.clone()
        };
        let number = line.joined.fetch_add(1, SeqCst) + 1;
        let mut turn = Turn { lines: self, key, line, number, _room: None };
        turn._room = turn.line.room.clone().acquire_owned().await.ok();
        match turn.news() {
            Some(News::Timeout(error)) => Err(error),
            _ => Ok(turn),
        }
    }
}

impl<K: Hash + Eq> Turn<'_, K> {
    fn news(&self) -> Option<News> {
        self.line
            .news
            .lock()
            .as_ref()
            .filter(|(_, joined)| self.number <= *joined)
            .map(|it| it.0.clone())
    }

    pub(super) fn joined(&self) -> u64 {
        self.line.joined.load(SeqCst)
    }

    /// What the key held at some time since this one joined, after all that were ahead. It is
    /// forgotten until this one [leaves](Self::leave) what it has made of it.
    pub(super) fn take_cell(&self) -> Option<(Option<Bytes>, u64)> {
        match self.line.news.lock().take()? {
            (News::Cell(bytes), joined) if self.number <= joined => Some((bytes, joined)),
            _ => None,
        }
    }

    pub(super) fn leave(&self, cell: Option<Bytes>, joined: u64) {
        *self.line.news.lock() = Some((News::Cell(cell), joined));
    }

    pub(super) fn fail(&self, error: &Error) {
        if error.kind() == ErrorKind::Timeout {
            *self.line.news.lock() = Some((News::Timeout(error.clone()), self.joined()));
        }
    }
}

impl<K: Hash + Eq> Drop for Turn<'_, K> {
    fn drop(&mut self) {
        let mut lines = self.lines.0.lock();
        let is_last = lines.get_mut(&self.key).is_some_and(|(_, length)| {
            *length -= 1;
            *length == 0
        });
        if is_last {
            lines.remove(&self.key);
        }
    }
}
