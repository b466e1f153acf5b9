//! Joins concurrent operations of one kind into one command. A lone caller is not delayed.
//!
//! An operation only joins a command that has not been sent, so no caller gets an answer from
//! before it asked.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dogpile_core::backend::Bytes;
use dogpile_core::{Error, ErrorKind};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task;

use crate::deployment::Layout;
use crate::error;
use crate::router::Router;

/// Two, so that one reply is handed out while Redis works on the next.
const MAX_RUNNING: usize = 2;
/// Bounds how long one command keeps Redis busy. A small read weighs 1.
const MAX_WEIGHT: usize = 2048;
pub(crate) const BYTES_PER_WEIGHT: usize = 2048;

pub(crate) trait Operation: Sized + Send + Sync + 'static {
    type Reply: Send;

    /// The size in bytes that replies are taken to have until there has been one.
    const FIRST_REPLY_SIZE: usize = 0;

    /// Whether `run` takes keys of several slots where one command cannot.
    const CAN_SPAN_SLOTS: bool = false;

    /// Without its reply.
    fn weight(&self) -> usize;

    /// One reply for each, in order.
    fn run(
        router: &Router,
        all: &[&Self],
        size: &ReplySize,
    ) -> impl Future<Output = Result<Vec<Self::Reply>, Error>> + Send;
}

/// What each operation has lately fetched, so that large values are fetched in small numbers.
pub(crate) struct ReplySize(AtomicUsize);

impl ReplySize {
    /// Rises at once, and falls by halves.
    pub(crate) fn saw(&self, operations: usize, fetched: &[Option<Bytes>]) {
        let each = fetched.iter().flatten().map(Bytes::len).sum::<usize>() / operations.max(1);
        self.0.store(each.max(self.0.load(Relaxed) / 2), Relaxed);
    }
}

type Waiter<O> = (O, oneshot::Sender<Result<<O as Operation>::Reply, Error>>);

/// Has two lines, so that a task with thousands of operations holds up no task with one.
struct Queue<O: Operation> {
    single: VecDeque<Waiter<O>>,
    /// Those that came right after another from the same task.
    bulk: VecDeque<Waiter<O>>,
    last_from: Option<Option<task::Id>>,
    running: usize,
}

impl<O: Operation> Queue<O> {
    fn push(&mut self, waiter: Waiter<O>) {
        let from = Some(task::try_id());
        let is_bulk = std::mem::replace(&mut self.last_from, from) == from;
        if is_bulk { &mut self.bulk } else { &mut self.single }.push_back(waiter);
    }

    /// One command's worth, from both lines in turn.
    fn take(&mut self, reply_weight: usize) -> Vec<Waiter<O>> {
        let (mut batch, mut weight) = (Vec::new(), 0);
        while weight < MAX_WEIGHT && !(self.single.is_empty() && self.bulk.is_empty()) {
            let next = [self.single.pop_front(), self.bulk.pop_front()].into_iter().flatten();
            for waiter in next.filter(|(_, caller)| !caller.is_closed()) {
                weight += waiter.0.weight() + reply_weight;
                batch.push(waiter);
            }
        }
        self.last_from = None;
        batch
    }

    fn take_all(&mut self) -> impl Iterator<Item = Waiter<O>> + use<O> {
        std::mem::take(&mut self.single).into_iter().chain(std::mem::take(&mut self.bulk))
    }
}

pub(crate) struct Batcher<O: Operation> {
    router: Arc<Router>,
    queue: Mutex<Queue<O>>,
    reply_size: ReplySize,
}

/// A batcher for each node of a cluster, so that one which hangs holds up no other.
pub(crate) struct PerShard<O: Operation> {
    whole: Arc<Batcher<O>>,
    shards: Mutex<HashMap<u64, Arc<Batcher<O>>>>,
}

impl<O: Operation> PerShard<O> {
    pub(crate) fn new(router: &Arc<Router>) -> Self {
        Self { whole: Batcher::new(router), shards: Mutex::default() }
    }

    pub(crate) async fn run(&self, shard: Option<u64>, operation: O) -> Result<O::Reply, Error> {
        let new = || Batcher::new(&self.whole.router);
        let own = shard.map(|shard| self.shards.lock().entry(shard).or_insert_with(new).clone());
        own.as_ref().unwrap_or(&self.whole).run(operation).await
    }
}

