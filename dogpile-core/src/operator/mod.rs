//! What the `dogpile` command needs besides the public API. It knows keys and functions only as text.

mod trial;

use std::sync::Arc;

use futures_util::future::join_all;
pub use trial::{Trial, trial};

use crate::backend::{Backend, Cursor, Source, async_trait};
use crate::engine::Engine;
use crate::error::Error;
pub use crate::flow::Contents;
use crate::flow::{self, EntryKey, Place, Write};
use crate::key::{Alphabet, Key, Tag, Text};
pub use crate::key::{KeyParts, unescape};
use crate::region::Region;

/// A backend that the command can open.
#[async_trait]
pub trait Operable: Backend {
    /// What it is, and what to change.
    async fn describe(&self) -> Description;

    /// About how much of a scan lies before this place, from 0 to 1.
    fn progress(&self, at: Cursor) -> f64;
}

/// What a backend says of itself.
#[derive(Default)]
pub struct Description {
    /// Its product, version and layout, as far as it tells them.
    pub server: String,
    /// Whether its scripts run. `None` if it needs none.
    pub scripts: Option<Result<(), Error>>,
    /// Its notices are meant to reach other processes.
    pub has_notices: bool,
    /// What to change.
    pub advice: Vec<String>,
}

/// What the keys of this region and of those below it start with. Some others do too.
pub fn key_start(region: &Region) -> String {
    region.at(|place| place.engine.host.names.scan_prefix(place.path))
}

fn engine(region: &Region) -> Arc<Engine> {
    region.at(|place| place.engine.clone())
}

/// What a key that a scan has listed holds. `None` if it is no entry's under this root.
pub async fn contents(region: &Region, key: Key) -> Result<Option<Contents>, Error> {
    let engine = engine(region);
    let Some(entry_key) = EntryKey::of(&engine, key) else { return Ok(None) };
    entry_key.contents(&engine).await.map(Some)
}

/// All that is known of a key.
pub struct Examined {
    /// Its whole name.
    pub key: Key,
    /// What it holds.
    pub contents: Contents,
    /// As in [`Inspection`](crate::Inspection).
    pub is_loading: Option<bool>,
}

/// Takes a key as [`Region::inspect`] does. `None` if it holds nothing, and nobody is loading it.
pub async fn examine(region: &Region, key: &str) -> Result<Option<Examined>, Error> {
    let engine = engine(region);
    for entry_key in region.at(|place| EntryKey::named(place, key))? {
        let is_loading = entry_key.is_loading(&engine).await?;
        let contents = entry_key.contents(&engine).await?;
        if is_loading == Some(true) || !matches!(contents, Contents::Missing) {
            return Ok(Some(Examined { key: entry_key.key, contents, is_loading }));
        }
    }
    Ok(None)
}

/// What is to be invalidated or expired.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    /// As [`Region::inspect`] takes it.
    Key(&'a str),
    /// A function's path or namespace, as it was given or as keys have it.
    Function(&'a str),
    /// A tag.
    Tag(&'a str),
    /// The region, and all below it.
    All,
}

impl Target<'_> {
    fn keys(self, place: Place<'_>) -> Result<Vec<Key>, Error> {
        let (names, path) = (&place.engine.host.names, place.path);
        Ok(match self {
            Self::Key(key) => EntryKey::named(place, key)?.into_iter().map(|it| it.key).collect(),
            Self::Function(name) => {
                vec![names.function_stamp(path, &Text::of_either(name, Alphabet::Path))]
            }
            Self::Tag(tag) => vec![names.tag_stamp(path.as_str(), Tag::new(tag))],
            Self::All => vec![names.region_stamp(path.as_str())],
        })
    }

    /// Whether it has an entry or a stamp. If not, its name may be wrong.
    pub async fn is_there(self, region: &Region) -> Result<bool, Error> {
        let (engine, keys) = (engine(region), region.at(|place| self.keys(place))?);
        let read = |key| engine.failover.primary.backend.read(key, &[], Source::Primary);
        let reads = join_all(keys.iter().map(read)).await;
        reads.into_iter().try_fold(false, |any, read| Ok(read?.entry.is_some() || any))
    }

    /// As a host's own call would.
    pub async fn invalidate(self, region: &Region) -> Result<(), Error> {
        self.write(region, Write::Remove).await
    }

    /// As a host's own call would.
    pub async fn expire(self, region: &Region) -> Result<(), Error> {
        self.write(region, Write::Expire).await
    }

    async fn write(self, region: &Region, write: fn(Key) -> Write) -> Result<(), Error> {
        let (engine, keys) = (engine(region), region.at(|place| self.keys(place))?);
        flow::write(&engine, &engine.host.meter, &Vec::from_iter(keys.into_iter().map(write))).await
    }
}
