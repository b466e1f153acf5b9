//! One key's file: its name and its contents. `docs/formats.md` has the layout.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use dogpile_core::backend::Key;

use crate::system;

const MAGIC: &[u8; 8] = b"dogpile\x01";
const CHECKSUM_END: usize = 16;
const HEADER_LEN: usize = 40;
const NAME_LEN: usize = 32;
/// Most files are read whole with one call.
const FIRST_READ: usize = 2048;

/// Where a key's file is. Nothing but a hash of the key goes into a path.
#[derive(Clone)]
pub(crate) struct FileName {
    pub(crate) part: u8,
    pub(crate) name: String,
}

impl FileName {
    pub(crate) fn of(key: &Key) -> Self {
        let hash = blake3::hash(key.as_str().as_bytes());
        Self { part: hash.as_bytes()[0], name: hash.to_hex()[..NAME_LEN].into() }
    }

    /// `None` if no key's file would have this name here.
    pub(crate) fn named(part: u8, name: String) -> Option<Self> {
        let is_hash = name.len() == NAME_LEN
            && name.bytes().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'));
        (is_hash && u8::from_str_radix(&name[..2], 16) == Ok(part)).then_some(Self { part, name })
    }
}

/// Random, and new with every write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Version(pub(crate) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) version: Version,
    /// By the wall clock.
    pub(crate) expires: Duration,
    key_len: usize,
    cell_len: usize,
}

impl Header {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields =
            bytes.get(CHECKSUM_END..HEADER_LEN).filter(|_| bytes.starts_with(MAGIC))?;
        Some(Self {
            version: Version(fields.get_u64()),
            expires: Duration::from_millis(fields.get_u64()),
            key_len: fields.get_u32() as usize,
            cell_len: fields.get_u32() as usize,
        })
    }
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    let hash = blake3::hash(&bytes[CHECKSUM_END..]);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// The key and the cell must each be under 4 GiB.
pub(crate) fn contents(key: &Key, cell: &[u8], version: Version, expires: Duration) -> Vec<u8> {
    let key = key.as_str().as_bytes();
    let mut out = Vec::with_capacity(HEADER_LEN + key.len() + cell.len());
    out.put_slice(MAGIC);
    out.put_u64(0);
    out.put_u64(version.0);
    out.put_u64(expires.as_millis().try_into().unwrap_or(u64::MAX));
    out.put_u32(key.len() as u32);
    out.put_u32(cell.len() as u32);
    out.put_slice(key);
    out.put_slice(cell);
    let checksum = checksum(&out);
    out[MAGIC.len()..CHECKSUM_END].copy_from_slice(&checksum);
    out
}

/// A plain file of which the start has been read.
pub(crate) struct Opened {
    pub(crate) file: File,
    bytes: Vec<u8>,
}

impl Opened {
    /// `None` if there is nothing, or something that is no plain file.
    pub(crate) fn at(path: &Path) -> io::Result<Option<Self>> {
        let open = || {
            let (mut file, mut bytes) = (system::options().open(path)?, [0; FIRST_READ]);
            let len = file.read(&mut bytes)?;
            Ok(Self { file, bytes: bytes[..len].to_vec() })
        };
        match system::unless_missing(open()) {
            Err(_) if fs::symlink_metadata(path).is_ok_and(|it| !it.is_file()) => Ok(None),
            result => result,
        }
    }

    pub(crate) fn header(&self) -> Option<Header> {
        Header::parse(&self.bytes)
    }

    /// Whether it is one of ours, or what a power cut leaves of one: a part of its start, or zeros.
    pub(crate) fn is_ours(&self) -> bool {
        let start = &self.bytes[..self.bytes.len().min(MAGIC.len())];
        MAGIC.starts_with(start) || self.bytes.iter().all(|byte| *byte == 0)
    }

    fn read_up_to(&mut self, len: usize) -> io::Result<()> {
        let missing = len.saturating_sub(self.bytes.len());
        // A torn header may claim any length, so at most 1 MiB is reserved.
        self.bytes.reserve(missing.min(1 << 20));
        (&self.file).take(missing as u64).read_to_end(&mut self.bytes).map(drop)
    }

    pub(crate) fn key(&mut self) -> io::Result<Option<&str>> {
        let Some(Header { key_len, .. }) = self.header() else { return Ok(None) };
        let end = HEADER_LEN.saturating_add(key_len);
        self.read_up_to(end)?;
        Ok(self.bytes.get(HEADER_LEN..end).and_then(|key| str::from_utf8(key).ok()))
    }

    /// As much of its cell as has been read.
    pub(crate) fn cell_start(&self) -> &[u8] {
        self.header()
            .and_then(|it| self.bytes.get(HEADER_LEN.saturating_add(it.key_len)..))
            .unwrap_or_default()
    }

    /// `None` unless it is whole, and this key's.
    pub(crate) fn cell(mut self, key: &Key) -> io::Result<Option<(Bytes, Version)>> {
        let (Some(header), true) = (self.header(), self.key()? == Some(key.as_str())) else {
            return Ok(None);
        };
        let start = HEADER_LEN + header.key_len;
        let end = start.saturating_add(header.cell_len);
        self.read_up_to(end)?;
        let is_whole = self
            .bytes
            .get(..end)
            .is_some_and(|all| all[MAGIC.len()..CHECKSUM_END] == checksum(all));
        Ok(is_whole.then(|| (Bytes::from(self.bytes).slice(start..end), header.version)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Version 1, byte for byte. Every later release must go on reading this.
    #[test]
    fn version_1_is_written_as_pinned() {
        let key = Key::from("key");
        let FileName { part, name } = FileName::of(&key);
        let written = contents(&key, b"cell", Version(7), Duration::from_secs(1));
        let golden =
            b"dogpile\x01u^\xbf\xec4\xaf\xb9\xf2\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\x03\xe8\0\0\0\x03\0\0\0\x04keycell";
        assert_eq!(
            (part, &*name, Bytes::from(written)),
            (0xff, "ff8e2bab3b26e0c127002127905539b4", Bytes::from_static(golden))
        );
    }
}
