//! Gathers concurrent operations of one kind into one command. A lone caller is not delayed.
//!
//! An operation only joins a command that has not been sent, so no caller gets an answer from
//! before it asked.

use std::borrow::Borrow;
use std::collections::VecDeque;

use dogpile_core::backend::{Claim, Commit, Holder, Key};
use dogpile_core::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::client::Session;
use crate::scripts::{Releasing, Stamping};

/// Two, so that one reply is handed out while Redis works on the next.
const MAX_RUNNING: usize = 2;
/// Bounds how long one command keeps Redis busy. A small read weighs 1.
const MAX_WEIGHT: usize = 2048;
pub(crate) const BYTES_PER_WEIGHT: usize = 2048;

pub(crate) trait Operation: ToOwned<Owned: Send + Sync> + Send + Sync + 'static {
    type Reply: Send;

    fn gather(gathers: &Gathers) -> &Gather<Self>;

    fn weight(&self, gathers: &Gathers) -> usize;

    /// One reply for each, in order. In Cluster it is given one at a time.
    fn run(
        session: &Session,
        all: &[&Self],
    ) -> impl Future<Output = Result<Vec<Self::Reply>, Error>> + Send;
}

#[derive(Default)]
pub(crate) struct Gathers {
    pub(crate) read_size: crate::reads::ReadSize,
    pub(crate) reads: Gather<[Key]>,
    pub(crate) replica_reads: Gather<crate::replicas::ReplicaRead>,
    pub(crate) stamps: Gather<Stamping>,
    pub(crate) claims: Gather<Claim>,
    pub(crate) renewals: Gather<Holder>,
    pub(crate) commits: Gather<Commit>,
    pub(crate) releases: Gather<Releasing>,
}

type Waiter<O> = (<O as ToOwned>::Owned, oneshot::Sender<Result<<O as Operation>::Reply, Error>>);

struct State<O: Operation + ?Sized> {
    queue: VecDeque<Waiter<O>>,
    running: usize,
}

pub(crate) struct Gather<O: Operation + ?Sized>(Mutex<State<O>>);

impl<O: Operation + ?Sized> Default for Gather<O> {
    fn default() -> Self {
        Self(Mutex::new(State { queue: VecDeque::new(), running: 0 }))
    }
}

struct Running<'a, O: Operation + ?Sized>(&'a Gather<O>);

impl<O: Operation + ?Sized> Drop for Running<'_, O> {
    fn drop(&mut self) {
        self.0.0.lock().running -= 1;
    }
}

fn lost() -> Error {
    Error::new(ErrorKind::Unavailable, "the Redis connection's runtime has ended")
}

impl Session {
    pub(crate) async fn run<O: Operation + ?Sized>(
        &self,
        operation: &O,
    ) -> Result<O::Reply, Error> {
        let gather = O::gather(&self.lane.gathers);
        let mut _alone = None;
        let mut queued = None;
        // A cluster's keys lie on many nodes, so there the commands are just pipelined.
        if !self.client.is_cluster() {
            let mut state = gather.0.lock();
            let running = state.running;
            state.running = (running + 1).min(MAX_RUNNING);
            if running == 0 {
                _alone = Some(Running(gather));
            } else {
                let (send, receive) = oneshot::channel();
                state.queue.push_back((operation.to_owned(), send));
                queued = Some((receive, running < MAX_RUNNING));
            }
        }
        let Some((reply, start_runner)) = queued else {
            return Box::pin(O::run(self, &[operation])).await?.pop().ok_or_else(lost);
        };
        if start_runner {
            tokio::spawn(drain::<O>(self.clone()));
        }
        reply.await.unwrap_or_else(|_| Err(lost()))
    }
}

async fn drain<O: Operation + ?Sized>(session: Session) {
    let gather = O::gather(&session.lane.gathers);
    loop {
        // Lets the callers who are ready to run join this command.
        tokio::task::yield_now().await;
        let (mut batch, mut weight) = (Vec::<Waiter<O>>::new(), 0);
        {
            let mut state = gather.0.lock();
            while weight < MAX_WEIGHT
                && let Some(waiter) = state.queue.pop_front()
            {
                if !waiter.1.is_closed() {
                    weight += waiter.0.borrow().weight(&session.lane.gathers);
                    batch.push(waiter);
                }
            }
            if batch.is_empty() {
                state.running -= 1;
                state.queue.shrink_to(MAX_WEIGHT);
                return;
            }
        }
        let operations: Vec<&O> = batch.iter().map(|(operation, _)| operation.borrow()).collect();
        match O::run(&session, &operations).await {
            Ok(replies) => batch
                .into_iter()
                .zip(replies)
                .for_each(|((_, caller), reply)| drop(caller.send(Ok(reply)))),
            Err(error) => {
                if error.kind() == ErrorKind::Timeout {
                    // Or the last in a long queue would wait out one timeout after another.
                    batch.extend(gather.0.lock().queue.drain(..));
                }
                batch.into_iter().for_each(|(_, caller)| drop(caller.send(Err(error.clone()))));
            }
        }
    }
}
