//! Joins the reads that come while another is under way into one request. A lone one is not delayed.
//!
//! A read only joins a request that has not been sent, so no caller gets an answer from before it asked.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dogpile_core::backend::Bytes;
use dogpile_core::{Error, ErrorKind};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::error;
use crate::names::Name;
use crate::pool::Pool;
use crate::requests::GetMany;
use crate::server::Server;

/// Two, so that one reply is handed out while the server works on the next.
const MAX_TASKS: usize = 2;
const MAX_NAMES: usize = 256;
/// About the most that one request should fetch, since it has one timeout.
const MAX_BYTES: usize = 1 << 20;

type Items = Vec<Option<Bytes>>;
type Answer = Result<(Vec<Name>, Items), Error>;
type Waiter = (Vec<Name>, oneshot::Sender<Answer>);

pub(crate) struct Batcher {
    /// Has a connection for each task and one for an inline read, so no read waits for one.
    pub(crate) pool: Pool,
    queue: Mutex<Queue>,
    /// What a name has lately fetched. It rises at once, and falls by halves.
    item_size: AtomicUsize,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Waiter>,
    tasks: usize,
    /// One runs in its caller's task.
    has_inline_read: bool,
}

struct InlineGuard<'a>(&'a Batcher);

impl Drop for InlineGuard<'_> {
    fn drop(&mut self) {
        self.0.queue.lock().has_inline_read = false;
    }
}

impl Batcher {
    pub(crate) fn new(server: &Arc<Server>, runtime: &Handle) -> Arc<Self> {
        let pool = Pool::new(server, runtime, MAX_TASKS + 1);
        Arc::new(Self { pool, queue: Mutex::default(), item_size: (MAX_BYTES / 32).into() })
    }

    /// Each name's item. The names come back too.
    pub(crate) async fn read(self: &Arc<Self>, names: Vec<Name>) -> Answer {
        match self.dispatch(names) {
            Ok((names, _guard)) => {
                let items =
                    Box::pin(self.fetch(Vec::from_iter(names.iter().map(|it| &*it.text)))).await?;
                Ok((names, items))
            }
            Err(answer) => answer.await.unwrap_or_else(|_| Err(error::runtime_ended())),
        }
    }

    fn dispatch(
        self: &Arc<Self>,
        names: Vec<Name>,
    ) -> Result<(Vec<Name>, InlineGuard<'_>), oneshot::Receiver<Answer>> {
        let mut queue = self.queue.lock();
        if queue.tasks == 0 && !std::mem::replace(&mut queue.has_inline_read, true) {
            return Ok((names, InlineGuard(self)));
        }
        let (send, answer) = oneshot::channel();
        queue.waiting.push_back((names, send));
        if queue.tasks < MAX_TASKS {
            queue.tasks += 1;
            drop(queue);
            self.pool.runtime.spawn(Drain(Some(self.clone())).run());
        }
        Err(answer)
    }

    async fn fetch(&self, names: Vec<&str>) -> Result<Items, Error> {
        let (mut distinct, mut seen) = (Vec::with_capacity(names.len()), HashMap::default());
        let mut place = |name| {
            *seen.entry(name).or_insert_with(|| {
                distinct.push(name);
                distinct.len() - 1
            })
        };
        let places = Vec::from_iter(names.into_iter().map(&mut place));
        let mut items = Items::new();
        for part in distinct.chunks(MAX_NAMES) {
            items.append(&mut self.pool.send(&GetMany(part)).await?);
        }
        let each = items.iter().flatten().map(Bytes::len).sum::<usize>() / places.len().max(1);
        self.item_size.store(each.max(self.item_size.load(Relaxed) / 2), Relaxed);
        Ok(places.into_iter().map(|at| items[at].clone()).collect())
    }

    /// One request's worth. If there is none, the task that asks must end.
    fn next_batch(&self) -> Vec<Waiter> {
        let most = (MAX_BYTES / self.item_size.load(Relaxed).max(1)).clamp(1, MAX_NAMES);
        let (mut queue, mut batch, mut names) = (self.queue.lock(), Vec::new(), 0);
        while let Some(next) =
            queue.waiting.pop_front_if(|it| names == 0 || names + it.0.len() <= most)
        {
            if !next.1.is_closed() {
                names += next.0.len();
                batch.push(next);
            }
        }
        if batch.is_empty() {
            queue.tasks -= 1;
            queue.waiting.shrink_to(MAX_NAMES);
        }
        batch
    }

    async fn answer(&self, mut batch: Vec<Waiter>) {
        let names = Vec::from_iter(batch.iter().flat_map(|(names, _)| names).map(|it| &*it.text));
        match self.fetch(names).await {
            Ok(items) => {
                let mut items = items.into_iter();
                for (names, to) in batch {
                    let own = items.by_ref().take(names.len()).collect();
                    drop(to.send(Ok((names, own))));
                }
            }
            Err(error) => {
                if error.kind() == ErrorKind::Timeout {
                    // Or the last in a long queue would wait out one timeout after another.
                    batch.extend(self.queue.lock().waiting.drain(..));
                }
                batch.into_iter().for_each(|(_, to)| drop(to.send(Err(error.clone()))));
            }
        }
    }
}

/// Sends what is queued. It holds its reads until it has found the queue empty.
struct Drain(Option<Arc<Batcher>>);

impl Drain {
    async fn run(mut self) {
        while let Some(reads) = &self.0 {
            // Lets the callers who are ready to run join this request.
            tokio::task::yield_now().await;
            match reads.next_batch() {
                batch if batch.is_empty() => self.0 = None,
                batch => reads.answer(batch).await,
            }
        }
    }
}

impl Drop for Drain {
    /// Its runtime has ended, and callers on other threads must not wait for it.
    fn drop(&mut self) {
        if let Some(reads) = &self.0 {
            let mut queue = reads.queue.lock();
            queue.tasks -= 1;
            queue.waiting.clear();
        }
    }
}
