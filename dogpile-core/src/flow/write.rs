//! Explicit writes and invalidations.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::address::Address;
use super::call::Call;
use super::entryless;
use super::read::read_back;
use super::value::{self, Contents};
use crate::backend::{Change, Key, Token};
use crate::codec::Encoded;
use crate::engine::Engine;
use crate::entry::Draft;
use crate::erased::AnyValue;
use crate::error::Error;
use crate::failover::{Breaker, unavailable};
use crate::lease::STAMP_MARGIN;
use crate::options::Spans;
use crate::runtime;
use crate::telemetry::{BreakerState, Event, Meter};

pub(crate) enum Write {
    /// With the entry's id, which is the same in every backend.
    Store(Address, Spans, Encoded, Token),
    Remove(Key),
    Expire(Key),
}

impl Write {
    /// Puts `value` under the call's key. With a zero TTL, that is a removal.
    pub(crate) fn storing(call: &Call, value: &AnyValue) -> Result<Self, Error> {
        Ok(match call.policy.spans(None, runtime::random()) {
            Some(spans) => Self::Store(
                call.address.clone(),
                spans,
                value::encode(call, value)?,
                Token::random(),
            ),
            None => Self::Remove(call.key().clone()),
        })
    }

    fn key(&self) -> &Key {
        match self {
            Self::Store(address, ..) => address.key(),
            Self::Remove(key) | Self::Expire(key) => key,
        }
    }
}

pub(crate) async fn invalidate(call: &Call) -> Result<(), Error> {
    let result =
        remove(&call.engine, call.meter(), call.key().clone(), call.cache.has_entries).await;
    call.free_own_value();
    result
}

/// Removes a function's key or stamp.
pub(crate) async fn remove(
    engine: &Engine,
    meter: &Meter,
    key: Key,
    has_entries: bool,
) -> Result<(), Error> {
    if has_entries {
        return write(engine, meter, &[Write::Remove(key)]).await;
    }
    engine.is_caching().map(|_| entryless::remove(engine, &key))
}

pub(crate) async fn expire(call: &Call) -> Result<(), Error> {
    if call.cache.has_entries {
        return write(&call.engine, call.meter(), &[Write::Expire(call.key().clone())]).await;
    }
    call.engine.is_caching().map(|_| _ = entryless::fence(call, true))
}

/// As [`Write::storing`], for any value that a load could have cached.
pub(crate) async fn save(
    call: &mut Call,
    mut value: AnyValue,
    ttl: Option<Duration>,
) -> Result<(), Error> {
    let spans = call.policy.spans(ttl, runtime::random());
    if !call.cache.has_entries {
        return if call.engine.is_caching()? {
            entryless::save(call, value, spans)
        } else {
            Ok(())
        };
    }
    let (change, offer) = match spans {
        Some(spans) => {
            let Contents { id, encoded, offer, .. } = value::pack(call, &mut value)?;
            (Write::Store(call.address.clone(), spans, encoded, id), offer)
        }
        None => (Write::Remove(call.key().clone()), None),
    };
    let result = write(&call.engine, call.meter(), &[change]).await;
    if offer.is_some() && matches!(call.engine.is_caching(), Ok(true)) {
        read_back(call).await;
    }
    result
}

/// Records the change even if the write is cancelled, since it may arrive all the same.
pub(super) struct RecordOnDrop<'a>(pub(super) &'a Engine, pub(super) &'a [&'a Key]);

impl Drop for RecordOnDrop<'_> {
    fn drop(&mut self) {
        self.1.iter().for_each(|key| self.0.changes().record(key.as_str()));
    }
}

pub(crate) async fn write(engine: &Engine, meter: &Meter, writes: &[Write]) -> Result<(), Error> {
    if !engine.is_caching()? || writes.is_empty() {
        return Ok(());
    }
    let (failover, keys) = (&engine.failover, Vec::from_iter(writes.iter().map(Write::key)));
    // Dropped after the backends are brought up to date: a read that begins later must not find
    // the old value in either.
    let record = RecordOnDrop(engine, &keys);
    // Not held up by a pending replay, which a steady stream of writes would keep pending.
    let result = match failover.primary.state() {
        BreakerState::Closed => send(engine, &failover.primary, meter, writes).await,
        _ => Err(unavailable()),
    };
    let mut reaches_fallback = result.is_err();
    if result.is_err() {
        meter.count(Event::Fallback);
        failover.primary.replay_later(keys.iter().copied());
    }
    // Twice, because no check stops a load from putting an old copy into the fallback. It can take
    // one until the first round is recorded, and the second round removes what it made of that.
    for _record in [RecordOnDrop(engine, &keys), record] {
        reaches_fallback = reaches_fallback
            && failover.prepare_fallback().await
            && send(engine, &failover.fallback, meter, writes).await.is_ok();
        if !reaches_fallback {
            engine.host.outdate_fallback();
        }
    }
    result
}

async fn send(engine: &Engine, to: &Breaker, meter: &Meter, writes: &[Write]) -> Result<(), Error> {
    let operation = async {
        let (stamps, now) = (stamps_for(to, writes).await?, to.backend.now());
        let change = |write: &Write| match write {
            Write::Remove(key) => Change::Remove(key.clone()),
            Write::Expire(key) => Change::Expire(key.clone()),
            Write::Store(address, spans, value, id) => {
                let groups = address.groups.keys.iter();
                let stamps = &Vec::from_iter(groups.filter_map(|key| stamps.get(key).copied()));
                let (key, load, tags) = (address.key(), Duration::ZERO, &address.groups.tags);
                let entry =
                    Draft { key, id: *id, now, spans: *spans, load, tags, stamps, value }.seal();
                Change::Store(key.clone(), entry.record(spans.total()))
            }
        };
        let changes = Vec::from_iter(writes.iter().map(change));
        to.backend.apply(&changes, engine.host.origin).await
    };
    to.run(meter, operation).await
}

async fn stamps_for(to: &Breaker, writes: &[Write]) -> Result<BTreeMap<Key, Token>, Error> {
    let (mut groups, mut keep) = (BTreeSet::new(), Duration::ZERO);
    for write in writes {
        if let Write::Store(address, spans, ..) = write {
            groups.extend(address.groups.keys.iter().cloned());
            keep = keep.max(spans.total());
        }
    }
    if groups.is_empty() {
        return Ok(BTreeMap::new());
    }
    let keys = Vec::from_iter(groups);
    let stamps = to.backend.stamps(&keys, keep + STAMP_MARGIN).await?;
    Ok(keys.into_iter().zip(stamps).collect())
}
