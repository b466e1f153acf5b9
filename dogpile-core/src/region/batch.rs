//! Calls on many keys. The backend gathers their operations into a few round trips.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::hash::Hash;

use futures_util::FutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Region;
use super::direct::{direct_call, direct_key, direct_read};
use crate::erased::AnyValue;
use crate::error::Error;
use crate::flow::{self, Call, Fallible, Form, Place, Write, resolve_many};
use crate::options::Options;

impl Region {
    /// [`get`](Self::get) for each key, in order.
    ///
    /// # Errors
    /// If the region is closed.
    pub async fn get_many<T>(
        &self,
        keys: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Vec<Option<T>>, Error>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        let mut reads = Vec::new();
        for key in keys {
            let call = self.at(|place| direct_read::<T>(place, key.as_ref()))?;
            reads.push(async move { flow::peek(call?).await.map(AnyValue::take) });
        }
        Ok(flow::all(reads).await)
    }

    /// [`set`](Self::set) for each pair, in one atomic write. With shards each key is written apart.
    ///
    /// # Errors
    /// As `set`. If any value cannot be stored, none is.
    pub async fn set_many<T>(
        &self,
        pairs: impl IntoIterator<Item = (impl AsRef<str>, T)>,
        options: &Options,
    ) -> Result<(), Error>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        let mut writes = Vec::new();
        for (key, value) in pairs {
            if let Some(call) = self.at(|place| direct_call::<T>(place, key.as_ref(), options))? {
                writes.push(Write::storing(&call, &AnyValue::new(value))?);
            }
        }
        self.write(|_| writes).await
    }

    /// [`invalidate`](Self::invalidate) for each key, in one write.
    ///
    /// # Errors
    /// As `invalidate`.
    pub async fn invalidate_many(
        &self,
        keys: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<(), Error> {
        self.write(|place| {
            keys.into_iter().map(|key| Write::Remove(direct_key(place, key.as_ref()))).collect()
        })
        .await
    }

    /// The values under `keys`, each loaded once however many batches overlap.
    ///
    /// `load` gets just the keys that this caller has won; for the rest it waits, or takes stale
    /// values. `load` is called again only if another loader gives up one of those. A key that
    /// `load` leaves out is not cached, and is left out of the result.
    ///
    /// ```
    /// # use dogpile_core::{Options, Region};
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let lengths = Region::new("lengths")
    ///     .get_or_create_many(["one", "three"], &Options::new(), |keys| async move {
    ///         keys.into_iter().map(|key| (key, key.len()))
    ///     })
    ///     .await;
    /// assert_eq!(lengths["three"], 5);
    /// # }
    /// ```
    pub async fn get_or_create_many<K, T, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        options: &Options,
        mut load: impl FnMut(Vec<K>) -> F,
    ) -> HashMap<K, T>
    where
        K: AsRef<str> + Clone + Eq + Hash,
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output: IntoIterator<Item = (K, T)>>,
    {
        let Ok(values) = self
            .try_get_or_create_many(keys, options, |keys| load(keys).map(Ok::<_, Infallible>))
            .await;
        values
    }

    /// As [`get_or_create_many`](Self::get_or_create_many), for a load that can fail.
    ///
    /// # Errors
    /// That of `load`, unless `stale_on_error` has a stale value for every key it was given.
    pub async fn try_get_or_create_many<K, T, E, F, Found>(
        &self,
        keys: impl IntoIterator<Item = K>,
        options: &Options,
        load: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, T>, E>
    where
        K: AsRef<str> + Clone + Eq + Hash,
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = Result<Found, E>>,
        Found: IntoIterator<Item = (K, T)>,
    {
        let call = |place: Place<'_>, key: &K| direct_call::<T>(place, key.as_ref(), options);
        resolve_many(self.calls_for(keys, call), Form::of::<(), Fallible>(), load).await
    }

    /// As [`get_or_create_many`](Self::get_or_create_many), for ids that are not text. `key` gives
    /// the key that each one's value is under.
    ///
    /// ```
    /// # use dogpile_core::{Options, Region};
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let (shop, key) = (Region::new("shop"), |id: &u32| format!("price:{id}"));
    /// let prices = shop
    ///     .get_or_create_many_by([1, 2], key, &Options::new(), |ids| async move {
    ///         ids.into_iter().map(|id| (id, 100 * id))
    ///     })
    ///     .await;
    /// assert_eq!((prices[&2], shop.get("price:2").await.unwrap()), (200, Some(200)));
    /// # }
    /// ```
    pub async fn get_or_create_many_by<K, S, T, F>(
        &self,
        ids: impl IntoIterator<Item = K>,
        key: impl Fn(&K) -> S,
        options: &Options,
        mut load: impl FnMut(Vec<K>) -> F,
    ) -> HashMap<K, T>
    where
        K: Clone + Eq + Hash,
        S: AsRef<str>,
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output: IntoIterator<Item = (K, T)>>,
    {
        let load = |ids| load(ids).map(Ok::<_, Infallible>);
        let Ok(values) = self.try_get_or_create_many_by(ids, key, options, load).await;
        values
    }

    /// As [`get_or_create_many_by`](Self::get_or_create_many_by), for a load that can fail.
    ///
    /// # Errors
    /// As [`try_get_or_create_many`](Self::try_get_or_create_many).
    pub async fn try_get_or_create_many_by<K, S, T, E, F, Found>(
        &self,
        ids: impl IntoIterator<Item = K>,
        key: impl Fn(&K) -> S,
        options: &Options,
        load: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, T>, E>
    where
        K: Clone + Eq + Hash,
        S: AsRef<str>,
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = Result<Found, E>>,
        Found: IntoIterator<Item = (K, T)>,
    {
        let call =
            move |place: Place<'_>, id: &K| direct_call::<T>(place, key(id).as_ref(), options);
        resolve_many(self.calls_for(ids, call), Form::of::<(), Fallible>(), load).await
    }

    /// Each distinct id, with its call unless it is not to be cached.
    pub(super) fn calls_for<K: Clone + Eq + Hash>(
        &self,
        ids: impl IntoIterator<Item = K>,
        call: impl Fn(Place<'_>, &K) -> Result<Option<Box<Call>>, Error>,
    ) -> Vec<(K, Option<Box<Call>>)> {
        let mut seen = HashSet::new();
        let distinct = ids.into_iter().filter(|id| seen.insert(id.clone()));
        let with_call = |id| {
            let call = self.at(|place| call(place, &id)).ok().flatten();
            (id, call)
        };
        distinct.map(with_call).collect()
    }
}
