//! Reads from replicas that cannot undo this process's own writes.
//!
//! Writes are numbered. A heartbeat stores the latest number on the primary, and each replica read
//! fetches it too. Replication keeps order, so a replica that shows a number has every write up
//! to it. One that is behind, for these keys, is passed over.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use dogpile_core::Error;
use dogpile_core::backend::{Key, Stored, Token};
use foldhash::quality::RandomState;
use parking_lot::Mutex;

use crate::batcher::{Operation, ReplySize};
use crate::command::{Command, millis, text};
use crate::config::Role;
use crate::reads::{Distinct, Read, mget, values};
use crate::router::Router;

pub(crate) const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);
/// The heartbeat expires, so a replica that lags by more than this serves nothing.
const MAX_LAG: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);
const BUCKETS: usize = 1 << 14;

pub(crate) struct Replicas {
    id: Token,
    writes: AtomicU64,
    /// The number of the last write to any key with this hash.
    last_write: Box<[AtomicU64]>,
    hasher: RandomState,
    next: AtomicUsize,
    paused: Mutex<Vec<(usize, Instant)>>,
}

impl Replicas {
    pub(crate) fn new() -> Self {
        let last_write = std::iter::repeat_with(AtomicU64::default).take(BUCKETS).collect();
        let (writes, hasher, next, paused) = Default::default();
        Self { id: Token::random(), writes, last_write, hasher, next, paused }
    }

    fn bucket(&self, key: &Key) -> &AtomicU64 {
        &self.last_write[self.hasher.hash_one(key) as usize % BUCKETS]
    }

    fn heartbeat_key(&self, prefix: &str) -> String {
        format!("{prefix}:{{{}}}:heartbeat", self.id)
    }

    /// Call once the write has been answered.
    pub(crate) fn wrote<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) {
        let number = self.writes.fetch_add(1, SeqCst) + 1;
        for key in keys {
            self.bucket(key).fetch_max(number, SeqCst);
        }
    }

    fn pick(&self, count: usize) -> Option<usize> {
        let mut paused = self.paused.lock();
        paused.retain(|(_, until)| Instant::now() < *until);
        let first = self.next.fetch_add(1, SeqCst) % count;
        (first..count).chain(0..first).find(|at| paused.iter().all(|(other, _)| other != at))
    }

    /// If this fails the heartbeat runs out, and reads go to the primary.
    pub(crate) async fn beat(&self, router: &Router, prefix: &str) {
        let (key, writes) = (self.heartbeat_key(prefix), self.writes.load(SeqCst));
        let arguments = vec![text(key), text(writes), text("PX"), millis(MAX_LAG)];
        let _ = router.send(0, &Command::Plain("SET", arguments)).await;
    }
}

pub(crate) struct ReplicaRead(pub(crate) Read, pub(crate) Arc<Replicas>);

impl Operation for ReplicaRead {
    /// `None`: ask the primary.
    type Reply = Option<Stored>;

    const CAN_SPAN_SLOTS: bool = true;
    const FIRST_REPLY_SIZE: usize = Read::FIRST_REPLY_SIZE;

    fn weight(&self) -> usize {
        self.0.weight()
    }

    async fn run(
        router: &Router,
        all: &[&Self],
        size: &ReplySize,
    ) -> Result<Vec<Self::Reply>, Error> {
        let config = &router.deployment().config;
        let requests: Vec<&[Key]> = all.iter().map(|read| &read.0.0[..]).collect();
        let distinct = Distinct::of(&requests);
        let chosen =
            all.first().and_then(|Self(_, it)| Some((it, it.pick(config.replicas.len())?)));
        let (Some((replicas, at)), Some(first)) = (chosen, distinct.keys.first()) else {
            return Ok(vec![None; all.len()]);
        };
        let command = mget(Some(&replicas.heartbeat_key(first.prefix())), &distinct.keys);
        let reply = router
            .pool
            .send(Role::Replica(at), &config.replicas[at], &command, config.timeout)
            .await;
        let found = reply.and_then(|reply| values(reply, 1 + distinct.keys.len())).inspect_err(|error| {
            tracing::debug!(target: "dogpile", %error, "a replica failed: reading from the primary");
            replicas.paused.lock().push((at, Instant::now() + PAUSE_AFTER_FAILURE));
        })?;
        size.saw(all.len(), &found);
        let caught_up_to =
            found[0].as_ref().and_then(|number| str::from_utf8(number).ok()?.parse::<u64>().ok());
        let is_current =
            |key| caught_up_to.is_some_and(|number| number >= replicas.bucket(key).load(SeqCst));
        let replies = distinct.spread(&requests, &found[1..]).into_iter().zip(&requests);
        Ok(replies.map(|(values, keys)| keys.iter().all(is_current).then_some(values)).collect())
    }
}
