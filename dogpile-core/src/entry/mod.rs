//! The stored form of an entry. `docs/formats.md` has the layout.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use crate::clock::Tick;
use crate::codec::{COUNTER_LEN, Encoded, Encoding, Shape, counter_bytes, parse_counter};
use crate::expiry::Life;
use crate::key::{Key, Tag, Token};
use crate::options::Spans;

/// The format version, then a mark that tells entries from foreign data.
const MAGIC: [u8; 3] = [1, b'd', b'p'];
const EXPIRED_AT: usize = 3;
const ENCODING_AT: usize = 4;
const ID_AT: usize = 5;
/// An entry that records a shape has two checks in place of the second half of its id.
const MARK_AT: usize = 9;
const SHAPE_AT: usize = 11;
const REVISION_LEN: usize = 13;
const LOAD_AT: usize = 31;
const HEADER_LEN: usize = 43;
const TIME_LEN: usize = 6;
/// An entry born further ahead than this predates a step back of the backend's clock. Its age is
/// unknown, so it counts as gone.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(2);

/// The first bytes of what is stored under a key. They change with every store and every `expire`.
///
/// A missing key has the empty revision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Revision {
    len: u8,
    bytes: [u8; REVISION_LEN],
}

impl Revision {
    /// The revision of these stored bytes.
    pub fn of(stored: &[u8]) -> Self {
        let len = stored.len().min(REVISION_LEN);
        let mut bytes = [0; REVISION_LEN];
        bytes[..len].copy_from_slice(&stored[..len]);
        Self { len: len as u8, bytes }
    }

    /// One for a value that has no entry.
    pub(crate) fn with_id(id: u64) -> Self {
        let mut bytes = [0; REVISION_LEN];
        bytes[ID_AT..].copy_from_slice(&id.to_be_bytes());
        Self::of(&bytes)
    }

    /// The first 13 stored bytes, or all of them if there are fewer.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }

    /// Names the value. A counter has none, since it changes under one revision.
    pub(crate) fn value_id(&self) -> Option<u64> {
        let is_counter = self.bytes[ENCODING_AT] == Encoding::Counter as u8;
        self.bytes.last_chunk().filter(|_| !is_counter).copied().map(u64::from_be_bytes)
    }

    /// What `expire` makes of it.
    pub(crate) fn expired(mut self) -> Self {
        self.bytes[EXPIRED_AT] = 1;
        self
    }
}

/// What [`Change::Expire`](crate::backend::Change::Expire) makes of stored bytes. `None` if they
/// should be removed instead: they are no entry of this format, nor a stamp with expiries left.
pub fn expired(stored: &[u8]) -> Option<Bytes> {
    if let Some(stamp) = Token::parse(stored) {
        return Some(stamp.expired()?.to_string().into());
    }
    (stored.len() >= HEADER_LEN && stored.starts_with(&MAGIC)).then(|| {
        let mut bytes = stored.to_vec();
        bytes[EXPIRED_AT] = 1;
        bytes.into()
    })
}

/// What [`Backend::increment`](crate::backend::Backend::increment) makes of stored bytes: the
/// result to report and, if there is one, the entry to store in their place.
pub fn incremented(stored: &[u8], by: i64) -> (Incremented, Option<Bytes>) {
    let is_counter = stored.len() >= HEADER_LEN + COUNTER_LEN
        && stored.starts_with(&MAGIC)
        && stored[ENCODING_AT] == Encoding::Counter as u8;
    let (head, digits) = stored.split_at(stored.len().saturating_sub(COUNTER_LEN));
    match parse_counter(digits).filter(|_| is_counter).map(|count| count.checked_add(by)) {
        None => (Incremented::NoCounter, None),
        Some(None) => (Incremented::Overflow, None),
        Some(Some(count)) => {
            (Incremented::To(count), Some([head, &counter_bytes(count)].concat().into()))
        }
    }
}

/// The result of [`Backend::increment`](crate::backend::Backend::increment).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Incremented {
    /// The counter's new value.
    To(i64),
    /// The key holds nothing, or no counter. Nothing changed.
    NoCounter,
    /// The sum does not fit an `i64`. Nothing changed.
    Overflow,
}

