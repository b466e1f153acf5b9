//! How much room each part takes, so that a write can tell whether to sweep.
//!
//! A part's figure is written under that part's lock. A crash or a torn read can leave it wrong, and
//! the part's next sweep sets it right.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::time::Duration;

use crate::system;

pub(crate) const PARTS: usize = 256;
/// After the parts' figures.
const NEXT_PART: usize = PARTS;
const SWEPT_AT: usize = PARTS + 1;
const BLOCK: u64 = 4096;

/// The room that a file of this length takes on most disks.
pub(crate) fn disk_size(len: u64) -> u64 {
    len.max(1).div_ceil(BLOCK).saturating_mul(BLOCK)
}

pub(crate) struct Ledger {
    file: File,
    numbers: [[u8; 8]; PARTS + 2],
}

impl Ledger {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let (mut file, mut numbers) =
            (system::options().write(true).create(true).open(path)?, [[0; 8]; _]);
        // What it lacks is zero.
        let _ = file.read(numbers.as_flattened_mut())?;
        Ok(Self { file, numbers })
    }

    fn get(&self, at: usize) -> u64 {
        u64::from_be_bytes(self.numbers[at])
    }

    fn set(&mut self, at: usize, number: u64) -> io::Result<()> {
        if self.get(at) == number {
            return Ok(());
        }
        self.numbers[at] = number.to_be_bytes();
        self.file.seek(SeekFrom::Start(8 * at as u64))?;
        self.file.write_all(&self.numbers[at])
    }

    pub(crate) fn total(&self) -> u64 {
        (0..PARTS).map(|part| self.get(part)).fold(0, u64::saturating_add)
    }

    pub(crate) fn set_part(&mut self, part: u8, disk_size: u64) -> io::Result<()> {
        self.set(part.into(), disk_size)
    }

    /// A file that took the `old` room now takes the `new`.
    pub(crate) fn note(&mut self, part: u8, old: u64, new: u64) -> io::Result<()> {
        self.set_part(part, self.get(part.into()).saturating_sub(old).saturating_add(new))
    }

    /// Where the next sweep is to begin.
    pub(crate) fn next_part(&self) -> u8 {
        self.get(NEXT_PART) as u8
    }

    /// By the wall clock.
    pub(crate) fn swept_at(&self) -> Duration {
        Duration::from_secs(self.get(SWEPT_AT))
    }

    pub(crate) fn note_sweep(&mut self, next_part: u8, now: Duration) -> io::Result<()> {
        self.set(NEXT_PART, next_part.into())?;
        self.set(SWEPT_AT, now.as_secs())
    }
}
