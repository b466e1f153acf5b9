//! Reads of entries with their stamps.

use dogpile_core::Error;
use dogpile_core::backend::{Bytes, Key, Stored, Token};
use foldhash::{HashMap, HashMapExt};
use fred::types::{Key as FredKey, Value};
use futures_util::future::try_join_all;
use smallvec::SmallVec;
use tokio::task::coop::unconstrained;

use crate::batcher::{BYTES_PER_WEIGHT, Operation, ReplySize};
use crate::command::{self, Command};
use crate::router::Router;

/// Most requests have an entry and two groups at most.
pub(crate) type Keys = SmallVec<[Key; 3]>;

pub(crate) type Values = Vec<Option<Bytes>>;

/// The keys of several requests, each key once.
pub(crate) struct Distinct<'a> {
    pub(crate) keys: Vec<&'a Key>,
    /// For each key of each request in turn, its place in `keys`.
    pub(crate) places: Vec<usize>,
}

impl<'a> Distinct<'a> {
    pub(crate) fn of(requests: &[&'a [Key]]) -> Self {
        // A read of stamps alone names its first one twice.
        if let [only] = requests
            && only.first() != only.get(1)
        {
            return Self { keys: only.iter().collect(), places: (0..only.len()).collect() };
        }
        let mut keys: Vec<&Key> = Vec::with_capacity(requests.len() + 8);
        let mut places: Vec<usize> = Vec::with_capacity(3 * requests.len());
        let (mut seen, mut last_len) = (HashMap::with_capacity(keys.capacity()), 0);
        for request in requests {
            for key in *request {
                // Neighbours mostly have the same groups, and comparing is cheaper than hashing.
                let neighbour = places
                    .get(places.len() - last_len)
                    .copied()
                    .filter(|place| keys[*place] == key);
                places.push(neighbour.unwrap_or_else(|| {
                    *seen.entry(key).or_insert_with(|| {
                        keys.push(key);
                        keys.len() - 1
                    })
                }));
            }
            last_len = request.len();
        }
        Self { keys, places }
    }

    /// For each request, the places of its keys.
    pub(crate) fn places_of<'b>(
        &'b self,
        requests: &'b [&[Key]],
    ) -> impl Iterator<Item = &'b [usize]> {
        let mut rest = &self.places[..];
        requests.iter().map_while(move |request| rest.split_off(..request.len()))
    }

    /// Hands each read its part of `found`, which has one item per distinct key.
    pub(crate) fn spread(&self, reads: &[&[Key]], found: &[Option<Bytes>]) -> Vec<Stored> {
        let tokens = Vec::from_iter(found.iter().map(|it| Token::parse(it.as_ref()?)));
        let stamp = |place: &usize| tokens[*place];
        let stored = |places: &[usize]| Stored {
            entry: found[places[0]].clone(),
            stamps: places[1..].iter().map(stamp).collect(),
        };
        self.places_of(reads).map(stored).collect()
    }
}

/// The keys share one buffer.
pub(crate) fn mget(first: Option<&str>, keys: &[&Key]) -> Command {
    let names = || first.into_iter().chain(keys.iter().map(|key| key.as_str()));
    let mut buffer = Vec::with_capacity(names().map(str::len).sum());
    names().for_each(|name| buffer.extend_from_slice(name.as_bytes()));
    let mut buffer = Bytes::from(buffer);
    Command::Read(names().map(|name| FredKey::from(buffer.split_to(name.len()))).collect())
}

pub(crate) fn values(reply: Value, len: usize) -> Result<Values, Error> {
    Ok(command::items("MGET", reply, len)?.into_iter().map(command::bytes).collect())
}

/// An entry's key, then its groups'.
pub(crate) struct Read(pub(crate) Keys);

impl Read {
    pub(crate) fn new(key: &Key, groups: &[Key]) -> Self {
        Self(std::iter::once(key).chain(groups).cloned().collect())
    }
}

impl Operation for Read {
    type Reply = Stored;
    const CAN_SPAN_SLOTS: bool = true;

    const FIRST_REPLY_SIZE: usize = 8 * BYTES_PER_WEIGHT;

    fn weight(&self) -> usize {
        1
    }

    async fn run(router: &Router, all: &[&Self], size: &ReplySize) -> Result<Vec<Stored>, Error> {
        let reads: Vec<&[Key]> = all.iter().map(|read| &read.0[..]).collect();
        let distinct = Distinct::of(&reads);
        let keys = &distinct.keys;
        if !router.deployment().layout().lets_reads_span_slots() {
            // They leave in one write. Not GET, for which a key of another type is an error.
            let read = async |key| {
                values(router.send(router.deployment().slot(key), &mget(None, &[key])).await?, 1)
            };
            let all = unconstrained(try_join_all(keys.iter().copied().map(read)));
            let found = Box::pin(all).await?.concat();
            size.saw(reads.len(), &found);
            return Ok(distinct.spread(&reads, &found));
        }
        // fred takes a reply of 3 to 5 items for a notice if it starts with a word like "message",
        // which anyone can store. So a key that nobody writes goes first.
        let blank = matches!(keys.len(), 3..=5).then(|| [keys[0].prefix(), ":{}"].concat());
        let extra = usize::from(blank.is_some());
        let found =
            values(router.send(0, &mget(blank.as_deref(), keys)).await?, keys.len() + extra)?;
        size.saw(all.len(), &found);
        Ok(distinct.spread(&reads, &found[extra..]))
    }
}
