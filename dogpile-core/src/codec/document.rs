//! Compares two encoded values without knowing their type.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use super::Encoding;
use super::digest::{self, mix};

/// Whether they have the same fields and contents. Order does not count, since any list may be a
/// hash set, and nor does it whether bytes are stored as such or as a list of numbers.
pub(super) fn are_alike(encoding: Encoding, a: &[u8], b: &[u8]) -> bool {
    let read = |bytes| match encoding {
        Encoding::Json => serde_json::from_slice::<Digest>(bytes).ok(),
        _ => rmp_serde::from_slice(bytes).ok(),
    };
    a == b || read(a).is_some_and(|a| Some(a) == read(b))
}

#[derive(PartialEq)]
struct Digest(u64);

#[derive(Clone, Copy)]
enum Kind {
    Nothing = 1,
    Bool,
    Integer,
    Float,
    Text,
    List,
    Map,
}

impl Kind {
    fn of<E>(self, content: u64) -> Result<Digest, E> {
        Ok(Digest(mix(self as u64, content)))
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Digester)
    }
}

struct Digester;

impl<'de> Visitor<'de> for Digester {
    type Value = Digest;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<Digest, E> {
        Kind::Nothing.of(0)
    }

    fn visit_bool<E>(self, b: bool) -> Result<Digest, E> {
        Kind::Bool.of(b.into())
    }

    fn visit_u64<E>(self, n: u64) -> Result<Digest, E> {
        Kind::Integer.of(n)
    }

    fn visit_i64<E>(self, n: i64) -> Result<Digest, E> {
        Kind::Integer.of(n as u64)
    }

    fn visit_f64<E>(self, x: f64) -> Result<Digest, E> {
        Kind::Float.of(if x.is_nan() { u64::MAX } else { x.to_bits() })
    }

    fn visit_str<E>(self, text: &str) -> Result<Digest, E> {
        Kind::Text.of(digest::of_bytes(text.as_bytes()))
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Digest, E> {
        let number = |byte: &u8| mix(Kind::Integer as u64, (*byte).into());
        Kind::List.of(bytes.iter().map(number).fold(0, u64::wrapping_add))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<Digest, D::Error> {
        inner.deserialize_any(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Digest, A::Error> {
        let mut sum = 0_u64;
        while let Some(Digest(item)) = items.next_element()? {
            sum = sum.wrapping_add(item);
        }
        Kind::List.of(sum)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Digest, A::Error> {
        let mut sum = 0_u64;
        while let Some((Digest(key), Digest(value))) = members.next_entry()? {
            sum = sum.wrapping_add(mix(key, value));
        }
        Kind::Map.of(sum)
    }
}