/// The place of an operation that runs in its caller's task.
struct InlineGuard<'a, O: Operation>(&'a Batcher<O>);

impl<O: Operation> Drop for InlineGuard<'_, O> {
    fn drop(&mut self) {
        self.0.queue.lock().running -= 1;
    }
}

enum Dispatch<'a, O: Operation> {
    Now(O, Option<InlineGuard<'a, O>>),
    Queued(oneshot::Receiver<Result<O::Reply, Error>>),
}

impl<O: Operation> Batcher<O> {
    pub(crate) fn new(router: &Arc<Router>) -> Arc<Self> {
        let (single, bulk) = Default::default();
        let queue = Mutex::new(Queue { single, bulk, last_from: None, running: 0 });
        Arc::new(Self {
            router: router.clone(),
            queue,
            reply_size: ReplySize(O::FIRST_REPLY_SIZE.into()),
        })
    }

    pub(crate) async fn run(self: &Arc<Self>, operation: O) -> Result<O::Reply, Error> {
        match self.dispatch(operation) {
            Dispatch::Now(operation, _guard) => {
                Box::pin(self.send(&[&operation])).await?.pop().ok_or_else(error::runtime_ended)
            }
            Dispatch::Queued(reply) => reply.await.unwrap_or_else(|_| Err(error::runtime_ended())),
        }
    }

    fn dispatch(self: &Arc<Self>, operation: O) -> Dispatch<'_, O> {
        // Where each needs a command of its own, they are just pipelined.
        if !O::CAN_SPAN_SLOTS && self.router.deployment().layout() != Layout::Single {
            return Dispatch::Now(operation, None);
        }
        let mut queue = self.queue.lock();
        let running = queue.running;
        queue.running = (running + 1).min(MAX_RUNNING);
        if running == 0 {
            return Dispatch::Now(operation, Some(InlineGuard(self)));
        }
        let (send, receive) = oneshot::channel();
        queue.push((operation, send));
        drop(queue);
        if running < MAX_RUNNING {
            self.router.pool.runtime.spawn(Drain(Some(self.clone())).run());
        }
        Dispatch::Queued(receive)
    }

    async fn send(&self, operations: &[&O]) -> Result<Vec<O::Reply>, Error> {
        O::run(&self.router, operations, &self.reply_size).await
    }
}

/// A task that sends what is queued. It holds its batcher until it has found the queue empty.
struct Drain<O: Operation>(Option<Arc<Batcher<O>>>);

impl<O: Operation> Drain<O> {
    async fn run(mut self) {
        while let Some(batcher) = &self.0 {
            // Lets the callers who are ready to run join this command.
            task::yield_now().await;
            let batch = {
                let mut queue = batcher.queue.lock();
                let batch = queue.take(batcher.reply_size.0.load(Relaxed) / BYTES_PER_WEIGHT);
                if batch.is_empty() {
                    queue.running -= 1;
                    queue.single.shrink_to(MAX_WEIGHT);
                    queue.bulk.shrink_to(MAX_WEIGHT);
                }
                batch
            };
            if batch.is_empty() {
                self.0 = None;
            } else {
                Self::answer(batcher, batch).await;
            }
        }
    }

    async fn answer(batcher: &Batcher<O>, mut batch: Vec<Waiter<O>>) {
        let operations = Vec::from_iter(batch.iter().map(|(operation, _)| operation));
        match batcher.send(&operations).await {
            Ok(replies) => {
                batch
                    .into_iter()
                    .zip(replies)
                    .for_each(|((_, to), reply)| drop(to.send(Ok(reply))));
            }
            Err(error) => {
                if error.kind() == ErrorKind::Timeout {
                    // Or the last in a long queue would wait out one timeout after another.
                    batch.extend(batcher.queue.lock().take_all());
                }
                batch.into_iter().for_each(|(_, to)| drop(to.send(Err(error.clone()))));
            }
        }
    }
}

impl<O: Operation> Drop for Drain<O> {
    /// Its runtime has ended, and callers on other threads must not wait for it.
    fn drop(&mut self) {
        if let Some(batcher) = &self.0 {
            let mut queue = batcher.queue.lock();
            queue.running -= 1;
            drop(queue.take_all());
        }
    }
}