/// An entry and its lifetime.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Record {
    /// What to store.
    pub bytes: Bytes,
    /// How long to keep it; at least 1 ms.
    pub keep: Duration,
}

const STAMP_LEN: usize = 8;
/// What a tag adds to an entry, with its stamp.
pub(crate) const TAG_SIZE: usize = Tag::LEN + STAMP_LEN;

/// All that comes before the value.
pub(crate) fn header_len(tags: usize, stamps: usize) -> usize {
    HEADER_LEN + Tag::LEN * tags + STAMP_LEN * stamps
}

/// An entry about to be stored.
pub(crate) struct Draft<'a> {
    pub(crate) key: &'a Key,
    pub(crate) id: Token,
    /// The backend's time.
    pub(crate) now: Duration,
    pub(crate) spans: Spans,
    pub(crate) load: Duration,
    pub(crate) tags: &'a [Tag],
    pub(crate) stamps: &'a [Token],
    pub(crate) value: &'a Encoded,
}

impl Draft<'_> {
    pub(crate) fn seal(&self) -> Entry {
        let Self { key, id, now, spans, load, tags, stamps, value } = *self;
        let len = header_len(tags.len(), stamps.len()) + value.bytes.len();
        let mut out = Vec::with_capacity(len);
        out.put_slice(&MAGIC);
        out.put_u8(0);
        out.put_u8(value.encoding as u8);
        out.put_u64(id.0);
        for time in [now, spans.fresh, spans.stale] {
            out.put_uint(time.as_millis() as u64, TIME_LEN);
        }
        out.put_u32(u32::try_from(load.as_micros()).unwrap_or(u32::MAX));
        // The limits on groups and on value size keep these three in range.
        out.put_u16(tags.len() as u16);
        out.put_u16(stamps.len() as u16);
        out.put_u32(value.bytes.len() as u32);
        tags.iter().for_each(|tag| out.put_slice(&tag.0));
        stamps.iter().for_each(|stamp| out.put_u64(stamp.0));
        out.put_slice(&value.bytes);
        if value.shape.is_some() {
            let checks = [None, value.shape].map(|shape| check(&out, key, shape));
            out[MARK_AT..REVISION_LEN].copy_from_slice(checks.as_flattened());
        } else if !value.encoding.is_valueless(&value.bytes)
            && out[MARK_AT..SHAPE_AT] == check(&out, key, None)
        {
            // By chance, the id bears the mark.
            out[MARK_AT] ^= 1;
        }
        Entry {
            bytes: out.into(),
            encoding: value.encoding,
            tags: tags.len(),
            stamps: stamps.len(),
            is_group_expired: false,
        }
    }
}

/// Without a shape, this marks an entry as one that records its shape. The time and the key go into
/// it so that ids stay as distinct as random ones, but for one key within one millisecond.
fn check(entry: &[u8], key: &Key, shape: Option<Shape>) -> [u8; 2] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&entry[ID_AT..MARK_AT]).update(&entry[REVISION_LEN..][..TIME_LEN]);
    hasher.update(key.as_str().as_bytes());
    if let Some(Shape(shape)) = shape {
        hasher.update(&shape.to_be_bytes());
    }
    let [first, second, ..] = *hasher.finalize().as_bytes();
    [first, second]
}

/// Stored bytes that are known to be a whole entry.
pub(crate) struct Entry {
    pub(crate) bytes: Bytes,
    pub(crate) encoding: Encoding,
    tags: usize,
    stamps: usize,
    /// It then stands for what `expire` would have made of it.
    is_group_expired: bool,
}

impl Entry {
    /// `None` for another format version, foreign data or a cut-off entry.
    pub(crate) fn parse(bytes: Bytes) -> Option<Self> {
        let header = bytes.get(..HEADER_LEN).filter(|header| header.starts_with(&MAGIC))?;
        let encoding = Encoding::from_byte(header[ENCODING_AT])?;
        let mut counts = &header[HEADER_LEN - 8..];
        let (tags, stamps) = (counts.get_u16().into(), counts.get_u16().into());
        let value_len = u64::from(counts.get_u32());
        let entry = Self { bytes, encoding, tags, stamps, is_group_expired: false };
        (entry.bytes.len() as u64 == entry.value_at() as u64 + value_len).then_some(entry)
    }

