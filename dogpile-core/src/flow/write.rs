//! Explicit writes and invalidations.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::address::Address;
use super::call::Call;
use super::entryless;
use super::read::read_back;
use super::value::{self, Payload};
use crate::backend::{Change, Key, Token};
use crate::changes::Validity;
use crate::codec::Encoded;
use crate::engine::{Engine, Name};
use crate::entry::Draft;
use crate::erased::AnyValue;
use crate::error::Error;
use crate::failover::{Breaker, unavailable};
use crate::key::is_stamp;
use crate::lease::STAMP_MARGIN;
use crate::options::Spans;
use crate::runtime;
use crate::telemetry::{Event, Meter};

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

    /// What it does to the value that was there.
    fn effect(&self) -> Change {
        match self {
            Self::Expire(key) => Change::Expire(key.clone()),
            Self::Store(..) | Self::Remove(_) => Change::Remove(self.key().clone()),
        }
    }
}

pub(crate) async fn invalidate(call: &Call) -> Result<(), Error> {
    if !call.cache.has_entries {
        return call.engine.is_caching().map(|_| entryless::invalidate(call));
    }
    let result = write(&call.engine, call.meter(), &[Write::Remove(call.key().clone())]).await;
    if call.cache.is_local {
        // It would go on taking a live value's room.
        call.remove_copy_if(|copy| copy.validity(call.engine.changes()) == Validity::Changed);
    }
    result
}

/// Removes or expires a function's stamp.
pub(crate) async fn change_function(
    engine: &Engine,
    function: &Name,
    stamp: Write,
) -> Result<(), Error> {
    let meter = &engine.telemetry.meter(&function.function);
    if engine.has_entries_for(function.storage) {
        return write(engine, meter, &[stamp]).await;
    }
    if engine.is_caching()? {
        count(meter, &stamp);
        entryless::change_function(engine, &stamp.effect());
    }
    Ok(())
}

fn count(meter: &Meter, write: &Write) {
    match write {
        Write::Remove(_) => meter.count(Event::Invalidation),
        Write::Expire(key) if is_stamp(key.as_str()) => meter.count(Event::GroupExpiry),
        Write::Expire(_) | Write::Store(..) => {}
    }
}

pub(crate) async fn expire(call: &Call) -> Result<(), Error> {
    if call.cache.has_entries {
        return write(&call.engine, call.meter(), &[Write::Expire(call.key().clone())]).await;
    }
    call.engine.is_caching().map(|_| entryless::expire(call))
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
            let Payload { id, encoded, offer, .. } = value::pack(call, &mut value)?;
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

/// Records the changes even if the write is cancelled, since it may arrive all the same.
pub(super) struct RecordOnDrop<'a>(pub(super) &'a Engine, pub(super) &'a [Change]);

impl Drop for RecordOnDrop<'_> {
    fn drop(&mut self) {
        self.1.iter().for_each(|change| self.0.host.record(change));
    }
}

pub(crate) async fn write(engine: &Engine, meter: &Meter, writes: &[Write]) -> Result<(), Error> {
    if !engine.is_caching()? || writes.is_empty() {
        return Ok(());
    }
    writes.iter().for_each(|write| count(meter, write));
    let effects = Vec::from_iter(writes.iter().map(Write::effect));
    let dependents = effects.iter().filter_map(|it| engine.host.change_to_dependents(it));
    let effects = Vec::from_iter(effects.iter().cloned().chain(dependents));
    let (failover, host) = (&engine.failover, &engine.host);
    if engine.default_backend.is_some() {
        // On the default backend only the record of changes ends a function's value. It comes first, or
        // a load could pair the old value with a new stamp.
        effects.iter().for_each(|change| host.record(change));
    }
    // Dropped after the backends are brought up to date: a read that begins later must not find
    // the old value in either.
    let record = RecordOnDrop(engine, &effects);
    let mut by_shard = BTreeMap::<_, Vec<_>>::new();
    writes
        .iter()
        .for_each(|it| by_shard.entry(failover.primary.shard(it.key())).or_default().push(it));
    let parts = by_shard.values().map(|writes| send_or_replay(engine, meter, writes));
    let result = join_all(parts).await.into_iter().collect::<Result<(), _>>();
    let mut reaches_fallback = result.is_err();
    if result.is_err() {
        meter.count(Event::Fallback);
    }
    // Twice, because no check stops a load from putting an old copy into the fallback. It can take
    // one until the first round is recorded, and the second round removes what it made of that.
    for _record in [RecordOnDrop(engine, &effects), record] {
        reaches_fallback = reaches_fallback
            && failover.prepare_fallback().await
            && send(engine, &failover.fallback, meter, &Vec::from_iter(writes)).await.is_ok();
        if !reaches_fallback {
            host.outdate_fallback();
        }
    }
    result
}

/// For the writes to one shard of the primary.
async fn send_or_replay(engine: &Engine, meter: &Meter, writes: &[&Write]) -> Result<(), Error> {
    let (primary, key) = (&engine.failover.primary, writes[0].key());
    // Not held up by a pending replay, which a steady stream of writes would keep pending.
    let result = if primary.is_closed(key) {
        send(engine, primary, meter, writes).await
    } else {
        Err(unavailable())
    };
    if result.is_err() {
        primary.remove_or_replay(meter, writes.iter().map(|write| write.effect()).collect()).await;
    }
    result
}

async fn send(
    engine: &Engine,
    to: &Arc<Breaker>,
    meter: &Meter,
    writes: &[&Write],
) -> Result<(), Error> {
    let (stamps, now) = (stamps_for(to, meter, writes).await?, to.backend.now());
    let change = |write: &Write| match write {
        Write::Remove(key) => Change::Remove(key.clone()),
        Write::Expire(key) => Change::Expire(key.clone()),
        Write::Store(address, spans, value, id) => {
            let groups = address.groups.keys.iter();
            let stamps = &Vec::from_iter(groups.filter_map(|key| stamps.get(key).copied()));
            let (key, load, tags) = (address.key(), Duration::ZERO, address.groups.tags());
            let entry =
                Draft { key, id: *id, now, spans: *spans, load, tags, stamps, value }.seal();
            Change::Store(key.clone(), entry.record(spans.total()))
        }
    };
    let changes = writes.iter().copied().map(change).collect();
    to.run(meter, writes[0].key(), to.apply(changes, engine.host.origin)).await
}

async fn stamps_for(
    to: &Breaker,
    meter: &Meter,
    writes: &[&Write],
) -> Result<BTreeMap<Key, Token>, Error> {
    let (mut groups, mut keep) = (BTreeSet::new(), Duration::ZERO);
    for write in writes {
        if let Write::Store(address, spans, ..) = write {
            groups.extend(address.groups.keys.iter().cloned());
            keep = keep.max(spans.total());
        }
    }

    let keys = Vec::from_iter(groups);
    let stamps = to.stamps(meter, &keys, keep + STAMP_MARGIN).await?;
    Ok(keys.into_iter().zip(stamps).collect())
}
