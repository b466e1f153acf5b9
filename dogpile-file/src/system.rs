//! Files and folders that only their user can open, and the lock on a folder.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

const LONGEST_PAUSE: Duration = Duration::from_millis(5);

/// They follow no link, and do not wait for a pipe's other end.
pub(crate) fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    {
        use std::os::unix::fs::OpenOptionsExt;

        use rustix::fs::OFlags;
        options.mode(0o600).custom_flags((OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32);
    }
    options.read(true);
    options
}

/// With those above it.
pub(crate) fn make_folder(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

/// Whoever else could write there could choose what a cached function returns.
pub(crate) fn check_private(path: &Path) -> io::Result<()> {
    let refuse = |cause| Err(io::Error::new(ErrorKind::PermissionDenied, cause));
    let found = fs::symlink_metadata(path)?;
    if !found.is_dir() {
        return refuse("it is a link or a file, and not a folder");
    }
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, PermissionsExt};
        if found.uid() != rustix::process::geteuid().as_raw() {
            return refuse("it belongs to another user");
        }
        if found.mode() & 0o077 != 0 {
            return fs::set_permissions(path, fs::Permissions::from_mode(found.mode() & 0o700));
        }
    }
    Ok(())
}

/// Makes what has been renamed or removed in it outlast a power cut.
pub(crate) fn sync_folder(path: &Path) -> io::Result<()> {
    // Only Unix can open a folder. If it has been deleted, the nearest one above it is synced.
    let nearest = path
        .ancestors()
        .filter(|_| cfg!(unix))
        .find_map(|it| unless_missing(File::open(it)).transpose());
    nearest.map_or(Ok(()), |folder| folder?.sync_all())
}

pub(crate) fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// Keeps out every other thread and process. The system ends it if its process dies.
pub(crate) struct Lock(File);

impl Lock {
    /// It only tries, again and again, since the holder may be a process that has been stopped.
    pub(crate) fn take(path: &Path, timeout: Duration) -> io::Result<Self> {
        let file = options().write(true).create(true).open(path)?;
        let (began, mut pause) = (Instant::now(), Duration::from_micros(50));
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) if began.elapsed() >= timeout => {
                    return Err(io::Error::new(
                        ErrorKind::TimedOut,
                        "another process holds its lock",
                    ));
                }
                Err(TryLockError::WouldBlock) => sleep(pause),
            }
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

impl Drop for Lock {
    /// Closing would not do while a forked child has the file open too.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}
