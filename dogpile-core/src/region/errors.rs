//! Direct calls and batches that share their errors.
//!
//! This cannot be one of the `Options`, since a region's own methods take errors that borrow.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Region;
use super::direct::{direct_call, direct_hit};
use crate::erased::{AnyValue, Cacheable};
use crate::error::Error;
use crate::flow::{Call, CloneError, Fallible, Form, Place, Run, resolve_many};
use crate::options::Options;

/// A region's calls that can fail, with a way to clone their error. See [`Region::clone_error`].
pub struct SharingErrors<E> {
    region: Region,
    clone: CloneError<E>,
}

impl Region {
    /// For calls whose error goes to all who waited for the load, and with
    /// [`error_ttl`](Options::error_ttl) to later callers too. `clone(&error)` makes another.
    ///
    /// ```
    /// # use dogpile_core::{Options, Region};
    /// # use std::{io, time::Duration};
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let files = Region::new("files").clone_error(|error: &io::Error| error.kind().into());
    /// let options = Options::new().error_ttl(Duration::from_secs(60));
    /// let failed = files.try_get_or_create("motd", &options, || async {
    ///     Err::<String, _>(io::ErrorKind::NotFound.into())
    /// });
    /// assert!(failed.await.is_err());
    /// let again = files.try_get_or_create("motd", &options, || async { Ok(String::new()) });
    /// assert_eq!(again.await.unwrap_err().kind(), io::ErrorKind::NotFound);
    /// # }
    /// ```
    pub fn clone_error<E: Send + Sync + 'static>(
        &self,
        clone: impl Fn(&E) -> E + Send + Sync + 'static,
    ) -> SharingErrors<E> {
        SharingErrors { region: self.clone(), clone: Arc::new(clone) }
    }
}

impl<E: Send + Sync + 'static> SharingErrors<E> {
    fn form<T: Cacheable>() -> Form<Result<T, E>> {
        Form::of::<T, Fallible>().cloning_errors()
    }

    fn call<T>(
        &self,
        place: Place<'_>,
        key: &str,
        options: &Options,
    ) -> Result<Option<Box<Call>>, Error>
    where
        T: Cacheable + Serialize + DeserializeOwned,
    {
        let mut call = direct_call::<T>(place, key, options)?;
        call.iter_mut().for_each(|call| call.clone_error = Some(AnyValue::new(self.clone.clone())));
        Ok(call)
    }

    /// As [`Region::try_get_or_create`].
    ///
    /// # Errors
    /// That of `load`, or a clone of another caller's.
    pub async fn try_get_or_create<T, F>(
        &self,
        key: impl AsRef<str>,
        options: &Options,
        load: impl FnOnce() -> F,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = Result<T, E>>,
    {
        if let Some(value) = self.region.at(|place| direct_hit(place, key.as_ref())) {
            return Ok(value);
        }
        let call = self.region.at(|place| self.call::<T>(place, key.as_ref(), options));
        Run::new(call.ok().flatten(), Self::form(), async { load().await }).await
    }

    /// As [`Region::try_get_or_create_many`].
    ///
    /// # Errors
    /// That of `load`, or a clone of another caller's for any of the keys that has no stale value.
    pub async fn try_get_or_create_many<K, T, F, Found>(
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
        let call = |place: Place<'_>, key: &K| self.call::<T>(place, key.as_ref(), options);
        resolve_many(self.region.calls_for(keys, call), Self::form(), load).await
    }

    /// As [`Region::try_get_or_create_many_by`].
    ///
    /// # Errors
    /// As [`try_get_or_create_many`](Self::try_get_or_create_many).
    pub async fn try_get_or_create_many_by<K, S, T, F, Found>(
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
        let call = move |place: Place<'_>, id: &K| self.call::<T>(place, key(id).as_ref(), options);
        resolve_many(self.region.calls_for(ids, call), Self::form(), load).await
    }
}

impl<E> Clone for SharingErrors<E> {
    fn clone(&self) -> Self {
        Self { region: self.region.clone(), clone: self.clone.clone() }
    }
}

impl<E> fmt::Debug for SharingErrors<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SharingErrors").field(&self.region).finish()
    }
}
