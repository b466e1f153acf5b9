//! Which server a key is on, and its item there. `docs/formats.md` has the layout.

use std::cmp::Reverse;

use dogpile_core::backend::{Bytes, Key};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

const MAX_NAME: usize = 250;
const SLOTS: u16 = 1 << 14;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

pub(crate) struct Names {
    /// A hash of the servers. With another list a key may move, and must not find an old value.
    list: String,
    /// Each slot's server. A dead one's keys never go to another, for the same reason.
    owners: Vec<u16>,
}

/// A key as memcached knows it.
pub(crate) struct Name {
    pub(crate) text: String,
    /// The key, if it is too long for a name. Its item then starts with it, for a listing.
    long: Option<Key>,
}

/// What a listed name says of its key.
pub(crate) enum Listed {
    Key(Key),
    /// Its item has it.
    Hashed,
}

fn number(hash: blake3::Hash) -> u64 {
    hash.as_bytes()[..8].iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// The last step of SplitMix64. It must be the same in every build.
fn scatter(n: u64) -> u64 {
    let n = (n ^ n >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let n = (n ^ n >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    n ^ n >> 31
}

impl Names {
    /// Places slots by rendezvous hashing.
    pub(crate) fn new(servers: &[String]) -> Self {
        let seeds = Vec::from_iter(servers.iter().map(|it| number(blake3::hash(it.as_bytes()))));
        let owner = |slot: u16| {
            let best =
                (0..).zip(&seeds).min_by_key(|(_, seed)| Reverse(scatter(*seed ^ u64::from(slot))));
            best.map_or(0, |(server, _)| server)
        };
        // One server is the same list by whatever name a host knows it.
        let (list, owners) = match servers {
            [_] => (String::new(), Vec::new()),
            _ => (
                blake3::hash(servers.join(" ").as_bytes()).to_hex()[..8].into(),
                (0..SLOTS).map(owner).collect(),
            ),
        };
        Self { list, owners }
    }

    /// `None` if there is only one.
    pub(crate) fn server(&self, key: &Key) -> Option<usize> {
        (!self.owners.is_empty()).then(|| self.owners[usize::from(key.slot() % SLOTS)].into())
    }

    pub(crate) fn of(&self, key: &Key) -> Name {
        let mut text = String::with_capacity(self.list.len() + 1 + key.as_str().len());
        text.extend(
            [&*self.list, "/"].into_iter().chain(utf8_percent_encode(key.as_str(), ESCAPED)),
        );
        if text.len() <= MAX_NAME {
            return Name { text, long: None };
        }
        let hash = blake3::hash(key.as_str().as_bytes()).to_hex();
        Name { text: format!("{}#{hash}", self.list), long: Some(key.clone()) }
    }

    /// `None` for another program's item.
    pub(crate) fn parse(&self, name: &str) -> Option<Listed> {
        match name.strip_prefix(&self.list)?.split_at_checked(1)? {
            ("/", key) => {
                Some(Listed::Key(Key::from(&*percent_decode_str(key).decode_utf8().ok()?)))
            }
            ("#", hash) if hash.len() == 64 => Some(Listed::Hashed),
            _ => None,
        }
    }
}

impl Name {
    /// For reading its item as it is.
    pub(crate) fn listed(text: &str) -> Self {
        Self { text: text.into(), long: None }
    }

    pub(crate) fn wrap(&self, cell: Bytes) -> Bytes {
        let Some(key) = self.long.as_ref().map(Key::as_str) else { return cell };
        [&(key.len() as u32).to_be_bytes(), key.as_bytes(), &cell].concat().into()
    }

    /// Empty if the item is not this key's.
    pub(crate) fn unwrap(&self, item: Bytes) -> Bytes {
        match self.long.as_ref().map(Key::as_str) {
            None => item,
            Some(key) if key_in(&item) == Some(key) => item.slice(4 + key.len()..),
            Some(_) => Bytes::new(),
        }
    }
}

/// For the item under a hashed name.
pub(crate) fn key_in(item: &[u8]) -> Option<&str> {
    let (len, rest) = item.split_first_chunk()?;
    str::from_utf8(rest.get(..u32::from_be_bytes(*len) as usize)?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Version 1. Every later release must name and place keys so.
    #[test]
    fn names_and_places_are_as_pinned() {
        let one = Names::new(&["a:1".into()]);
        assert_eq!(one.of(&"p:{r/a b%25é}".into()).text, "/p:{r/a%20b%2525%C3%A9}");
        let long = one.of(&"k".repeat(250).as_str().into());
        assert_eq!(long.text, format!("#{}", blake3::hash(&[b'k'; 250]).to_hex()));
        assert_eq!(long.wrap("cell".into()), [&[0, 0, 0, 250][..], &[b'k'; 250], b"cell"].concat());

        let three = Names::new(&["a:1", "b:1", "c:1"].map(Into::into));
        assert_eq!(
            (&*three.of(&"k".into()).text, &three.owners[..12]),
            ("d4f5bf5c/k", &[0, 2, 1, 0, 1, 1, 0, 1, 1, 1, 1, 1][..])
        );
        for server in 0..3 {
            let share = three.owners.iter().filter(|it| **it == server).count();
            assert!((5200..5700).contains(&share), "{share}");
        }
    }
}
