//! One change to one cell: a get, a transition and a swap, until that succeeds.

use std::sync::Arc;
use std::time::Duration;

use super::cell::Cell;
use super::turns::{Lines, Turn};
use super::{MAX_TRIES, Store, contended};
use crate::backend::{Bytes, Key, Listeners, Record};
use crate::clock::Tick;
use crate::error::{Error, ErrorKind};
use crate::runtime::{self, PerProcess};

/// After so many tries, an operation pauses for a random time before each of the rest.
const QUICK_TRIES: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_millis(8);

/// Each has room of its own, so that no burst of claims lets a lease run out.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum WorkKind {
    /// Claims and writes.
    NewWork,
    /// What a lease that has been won needs.
    Leases,
}

pub(super) struct Updater<S> {
    pub(super) store: S,
    local: PerProcess<ProcessState>,
}

#[derive(Default)]
pub(super) struct ProcessState {
    keys: Lines<Key>,
    /// By shard.
    limits: Lines<(Option<u64>, WorkKind)>,
    pub(super) listeners: Listeners,
}

impl<S: Store> Updater<S> {
    pub(super) fn new(store: S) -> Arc<Self> {
        Arc::new(Self { store, local: PerProcess::new(Arc::default()) })
    }

    pub(super) fn local(&self) -> &ProcessState {
        self.local.get(|_| Arc::default())
    }

    pub(super) fn now(&self) -> Tick {
        Tick::PAST + self.store.now()
    }

    async fn with_limit<R>(
        &self,
        (key, turn): (&Key, &Turn<'_, Key>),
        work_kind: WorkKind,
        work: impl Future<Output = Result<R, Error>>,
    ) -> Result<R, Error> {
        let place = self
            .local()
            .limits
            .wait((self.store.shard(key), work_kind), self.store.concurrency())
            .await?;
        work.await.inspect_err(|error| {
            place.fail(error);
            turn.fail(error);
        })
    }

    pub(super) async fn remove(&self, key: &Key) -> Result<(), Error> {
        let turn = self.local().keys.wait(key.clone(), 1).await?;
        turn.take_cell();
        self.with_limit((key, &turn), WorkKind::NewWork, self.store.remove(key)).await
    }

    /// A swap that fails with an error is never repeated, since it may have happened.
    pub(super) async fn update<R>(
        &self,
        key: &Key,
        work_kind: WorkKind,
        transition: impl Fn(&mut Cell, Tick) -> R,
    ) -> Result<R, Error> {
        let turn = self.local().keys.wait(key.clone(), 1).await?;
        // So a crowd that needs one stamp asks for it once.
        if let Some((bytes, joined)) = turn.take_cell()
            && let (result, None) = self.try_on(bytes.clone(), &transition)
        {
            turn.leave(bytes, joined);
            return Ok(result);
        }
        let tries = async {
            for tries in 1..=MAX_TRIES {
                let joined = turn.joined();
                if let Some((result, bytes)) = self.try_update(key, &transition).await? {
                    turn.leave(bytes, joined);
                    return Ok(result);
                }
                if tries >= QUICK_TRIES {
                    runtime::sleep(LONGEST_PAUSE.mul_f64(runtime::random())).await;
                }
            }
            Err(contended())
        };
        self.with_limit((key, &turn), work_kind, tries).await
    }

    /// The result, and the new cell with its time if that must be written.
    fn try_on<R>(
        &self,
        bytes: Option<Bytes>,
        transition: impl Fn(&mut Cell, Tick) -> R,
    ) -> (R, Option<(Cell, Tick)>) {
        let now = self.now();
        let before = Cell::read(bytes, now);
        let mut cell = before.clone();
        (transition(&mut cell, now), (cell != before).then_some((cell, now)))
    }

    /// The result and what the key then holds, or `None` to try again.
    async fn try_update<R>(
        &self,
        key: &Key,
        transition: impl Fn(&mut Cell, Tick) -> R,
    ) -> Result<Option<(R, Option<Bytes>)>, Error> {
        let (bytes, version) = self.store.get(key).await?.unzip();
        let (result, changed) = self.try_on(bytes.clone(), transition);
        let Some((cell, now)) = changed else { return Ok(Some((result, bytes))) };
        let new = cell.record(now);
        self.check_fits(key, new.as_ref())?;
        let done = Some((result, new.as_ref().map(|it| it.bytes.clone())));
        match (&version, &new) {
            (None, None) => Ok(done),
            // A swap that only needs the key to be absent could arrive after a later removal.
            (None, Some(_)) if cell.was_replaced => {
                self.store.swap(key, None, Some(Cell::empty_record())).await.map(|_| None)
            }
            _ => self
                .store
                .swap(key, version.as_ref(), new)
                .await
                .map(|is_done| done.filter(|_| is_done)),
        }
    }

    fn check_fits(&self, key: &Key, record: Option<&Record>) -> Result<(), Error> {
        match (record, self.store.largest_record(key)) {
            (Some(record), largest_record) if record.bytes.len() > largest_record => {
                Err(Error::new(
                    ErrorKind::Rejected,
                    format_args!("the entry is over the backend's limit of {largest_record} bytes"),
                ))
            }
            _ => Ok(()),
        }
    }
}
