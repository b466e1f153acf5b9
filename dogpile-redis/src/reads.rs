//! Reads and scans.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dogpile_core::Error;
use dogpile_core::backend::{Bytes, Cursor, Key};
use foldhash::{HashMap, HashMapExt};
use fred::types::{Key as FredKey, Value};
use futures_util::future::try_join_all;
use tokio::time::Instant;

use crate::client::Session;
use crate::command::{self, Command, text};
use crate::error;
use crate::gather::{BYTES_PER_WEIGHT, Gather, Gathers, Operation};

pub(crate) type Values = Vec<Option<Bytes>>;

/// How many bytes reads have lately brought, so that large values are gathered in small numbers.
pub(crate) struct ReadSize(AtomicUsize);

impl Default for ReadSize {
    /// Cautious until there has been a reply.
    fn default() -> Self {
        Self(AtomicUsize::new(8 * BYTES_PER_WEIGHT))
    }
}

impl ReadSize {
    pub(crate) fn weight(&self) -> usize {
        1 + self.0.load(Relaxed) / BYTES_PER_WEIGHT
    }

    /// Rises at once, and falls by halves.
    pub(crate) fn saw(&self, reads: usize, found: &Values) {
        let each = found.iter().flatten().map(Bytes::len).sum::<usize>() / reads.max(1);
        self.0.store(each.max(self.0.load(Relaxed) / 2), Relaxed);
    }
}

/// The keys of several requests, each key once.
pub(crate) struct Distinct<'a> {
    pub(crate) keys: Vec<&'a Key>,
    /// For each key of each request in turn, its place in `keys`.
    pub(crate) places: Vec<usize>,
}

impl<'a> Distinct<'a> {
    pub(crate) fn of(requests: &[&'a [Key]]) -> Self {
        if let [only] = requests {
            return Self { keys: only.iter().collect(), places: (0..only.len()).collect() };
        }
        let (mut keys, mut seen) = (Vec::new(), HashMap::with_capacity(requests.len() + 8));
        let place = |key: &'a Key| {
            *seen.entry(key).or_insert_with(|| {
                keys.push(key);
                keys.len() - 1
            })
        };
        Self { places: requests.iter().copied().flatten().map(place).collect(), keys }
    }

    /// Hands each request its part of `replies`, which has one item per distinct key.
    pub(crate) fn spread<T: Clone>(&self, requests: &[&[Key]], replies: &[T]) -> Vec<Vec<T>> {
        let mut replies = self.places.iter().map(|place| replies[*place].clone());
        requests.iter().map(|request| replies.by_ref().take(request.len()).collect()).collect()
    }
}

pub(crate) fn mget<'a>(first: Option<String>, keys: impl IntoIterator<Item = &'a Key>) -> Command {
    let keys = keys.into_iter().map(|key| Bytes::copy_from_slice(key.as_str().as_bytes()));
    Command::Read(first.map(Bytes::from).into_iter().chain(keys).map(FredKey::from).collect())
}

pub(crate) fn values(reply: Value, len: usize) -> Result<Values, Error> {
    Ok(command::items("MGET", reply, len)?.into_iter().map(command::bytes).collect())
}

impl Operation for [Key] {
    type Reply = Values;

    fn gather(gathers: &Gathers) -> &Gather<Self> {
        &gathers.reads
    }

    fn weight(&self, gathers: &Gathers) -> usize {
        gathers.read_size.weight()
    }

    async fn run(session: &Session, all: &[&Self]) -> Result<Vec<Values>, Error> {
        let distinct = Distinct::of(all);
        let keys = &distinct.keys;
        let found = if session.client.is_cluster() {
            // Not GET, for which a key of another type is an error.
            let read = async |key| {
                values(session.send(session.client.slot(key), &mget(None, [key])).await?, 1)
            };
            try_join_all(keys.iter().copied().map(read)).await?.concat()
        } else {
            // fred takes a reply of 3 to 5 items that starts with a word like "message" for a notice, and
            // anyone can store that word. A key that nobody writes goes first.
            let blank = matches!(keys.len(), 3..=5).then(|| [keys[0].prefix(), ":{}"].concat());
            let extra = usize::from(blank.is_some());
            let reply = session.send(0, &mget(blank, keys.iter().copied())).await?;
            let mut found = values(reply, keys.len() + extra)?;
            found.drain(..extra);
            found
        };
        session.lane.gathers.read_size.saw(all.len(), &found);
        Ok(if all.len() == 1 { vec![found] } else { distinct.spread(all, &found) })
    }
}

/// A cursor's part is the first slot of the primary that is being scanned.
pub(crate) async fn scan(
    session: &Session,
    prefix: &str,
    from: Cursor,
) -> Result<(Vec<Key>, Option<Cursor>), Error> {
    let client = &session.client;
    let slot = u16::try_from(from.part).unwrap_or(u16::MAX);
    client.topology.find_owner(client, slot, Instant::now() + client.config.timeout).await?;
    let escape =
        |c| matches!(c, '*' | '?' | '[' | ']' | '\\').then_some('\\').into_iter().chain([c]);
    let pattern: String = prefix.chars().flat_map(escape).chain(['*']).collect();
    let arguments =
        vec![text(from.position), text("MATCH"), text(pattern), text("COUNT"), text(1000)];
    let reply =
        command::items("SCAN", session.send(slot, &Command::Plain("SCAN", arguments)).await?, 2)?;
    let (Some(position), Value::Array(keys)) = (reply[0].as_u64(), &reply[1]) else {
        return Err(error::unexpected("SCAN"));
    };
    let keys = keys.iter().filter_map(Value::as_str).map(|key| Key::from(&*key)).collect();
    let next_primary = || {
        client.topology.primaries().into_iter().map(|(first, _)| first).find(|first| *first > slot)
    };
    let next = match position {
        0 => next_primary().map(|first| Cursor { part: first.into(), position: 0 }),
        _ => Some(Cursor { position, ..from }),
    };
    Ok((keys, next))
}
