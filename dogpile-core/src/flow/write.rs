//! Explicit writes and invalidations.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::address::Address;
use super::call::Call;
use super::lease::STAMP_MARGIN;
use crate::backend::{Change, Key, Token};
use crate::breaker::{BreakerState, Guarded, Tier, unavailable};
use crate::codec::Encoded;
use crate::engine::Engine;
use crate::entry::Draft;
use crate::error::Error;
use crate::function::Cacheable;
use crate::options::Spans;
use crate::telemetry::{Event, Meter};

pub(crate) enum Write {
    Store(Box<Address>, Spans, Encoded),
    Remove(Key),
    Expire(Key),
}

impl Write {
    fn key(&self) -> &Key {
        match self {
            Self::Store(address, ..) => address.key(),
            Self::Remove(key) | Self::Expire(key) => key,
        }
    }
}

impl<T: Cacheable> Call<T> {
    /// The write that puts `value` under this call's key. With a zero TTL, that is a removal.
    pub(crate) fn storing(&self, value: &T, ttl: Option<Duration>) -> Result<Write, Error> {
        Ok(match self.policy.spans(ttl, crate::runtime::random()) {
            Some(spans) => Write::Store(Box::new(self.address.clone()), spans, self.encode(value)?),
            None => Write::Remove(self.key().clone()),
        })
    }
}

/// Marks the keys even if the write is cancelled, since it may arrive all the same.
pub(super) struct MarkOnDrop<'a, I: Iterator<Item = &'a Key>>(pub(super) &'a Engine, pub(super) I);

impl<'a, I: Iterator<Item = &'a Key>> Drop for MarkOnDrop<'a, I> {
    fn drop(&mut self) {
        self.1.by_ref().for_each(|key| self.0.local.marks.bump(key.as_str()));
    }
}

impl Engine {
    /// Records a write that the fallback did not get, and perhaps not the backend either.
    pub(super) fn wrote(&self, key: &Key, reached_backend: bool) {
        if reached_backend {
            self.router.fallback_missed_a_write();
        } else {
            self.router.primary.owe([key.clone()]);
        }
        self.local.marks.bump(key.as_str());
    }

    pub(crate) async fn write(&self, meter: &Meter, writes: &[Write]) -> Result<(), Error> {
        if !self.is_caching()? || writes.is_empty() {
            return Ok(());
        }
        let keys: Vec<_> = writes.iter().map(Write::key).collect();
        // Dropped last: a reader that sees the new marks must also see the new route.
        let _marks = MarkOnDrop(self, keys.iter().copied());
        let router = &self.router;
        // Not held up by a pending replay, which a steady stream of writes would keep pending.
        let result = match router.primary.breaker() {
            BreakerState::Closed => self.send(&router.primary, meter, writes).await,
            _ => Err(unavailable()),
        };
        let mut in_fallback = false;
        if result.is_err() {
            meter.count(Event::Fallback);
            router.primary.owe(writes.iter().map(|write| write.key().clone()));
            if let Some(fallback) = router.route(&mut Tier::Fallback).await {
                in_fallback = self.send(fallback, meter, writes).await.is_ok();
            }
        }
        if !in_fallback {
            router.fallback_missed_a_write();
        }
        result
    }

    async fn send(
        &self,
        guarded: &Arc<Guarded>,
        meter: &Meter,
        writes: &[Write],
    ) -> Result<(), Error> {
        let operation = async {
            let stamps = stamps_for(guarded, writes).await?;
            let now = guarded.backend.now();
            let change = |write: &Write| match write {
                Write::Remove(key) => Change::Remove(key.clone()),
                Write::Expire(key) => Change::Expire(key.clone()),
                Write::Store(address, spans, value) => {
                    let stamps: Vec<_> = address
                        .groups()
                        .iter()
                        .filter_map(|key| stamps.get(key).copied())
                        .collect();
                    let (id, load, tags) = (Token::random(), Duration::ZERO, &address.tags);
                    let entry =
                        Draft { id, now, spans: *spans, load, tags, stamps: &stamps, value }.seal();
                    Change::Store(address.key().clone(), entry.record(spans.total()))
                }
            };
            let changes: Vec<_> = writes.iter().map(change).collect();
            guarded.backend.apply(&changes, self.router.identity.origin).await
        };
        guarded.run(meter, operation).await
    }
}

async fn stamps_for(guarded: &Guarded, writes: &[Write]) -> Result<HashMap<Key, Token>, Error> {
    let (mut groups, mut keep) = (HashSet::default(), Duration::ZERO);
    for write in writes {
        if let Write::Store(address, spans, _) = write {
            groups.extend(address.groups().iter().cloned());
            keep = keep.max(spans.total());
        }
    }
    if groups.is_empty() {
        return Ok(HashMap::default());
    }
    let groups = Vec::from_iter(groups);
    let stamps = guarded.backend.stamps(&groups, keep + STAMP_MARGIN).await?;
    Ok(groups.into_iter().zip(stamps).collect())
}
