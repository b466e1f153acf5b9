use std::path::{Path, PathBuf};
use std::time::Duration;

use dogpile_core::__private::operator::{Description, Operable};
use dogpile_core::backend::{Cursor, StoreBackend, async_trait};
use dogpile_core::{Error, ErrorKind};

use crate::folder::{self, Folder};
use crate::store::Files;

const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);

/// The settings of a [`FileBackend`]. A path converts into one.
#[derive(Clone, Debug)]
#[must_use]
pub struct FileConfig {
    folder: PathBuf,
    max_bytes: u64,
    timeout: Duration,
}

impl FileConfig {
    /// The cache goes into a folder of its own inside this one. Both are made if they are missing.
    pub fn folder(folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into(), max_bytes: 1 << 30, timeout: Duration::from_secs(2) }
    }

    /// How much room its files may take, each counted in blocks of 4 KiB. A value over an eighth of
    /// this is kept in each process. Default: 1 GiB, at least 1 MiB.
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.max_bytes = bytes;
        self
    }

    /// How long an operation waits for a disk or a lock that does not move. Default: 2 s, at most an hour.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.min(LONGEST_TIMEOUT);
        self
    }
}

impl<P: AsRef<Path>> From<P> for FileConfig {
    fn from(folder: P) -> Self {
        Self::folder(folder.as_ref())
    }
}

/// Keeps entries and leases in a folder, where they outlast the process, and where any number of
/// one user's processes share them.
///
/// It reads and writes on threads of its own.
#[derive(Clone, Debug)]
pub struct FileBackend(StoreBackend<Files>);

impl FileBackend {
    /// Opens the cache in the folder that a path or a [`FileConfig`] names.
    ///
    /// # Errors
    /// If the settings are wrong, this user may not make the folder, or another user has made it. A
    /// full or read-only disk is no error here: it is an outage.
    pub async fn open(config: impl Into<FileConfig>) -> Result<Self, Error> {
        let FileConfig { folder, max_bytes, timeout } = config.into();
        let wrong = |cause: &dyn std::fmt::Display| Error::new(ErrorKind::Config, cause);
        if max_bytes < 1 << 20 {
            return Err(wrong(&"the cache folder's `max_bytes` must be at least 1 MiB"));
        }
        if timeout.as_millis() == 0 {
            return Err(wrong(&"`timeout` must be at least 1 ms"));
        }
        // The program may change its working directory later.
        let folder = std::path::absolute(folder)
            .map_err(|cause| wrong(&format_args!("the cache folder: {cause}")))?;
        let files = Files::new(Folder { root: folder.join(folder::NAME), max_bytes, timeout });
        files.check().await?;
        Ok(Self(StoreBackend::new(files)))
    }

    fn inner(&self) -> &StoreBackend<Files> {
        &self.0
    }
}

dogpile_core::forward_backend!(impl[] for FileBackend => FileBackend::inner);

#[async_trait]
impl Operable for FileBackend {
    async fn describe(&self) -> Description {
        Description { server: "files in a folder".into(), ..Description::default() }
    }

    fn progress(&self, at: Cursor) -> f64 {
        at.part as f64 / (f64::from(u8::MAX) + 1.0)
    }
}

/// Whether opening this folder would make a new cache. For the `dogpile` command.
#[doc(hidden)]
pub fn has_no_cache(folder: &Path) -> bool {
    folder.join(folder::NAME).try_exists().is_ok_and(|exists| !exists)
}
