//! Cached functions of many shapes, under every lint that users are likely to turn on.

#![forbid(unsafe_code)]
#![deny(warnings, missing_docs, missing_debug_implementations, unreachable_pub, unused)]
#![deny(rust_2018_idioms, unused_qualifications, unused_results, clippy::pedantic)]

#[allow(unused_imports, reason = "edition 2024 has it in the prelude")]
use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use dogpile::{cache_on_arguments, Json, Region};

/// A connection.
#[derive(Clone, Debug)]
pub struct Db(pub Region);

/// An extractor.
#[derive(Debug)]
pub struct Path<T>(pub T);

/// No arguments and no value.
#[cache_on_arguments]
pub async fn nothing() {}

/// Nearly every option.
///
/// # Errors
/// If `name` is no number.
#[cache_on_arguments(
    ttl = "5m", lock = 2, wait = Duration::from_secs(id), jitter = 0.5, stale_fn = |fresh| fresh / 2,
    stale_on_error = false, beta = 1, background, skip(db), namespace = "n", version = 2, hash_key,
    should_cache = |value| *value > id, ttl_from = |value| Duration::from_secs(*value),
    tags = [name, id], region = db.0, codec = Json,
    max_loads = 4, error_ttl = 1, clone_error = Clone::clone, track_dependencies,
)]
pub async fn options(
    db: &Db,
    name: &str,
    note: Option<&str>,
    id: u64,
) -> Result<u64, std::num::ParseIntError> {
    Ok(note.unwrap_or(name).parse::<u64>()? + id)
}

/// Patterns and generics.
#[cache_on_arguments(ttl = Duration::from_secs(a), should_cache = |_| b > 0)]
pub async fn patterns<T: Default + Into<u64>>(
    Path((a, mut b)): Path<(u64, u64)>,
    _: u8,
    _ignored: u8,
) -> u64 {
    b += T::default().into();
    a + b
}

#[cache_on_arguments(key = (name, (id, [name.trim()])), tags = [name], jitter_fn = |ttl| ttl / 2)]
async fn private(name: String, id: usize) -> usize {
    name.into_bytes().len() + id
}

/// A plain function.
///
/// # Errors
/// If `text` is no number.
#[cache_on_arguments(local, idle = 5, max_entries = limit)]
pub fn plain(text: &str, limit: usize) -> Result<Arc<u8>, std::num::ParseIntError> {
    text.parse().map(Arc::new)
}

impl Db {
    /// A plain method.
    #[cache_on_arguments(local, skip(self))]
    #[must_use]
    pub fn text(&self) -> String {
        format!("{self:?}")
    }

    /// A method.
    #[cache_on_arguments(skip(self), region = self.0)]
    pub async fn method(&self, id: usize) -> usize {
        private(format!("{self:?}"), id).await
    }

    /// A method on an `Arc`.
    #[cache_on_arguments(skip(self), background)]
    pub async fn shared(self: Arc<Self>) -> String {
        format!("{self:?}")
    }

    /// An associated function.
    #[cache_on_arguments(in_impl)]
    #[expect(clippy::cast_possible_truncation, reason = "fulfilled by the body alone")]
    pub async fn associated(id: u64) -> u8 {
        id as u8
    }
}

/// A native trait.
pub trait Native {
    /// Gets.
    fn get(&mut self, id: u64, pair: (u64, u64)) -> impl Future<Output = u64> + Send;
}

impl Native for Db {
    #[cache_on_arguments(companions = false, skip(self))]
    async fn get(&mut self, mut id: u64, (a, _): (u64, u64)) -> u64 {
        id += a;
        id
    }
}

/// A boxed trait.
#[async_trait::async_trait]
pub trait Boxed {
    /// Gets.
    async fn get(&self, name: &str) -> Result<usize, String>;
}

#[async_trait::async_trait]
impl Boxed for Db {
    #[cache_on_arguments(skip(self))]
    async fn get(&self, name: &str) -> Result<usize, String> {
        Ok(name.len())
    }
}
