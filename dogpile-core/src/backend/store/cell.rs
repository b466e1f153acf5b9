//! What a store holds under one key, and its transitions. `docs/formats.md` has the layout.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use crate::backend::lock::{LeaseRecord, LockRecord};
use crate::backend::{
    Acquired, Change, Claim, Commit, Incremented, Record, Revision, Token, expired, incremented,
};
use crate::clock::Tick;
use crate::key::new_stamp;

/// The format version, then a mark that tells cells from foreign data.
const MAGIC: [u8; 3] = [1, b'd', b'c'];

const HAS_LOCK: u8 = 1;
const HAS_FENCE: u8 = 2;
const HAS_LEASE: u8 = 4;
const IS_CONTENDED: u8 = 8;

/// A claim that is overtaken by its release is rare, and one that outlasts so many is rarer.
const MAX_ABANDONED: usize = 16;
/// The most that a cell takes besides its item.
pub(super) const OVERHEAD: usize = 73 + 8 * MAX_ABANDONED;

/// A lock record that was written further ahead than this goes by another clock, and holds nobody off.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(5);
/// How long an empty cell is kept for the write that is to follow.
const EMPTY_KEEP: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Cell {
    /// An entry or a stamp, and its expiry.
    item: Option<(Bytes, Tick)>,
    pub(super) lock: LockRecord,
    /// The key has changed. That must be written even if nothing seems to differ, since what has
    /// expired by this clock may be live by another.
    pub(super) was_replaced: bool,
}

fn put_time(out: &mut Vec<u8>, time: Tick) {
    out.put_u64(time.since(Tick::PAST).as_micros() as u64);
}

fn take_time(bytes: &mut Bytes) -> Option<Tick> {
    Some(Tick::PAST + Duration::from_micros(bytes.try_get_u64().ok()?))
}

fn take_token(bytes: &mut Bytes) -> Option<Token> {
    bytes.try_get_u64().ok().map(Token)
}

/// Whether the cell that starts with these bytes has a lock record, for a store that evicts.
pub fn is_being_loaded(start: &[u8], now: Duration) -> bool {
    let (start, now) = (&start[..start.len().min(OVERHEAD)], Tick::PAST + now);
    Cell::read(Some(Bytes::copy_from_slice(start)), now).lock.is_live(now)
}

impl Cell {
    /// Without what has expired. Anything that is not a cell counts as an empty one.
    pub(super) fn read(bytes: Option<Bytes>, now: Tick) -> Self {
        bytes.and_then(|bytes| Self::parse(bytes, now)).unwrap_or_default()
    }

    fn parse(mut bytes: Bytes, now: Tick) -> Option<Self> {
        bytes.starts_with(&MAGIC).then(|| bytes.advance(MAGIC.len()))?;
        let (flags, expires) = (bytes.try_get_u8().ok()?, take_time(&mut bytes)?);
        let mut lock = LockRecord::default();
        if flags & HAS_LOCK != 0 {
            let bytes = &mut bytes;
            let (written, fence, token) =
                (take_time(bytes)?, take_token(bytes)?, take_token(bytes)?);
            let lease = LeaseRecord { token, began: take_time(bytes)?, until: take_time(bytes)? };
            lock = LockRecord {
                fence: (flags & HAS_FENCE != 0).then_some(fence),
                lease: (flags & HAS_LEASE != 0).then_some(lease),
                contended: flags & IS_CONTENDED != 0,
                paused_until: take_time(bytes)?,
                expires: take_time(bytes)?,
                failures: bytes.try_get_u32().ok()?,
                abandoned: (0..bytes.try_get_u8().ok()?)
                    .map(|_| take_token(bytes))
                    .collect::<Option<_>>()?,
            };
            if written > now + CLOCK_TOLERANCE {
                (lock.lease, lock.paused_until) = (None, Tick::PAST);
            }
        }
        let lock = if lock.is_live(now) { lock } else { LockRecord::default() };
        Some(Self { item: (expires > now).then_some((bytes, expires)), lock, was_replaced: false })
    }

    /// `None` if there is nothing to keep.
    pub(super) fn record(&self, now: Tick) -> Option<Record> {
        let until = self.expires().max(self.lock.expires);
        (until > now).then(|| Record {
            bytes: self.write(now),
            keep: until.since(now).max(Duration::from_millis(1)),
        })
    }

    pub(super) fn empty_record() -> Record {
        Record { bytes: Self::default().write(Tick::PAST), keep: EMPTY_KEEP }
    }

    fn write(&self, now: Tick) -> Bytes {
        let (item, lock) = (self.item().map_or(&[][..], |it| it), &self.lock);
        let flag = |flag: u8, is_set: bool| if is_set && lock.is_live(now) { flag } else { 0 };
        let mut out = Vec::with_capacity(OVERHEAD + item.len());
        out.put_slice(&MAGIC);
        out.put_u8(
            flag(HAS_LOCK, true)
                | flag(HAS_FENCE, lock.fence.is_some())
                | flag(HAS_LEASE, lock.lease.is_some())
                | flag(IS_CONTENDED, lock.contended),
        );
        put_time(&mut out, self.expires());
        if lock.is_live(now) {
            let lease = lock.lease.unwrap_or(LeaseRecord {
                token: Token(0),
                began: Tick::PAST,
                until: Tick::PAST,
            });
            put_time(&mut out, now);
            out.put_u64(lock.fence.map_or(0, |fence| fence.0));
            out.put_u64(lease.token.0);
            for time in [lease.began, lease.until, lock.paused_until, lock.expires] {
                put_time(&mut out, time);
            }
            out.put_u32(lock.failures);
            let abandoned = &lock.abandoned[lock.abandoned.len().saturating_sub(MAX_ABANDONED)..];
            out.put_u8(abandoned.len() as u8);
            abandoned.iter().for_each(|token| out.put_u64(token.0));
        }
        out.put_slice(item);
        out.into()
    }

