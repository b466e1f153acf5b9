//! For the `dogpile` command.

use std::sync::Arc;

pub use dogpile_core::__private::operator::*;

use super::Settings;
use crate::Error;

/// The backend that `url` names, if there is one.
pub async fn open(settings: Settings) -> Result<Option<Arc<dyn Operable>>, Error> {
    Ok(settings.backend.open(settings.config).await?.1)
}

/// The folder that `url` names, if opening it would make a new cache.
#[cfg(feature = "file")]
pub fn folder_without_cache(settings: &Settings) -> Option<&std::path::Path> {
    settings.backend.folder().filter(|folder| dogpile_file::has_no_cache(folder))
}
