//! Calls on one key.

use std::any::type_name;
use std::convert::Infallible;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Region;
use crate::codec::Coder;
use crate::engine::Instance;
use crate::erased::{AnyValue, Cacheable};
use crate::error::{Error, ErrorKind};
use crate::flow::{self, Cache, Call, Fallible, Form, Place, Run, Write};
use crate::key::{Key, Piece, Sink, Words};
use crate::options::Options;

#[inline]
fn direct<T>() -> Instance {
    Instance { site: 0, types: type_name::<T>() }
}

#[inline]
pub(super) fn direct_hit<T: Cacheable>(place: Place<'_>, key: &str) -> Option<T> {
    let mut words = Words::default();
    words.put(Piece::Str(key));
    Cache::hit(place.engine, direct::<T>(), words.finish_in(place.path))
}

pub(super) fn direct_key(place: Place<'_>, key: &str) -> Key {
    place.engine.host.names.direct_entry(place.path, key)
}

/// `None` if the region is disabled.
pub(super) fn direct_call<T>(
    place: Place<'_>,
    key: &str,
    options: &Options,
) -> Result<Option<Box<Call>>, Error>
where
    T: Cacheable + Serialize + DeserializeOwned,
{
    if !place.engine.is_caching()? {
        return Ok(None);
    }
    let (cache, mut words) =
        (Cache::of::<T>(place.engine, direct::<T>(), &|| None), Words::default());
    words.put(Piece::Str(key));
    let keys = (words.finish_in(place.path).into(), direct_key(place, key));
    Call::new(place, cache, keys, options.clone(), Coder::serde::<T>(None)).map(Some)
}

/// A call for `get`, which takes any entry that decodes.
pub(super) fn direct_read<T>(place: Place<'_>, key: &str) -> Result<Option<Box<Call>>, Error>
where
    T: Cacheable + Serialize + DeserializeOwned,
{
    let mut call = direct_call::<T>(place, key, &Options::new())?;
    call.iter_mut().for_each(|call| call.flags.is_lenient = true);
    Ok(call)
}

impl Region {
    /// The value under `key`, loaded once however many callers and processes ask.
    ///
    /// This never fails: if the cache cannot help, `load` runs.
    pub async fn get_or_create<T, F>(
        &self,
        key: impl AsRef<str>,
        options: &Options,
        load: impl FnOnce() -> F,
    ) -> T
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = T>,
    {
        let Ok(value) = self
            .try_get_or_create(key, options, || async { Ok::<_, Infallible>(load().await) })
            .await;
        value
    }

    /// As [`get_or_create`](Self::get_or_create), for a load that can fail.
    ///
    /// # Errors
    /// Only this caller's own `load`'s: after a failure the waiting callers load 1, 2, 4, … at a
    /// time, at most 16, until one succeeds. [`clone_error`](Self::clone_error) shares it instead.
    pub async fn try_get_or_create<T, E, F>(
        &self,
        key: impl AsRef<str>,
        options: &Options,
        load: impl FnOnce() -> F,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = Result<T, E>>,
    {
        if let Some(value) = self.at(|place| direct_hit(place, key.as_ref())) {
            return Ok(value);
        }
        let call = self.at(|place| direct_call::<T>(place, key.as_ref(), options)).ok().flatten();
        Run::new(call, Form::of::<T, Fallible>(), async { load().await }).await
    }

    /// The value under `key`, fresh or stale. An entry that is not a `T` counts as missing.
    /// In an outage, the local tier and the fallback answer.
    ///
    /// # Errors
    /// If the region is closed.
    pub async fn get<T>(&self, key: impl AsRef<str>) -> Result<Option<T>, Error>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        if let Some(value) = self.at(|place| direct_hit(place, key.as_ref())) {
            return Ok(Some(value));
        }
        match self.at(|place| direct_read::<T>(place, key.as_ref()))? {
            Some(call) => Ok(flow::peek(call).await.map(AnyValue::take)),
            None => Ok(None),
        }
    }

    /// Stores `value`. No load that began earlier can overwrite it.
    ///
    /// # Errors
    /// If the value cannot be stored as it is, in which case nothing changes; or if the backend
    /// fails, in which case this process has the value and the key is invalidated on recovery.
    pub async fn set<T>(
        &self,
        key: impl AsRef<str>,
        value: T,
        options: &Options,
    ) -> Result<(), Error>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        self.set_many([(key, value)], options).await
    }

    /// Stores `value` unless `key` has an entry, fresh or stale. Returns whether it did.
    ///
    /// # Errors
    /// If the value cannot be stored as it is, or the backend fails. The fallback is not used.
    pub async fn add<T>(
        &self,
        key: impl AsRef<str>,
        value: T,
        options: &Options,
    ) -> Result<bool, Error>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        match self.at(|place| direct_call::<T>(place, key.as_ref(), options))? {
            Some(mut call) => flow::add(&mut call, &AnyValue::new(value)).await,
            None => Ok(true),
        }
    }

    /// Removes the entry. It is not served stale, and no load that began earlier can put it back.
    ///
    /// # Errors
    /// If the backend fails. It still holds in this process, and is sent again on recovery.
    pub async fn invalidate(&self, key: impl AsRef<str>) -> Result<(), Error> {
        self.write(|place| vec![Write::Remove(direct_key(place, key.as_ref()))]).await
    }

    /// Makes the entry stale now, so that it is served while one caller refreshes it.
    ///
    /// # Errors
    /// If the backend fails. The entry is then invalidated, as by [`invalidate`](Self::invalidate).
    pub async fn expire(&self, key: impl AsRef<str>) -> Result<(), Error> {
        self.write(|place| vec![Write::Expire(direct_key(place, key.as_ref()))]).await
    }

    /// Adds `by` to the counter under `key`, atomically, and returns its new value.
    ///
    /// A missing counter starts at 0 and lasts for exactly `ttl`, which later calls do not extend.
    /// It is an entry like any other: `get::<i64>` reads it, and invalidations remove it.
    ///
    /// # Errors
    /// If the entry is not an integer, the sum overflows, `ttl` is under 1 ms, or the backend
    /// fails. After a timeout the addition may or may not have been made.
    pub async fn incr(&self, key: impl AsRef<str>, by: i64, ttl: Duration) -> Result<i64, Error> {
        match self.at(|place| direct_call::<i64>(place, key.as_ref(), &Options::new()))? {
            Some(mut call) => flow::increment(&mut call, by, ttl).await,
            None => Ok(by),
        }
    }

    /// Subtracts `by` from the counter under `key`, which may go below zero.
    ///
    /// # Errors
    /// As [`incr`](Self::incr).
    pub async fn decr(&self, key: impl AsRef<str>, by: i64, ttl: Duration) -> Result<i64, Error> {
        let by = by
            .checked_neg()
            .ok_or_else(|| Error::new(ErrorKind::Counter, "`by` cannot be negated"))?;
        self.incr(key, by, ttl).await
    }

    pub(crate) fn write<F>(&self, writes: F) -> impl Future<Output = Result<(), Error>> + use<F>
    where
        F: FnOnce(Place<'_>) -> Vec<Write>,
    {
        let (engine, writes) = self.at(|place| (place.engine.clone(), writes(place)));
        async move { flow::write(&engine, &engine.host.meter, &writes).await }
    }
}