    pub(super) fn item(&self) -> Option<&Bytes> {
        self.item.as_ref().map(|(bytes, _)| bytes)
    }

    pub(super) fn into_item(self) -> Option<Bytes> {
        self.item.map(|(bytes, _)| bytes)
    }

    fn expires(&self) -> Tick {
        self.item.as_ref().map_or(Tick::PAST, |(_, expires)| *expires)
    }

    fn revision(&self) -> Revision {
        self.item().map(|bytes| Revision::of(bytes)).unwrap_or_default()
    }

    /// Its stamp, if that lasts so long.
    pub(super) fn stamp_until(&self, until: Tick) -> Option<Token> {
        Token::parse(self.item()?).filter(|_| self.expires() >= until)
    }

    /// Every load asks for its stamps. They get more time than that, so that few loads need write.
    pub(super) fn keep_stamp(&mut self, keep: Duration, now: Tick) -> Token {
        self.stamp_until(now + keep).unwrap_or_else(|| {
            let stamp = self.stamp_until(now).unwrap_or_else(new_stamp);
            self.item = Some((stamp.to_string().into(), now + keep + keep / 4));
            stamp
        })
    }

    pub(super) fn replace(&mut self, item: Option<(Bytes, Tick)>) {
        *self = Self { item, lock: LockRecord::default(), was_replaced: true };
    }

    pub(super) fn acquire(&mut self, claim: &Claim, now: Tick) -> Acquired {
        if claim.seen.is_some_and(|seen| seen != self.revision()) {
            return Acquired::Changed;
        }
        self.lock.acquire(claim, now)
    }

    /// Whether it is accepted, and whether a notice is due.
    pub(super) fn commit(&mut self, commit: &Commit, now: Tick) -> (bool, bool) {
        let record = commit.record.as_ref();
        let Some(is_awaited) = self.lock.check_fence(commit.fence, now) else {
            return (record.is_some_and(|it| Revision::of(&it.bytes) == self.revision()), false);
        };
        self.replace(record.map(|it| (it.bytes.clone(), now + it.keep)));
        (true, is_awaited || !commit.may_be_quiet)
    }

    pub(super) fn apply(&mut self, change: &Change, now: Tick) {
        self.replace(match change {
            Change::Store(_, record) => Some((record.bytes.clone(), now + record.keep)),
            Change::Remove(_) => None,
            Change::Expire(_) => self.item().and_then(|it| Some((expired(it)?, self.expires()))),
        });
    }

    pub(super) fn discard(&mut self, revision: Revision) -> bool {
        self.revision() == revision && self.item.take().is_some()
    }

    pub(super) fn increment(&mut self, by: i64) -> Incremented {
        let (result, new) = incremented(self.item().map_or(&[], |it| it), by);
        if let Some(new) = new {
            self.replace(Some((new, self.expires())));
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(micros: u64) -> Tick {
        Tick::PAST + Duration::from_micros(micros)
    }

    /// Version 1, byte for byte. Every later release must go on reading this.
    const GOLDEN: &[u8] = b"\x01dc\x0f\0\0\0\0\0\0\0\x09\
        \0\0\0\0\0\0\0\x02FFFFFFFFLLLLLLLL\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x05\
        \0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\x07\0\0\0\x04\x01AAAAAAAAitem";

    fn golden() -> Cell {
        let token = |letter| Token(u64::from_be_bytes([letter; 8]));
        let lock = LockRecord {
            fence: Some(token(b'F')),
            lease: Some(LeaseRecord { token: token(b'L'), began: at(1), until: at(5) }),
            paused_until: at(3),
            failures: 4,
            contended: true,
            abandoned: vec![token(b'A')],
            expires: at(7),
        };
        Cell { item: Some(("item".into(), at(9))), lock, was_replaced: false }
    }

    #[test]
    fn version_1_is_written_and_read_as_pinned() {
        assert_eq!(golden().write(at(2)), GOLDEN);
        assert_eq!(Cell::read(Some(GOLDEN.into()), at(2)), golden());
        let later = Cell::read(Some(GOLDEN.into()), at(7));
        assert_eq!(later.write(at(7)), &b"\x01dc\0\0\0\0\0\0\0\0\x09item"[..]);
        assert_eq!(Cell::read(Some(GOLDEN.into()), at(9)), Cell::default());
    }

    #[test]
    fn a_cut_off_or_future_cell_is_an_empty_one() {
        for len in 0..GOLDEN.len() - "item".len() {
            assert_eq!(Cell::read(Some(GOLDEN[..len].into()), at(2)), Cell::default());
        }
        let future = [b"\x02", &GOLDEN[1..]].concat();
        assert_eq!(Cell::read(Some(future.into()), at(2)), Cell::default());
    }

    #[test]
    fn the_largest_lock_record_is_the_overhead() {
        let mut cell = golden();
        cell.lock.abandoned = vec![Token(0); 1000];
        assert_eq!(cell.write(at(2)).len(), OVERHEAD + "item".len());
    }
}
