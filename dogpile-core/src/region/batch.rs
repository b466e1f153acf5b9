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
use crate::flow::{self, Write, resolve_many};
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

    /// [`set`](Self::set) for each pair, in one atomic write. In Cluster each key is written apart.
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
        let (mut calls, mut seen) = (Vec::new(), HashSet::new());
        for key in keys {
            if seen.insert(key.clone()) {
                let call =
                    self.at(|place| direct_call::<T>(place, key.as_ref(), options)).ok().flatten();
                calls.push((key, call));
            }
        }
        resolve_many(calls, load).await
    }
}
