//! The folder, and the operations on one key's file. All of them block.
//!
//! A file is replaced whole, by a rename, so reading takes no lock. Each of the 256 parts of the
//! folder has a lock for writing.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use dogpile_core::__private::random;
use dogpile_core::backend::{Bytes, Key, Record};

use crate::item::{self, FileName, Opened, Version};
use crate::ledger::{Ledger, disk_size};
use crate::system::{self, Lock, unless_missing};

/// Inside the folder that was given, which may hold other things. It has the format's version.
pub(crate) const NAME: &str = "dogpile-1";
/// In a part: the file that is being written. So a writer that is killed leaves one at most.
pub(crate) const UNFINISHED: &str = "new";

/// A listing takes parts until it has seen this many files.
const PAGE: usize = 512;

/// The wall clock, since no other goes on through a reboot and a suspend.
pub(crate) fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

#[derive(Debug)]
pub(crate) struct Folder {
    pub(crate) root: PathBuf,
    pub(crate) max_bytes: u64,
    pub(crate) timeout: Duration,
}

impl Folder {
    pub(crate) fn prepare(&self) -> io::Result<()> {
        // If a file or a link is there instead, `check_private` reports it.
        if fs::symlink_metadata(&self.root).is_err() {
            system::make_folder(&self.root)?;
        }
        system::check_private(&self.root)
    }

    pub(crate) fn part(&self, part: u8) -> PathBuf {
        self.root.join(format!("{part:02x}"))
    }

    pub(crate) fn path(&self, file_name: &FileName) -> PathBuf {
        let mut path = PathBuf::with_capacity(self.root.as_os_str().len() + 40);
        path.extend([&self.root, file_name.name[..2].as_ref(), file_name.name.as_ref()]
            as [&std::path::Path; 3]);
        path
    }

    pub(crate) fn ledger(&self) -> io::Result<Ledger> {
        Ledger::open(&self.root.join("ledger"))
    }

    pub(crate) fn lock(&self, part: u8, timeout: Duration) -> io::Result<Lock> {
        let path = self.part(part).join("lock");
        match Lock::take(&path, timeout) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                // Anyone may delete a cache, at any time.
                self.prepare()?;
                system::make_folder(&self.part(part))?;
                Lock::take(&path, timeout)
            }
            result => result,
        }
    }

    pub(crate) fn get(&self, key: &Key) -> io::Result<Option<(Bytes, Version)>> {
        Opened::at(&self.path(&FileName::of(key)))?.map_or(Ok(None), |file| file.cell(key))
    }

    /// For a stamp that an entry is about to bear. A sweep goes by when files were modified, and
    /// so takes no stamp before its entries.
    pub(crate) fn get_and_touch(&self, key: &Key) -> io::Result<Option<(Bytes, Version)>> {
        let Some(opened) = Opened::at(&self.path(&FileName::of(key)))? else { return Ok(None) };
        let _ = opened.file.set_modified(SystemTime::now());
        opened.cell(key)
    }

    /// `None` if the key has another version. Otherwise the ledger as it is now.
    pub(crate) fn swap(
        &self,
        key: &Key,
        expected: Option<Version>,
        new: Option<&Record>,
    ) -> io::Result<Option<Ledger>> {
        let file_name = FileName::of(key);
        let contents = new.map(|it| {
            item::contents(key, &it.bytes, Version(random()), now().saturating_add(it.keep))
        });
        let _lock = self.lock(file_name.part, self.timeout)?;
        let found = match expected {
            Some(_) => self.version(&file_name)?,
            // As a read sees it, for which a torn file is none.
            None => self.get(key)?.map(|(_, version)| version),
        };
        (found == expected).then(|| self.replace(&file_name, contents.as_deref())).transpose()
    }

    pub(crate) fn version(&self, file_name: &FileName) -> io::Result<Option<Version>> {
        Ok(Opened::at(&self.path(file_name))?.and_then(|file| file.header()).map(|it| it.version))
    }

    pub(crate) fn remove(&self, key: &Key) -> io::Result<()> {
        let file_name = FileName::of(key);
        // A missing file needs no lock, which a full disk might not let us make.
        if self.version(&file_name)?.is_some() {
            let _lock = self.lock(file_name.part, self.timeout)?;
            self.delete(&file_name)?;
        }
        Ok(())
    }

    fn disk_size_of(&self, file_name: &FileName) -> io::Result<u64> {
        Ok(unless_missing(fs::symlink_metadata(self.path(file_name)))?
            .map_or(0, |it| disk_size(it.len())))
    }

    /// With the part locked.
    pub(crate) fn delete(&self, file_name: &FileName) -> io::Result<()> {
        let old = self.disk_size_of(file_name)?;
        unless_missing(fs::remove_file(self.path(file_name)))?;
        // A figure that is too high only brings a sweep forward.
        let _ = self.ledger().and_then(|mut ledger| ledger.note(file_name.part, old, 0));
        Ok(())
    }

    /// With the part locked.
    fn replace(&self, file_name: &FileName, contents: Option<&[u8]>) -> io::Result<Ledger> {
        let Some(contents) = contents else {
            return self.delete(file_name).and_then(|()| self.ledger());
        };
        let (mut ledger, unfinished) = (self.ledger()?, self.part(file_name.part).join(UNFINISHED));
        let mut write = || {
            system::options()
                .write(true)
                .create(true)
                .truncate(true)
                .open(&unfinished)?
                .write_all(contents)?;
            ledger.note(
                file_name.part,
                self.disk_size_of(file_name)?,
                disk_size(contents.len() as u64),
            )?;
            fs::rename(&unfinished, self.path(file_name))
        };
        write().inspect_err(|_| drop(fs::remove_file(&unfinished)))?;
        Ok(ledger)
    }

    /// The files of a part that are named as ours are.
    pub(crate) fn list(&self, part: u8) -> io::Result<Vec<FileName>> {
        let mut file_names = Vec::new();
        for entry in unless_missing(fs::read_dir(self.part(part)))?.into_iter().flatten() {
            file_names.extend(
                entry?.file_name().into_string().ok().and_then(|name| FileName::named(part, name)),
            );
        }
        Ok(file_names)
    }

    /// Those of a few parts, and the part to go on with.
    pub(crate) fn keys(&self, first: u8, prefix: &str) -> io::Result<(Vec<Key>, Option<u8>)> {
        let (mut keys, mut next, mut files) = (Vec::new(), Some(first), 0);
        while let Some(part) = next.filter(|_| files < PAGE) {
            for file_name in self.list(part)? {
                if let Some(mut file) = Opened::at(&self.path(&file_name))? {
                    keys.extend(file.key()?.filter(|key| key.starts_with(prefix)).map(Key::from));
                }
                files += 1;
            }
            next = part.checked_add(1);
        }
        Ok((keys, next))
    }
}