    fn stamps_at(&self) -> usize {
        HEADER_LEN + Tag::LEN * self.tags
    }

    fn value_at(&self) -> usize {
        header_len(self.tags, self.stamps)
    }

    pub(crate) fn revision(&self) -> Revision {
        let stored = Revision::of(&self.bytes);
        if self.is_group_expired { stored.expired() } else { stored }
    }

    pub(crate) fn record(&self, keep: Duration) -> Record {
        Record { bytes: self.bytes.clone(), keep }
    }

    pub(crate) fn tags(&self) -> impl Iterator<Item = Tag> {
        self.bytes[HEADER_LEN..self.stamps_at()].as_chunks().0.iter().copied().map(Tag)
    }

    /// Its load tracked them, or it was written and had no load.
    pub(crate) fn has_all_its_dependencies(&self) -> bool {
        self.tags().any(|tag| tag == Tag::TRACKED) || self.load().is_zero()
    }

    /// How long its load took.
    pub(crate) fn load(&self) -> Duration {
        Duration::from_micros((&self.bytes[LOAD_AT..]).get_u32().into())
    }

    pub(crate) fn value(&self) -> &[u8] {
        &self.bytes[self.value_at()..]
    }

    /// Its value is kept in each process.
    pub(crate) fn is_valueless(&self) -> bool {
        self.encoding.is_valueless(self.value())
    }

    /// A test for the shape that its writer saw, if it records one.
    pub(crate) fn shape_test(&self, key: &Key) -> Option<impl FnOnce(Shape) -> bool> {
        let passes = |at: usize, shape| self.bytes[at..][..2] == check(&self.bytes, key, shape);
        passes(MARK_AT, None).then_some(move |shape| passes(SHAPE_AT, Some(shape)))
    }

    pub(crate) fn spans(&self) -> Spans {
        let mut fields = &self.bytes[REVISION_LEN + TIME_LEN..];
        let [fresh, stale] = [(); 2].map(|()| Duration::from_millis(fields.get_uint(TIME_LEN)));
        Spans { fresh, stale }
    }

    fn stamps(&self) -> impl Iterator<Item = Token> {
        let recorded = self.bytes[self.stamps_at()..self.value_at()].as_chunks().0;
        recorded.iter().map(|stamp| Token(u64::from_be_bytes(*stamp)))
    }

    /// Whether every group still has the stamp that it had before this entry's load began.
    pub(crate) fn bears(&self, current: impl Iterator<Item = Option<Token>>) -> bool {
        self.stamps().map(Some).eq(current)
    }

    /// The places of its stamps that have been invalidated.
    pub(crate) fn ended_stamps(&self, current: &[Option<Token>]) -> impl Iterator<Item = usize> {
        let descends = |then, now: &Option<Token>| now.is_some_and(|it| it.descends_from(then));
        let pairs = self.stamps().zip(current).enumerate();
        pairs.filter_map(move |(at, (then, now))| (!descends(then, now)).then_some(at))
    }

    /// The entry as its groups' stamps leave it: `None` if one of them has been invalidated.
    pub(crate) fn under(self, current: &[Option<Token>]) -> Option<Self> {
        if self.stamps != current.len() || self.ended_stamps(current).next().is_some() {
            return None;
        }
        Some(Self { is_group_expired: !self.bears(current.iter().copied()), ..self })
    }

    fn born(&self) -> Duration {
        Duration::from_millis((&self.bytes[REVISION_LEN..]).get_uint(TIME_LEN))
    }

    pub(crate) fn age(&self, backend_now: Duration) -> Duration {
        backend_now.saturating_sub(self.born())
    }

    /// The deadlines on the local clock, given both clocks' readings of one moment.
    pub(crate) fn life(&self, backend_now: Duration, now: Tick) -> Life {
        let life = Life::new(now - self.age(backend_now), self.spans(), self.load());
        if self.born() > backend_now + CLOCK_TOLERANCE {
            Life { gone_at: Tick::PAST, ..life.expired() }
        } else if self.bytes[EXPIRED_AT] != 0 || self.is_group_expired {
            life.expired()
        } else {
            life
        }
    }
}

#[cfg(test)]
mod tests;
