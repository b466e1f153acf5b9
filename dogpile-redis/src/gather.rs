//! Gathers concurrent operations of one kind into one command. A lone caller is not delayed.
//!
//! An operation only joins a command that has not been sent, so no caller gets an answer from
//! before it asked.

use std::collections::VecDeque;

use dogpile_core::backend::{Claim, Commit, Holder};
use dogpile_core::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::client::Session;
use crate::reads::{Read, ReadSize};
use crate::replicas::ReplicaRead;
use crate::scripts::{Releasing, Stamping};

/// Two, so that one reply is handed out while Redis works on the next.
const MAX_RUNNING: usize = 2;
/// Bounds how long one command keeps Redis busy. A small read weighs 1.
const MAX_WEIGHT: usize = 2048;
pub(crate) const BYTES_PER_WEIGHT: usize = 2048;

pub(crate) trait Operation: Sized + Send + Sync + 'static {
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
    pub(crate) read_size: ReadSize,
    pub(crate) reads: Gather<Read>,
    pub(crate) replica_reads: Gather<ReplicaRead>,
    pub(crate) stamps: Gather<Stamping>,
    pub(crate) claims: Gather<Claim>,
    pub(crate) renewals: Gather<Holder>,
    pub(crate) commits: Gather<Commit>,
    pub(crate) releases: Gather<Releasing>,
}

type Waiter<O> = (O, oneshot::Sender<Result<<O as Operation>::Reply, Error>>);

struct State<O: Operation> {
    queue: VecDeque<Waiter<O>>,
    running: usize,
}

pub(crate) struct Gather<O: Operation>(Mutex<State<O>>);

impl<O: Operation> Default for Gather<O> {
    fn default() -> Self {
        Self(Mutex::new(State { queue: VecDeque::new(), running: 0 }))
    }
}

struct Running<'a, O: Operation>(&'a Gather<O>);

impl<O: Operation> Drop for Running<'_, O> {
    fn drop(&mut self) {
        self.0.0.lock().running -= 1;
    }
}

fn lost() -> Error {
    Error::new(ErrorKind::Unavailable, "the Redis connection's runtime has ended")
}

enum Turn<'a, O: Operation> {
    Alone(O, Option<Running<'a, O>>),
    Queued(oneshot::Receiver<Result<O::Reply, Error>>),
}

impl Session {
    pub(crate) async fn run<O: Operation>(&self, operation: O) -> Result<O::Reply, Error> {
        match self.take_turn(operation) {
            Turn::Alone(operation, _running) => {
                Box::pin(O::run(self, &[&operation])).await?.pop().ok_or_else(lost)
            }
            Turn::Queued(reply) => reply.await.unwrap_or_else(|_| Err(lost())),
        }
    }

    fn take_turn<O: Operation>(&self, operation: O) -> Turn<'_, O> {
        // A cluster's keys lie on many nodes, so there the commands are just pipelined.
        if self.client.is_cluster() {
            return Turn::Alone(operation, None);
        }
        let gather = O::gather(&self.lane.gathers);
        let mut state = gather.0.lock();
        let running = state.running;
        state.running = (running + 1).min(MAX_RUNNING);
        if running == 0 {
            return Turn::Alone(operation, Some(Running(gather)));
        }
        let (send, receive) = oneshot::channel();
        state.queue.push_back((operation, send));
        drop(state);
        if running < MAX_RUNNING {
            tokio::spawn(drain::<O>(self.clone()));
        }
        Turn::Queued(receive)
    }
}

async fn drain<O: Operation>(session: Session) {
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
                    weight += waiter.0.weight(&session.lane.gathers);
                    batch.push(waiter);
                }
            }
            if batch.is_empty() {
                state.running -= 1;
                state.queue.shrink_to(MAX_WEIGHT);
                return;
            }
        }
        let operations: Vec<&O> = batch.iter().map(|(operation, _)| operation).collect();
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
