//! Seeded values with serde's attributes and common field types.

use std::collections::HashMap;
use std::net::IpAddr;

use chrono::{DateTime, FixedOffset, NaiveDate, Utc};
use dogpile::{Config, Format, cache_on_arguments};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use uuid::Uuid;

use super::data;
use crate::support::*;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Raw(Box<RawValue>);

impl PartialEq for Raw {
    fn eq(&self, other: &Self) -> bool {
        self.0.get() == other.0.get()
    }
}

data! {
    enum Node {
        Time(DateTime<Utc>),
        Zoned(DateTime<FixedOffset>),
        Date(NaiveDate),
        Id(Uuid),
        Price(Decimal),
        Address(IpAddr),
        Json(Option<Value>),
        Raw(Raw),
        Bytes(Vec<u8>),
        Wide(u128),
        Float(f64),
        Skipped { id: u8, #[serde(skip)] key: u8 },
        WriteOnly { #[serde(skip_deserializing)] total: u8 },
        Defaulted { #[serde(default = "seven", skip_serializing_if = "is_zero")] limit: u8 },
        With(#[serde(with = "chrono::serde::ts_seconds")] DateTime<Utc>),
        List(Vec<Node>),
        Flattened(Box<Flattened>),
        Internal(Box<Internal>),
        Adjacent(Box<Adjacent>),
        Untagged(Box<Untagged>),
    }

    struct Flattened { id: u8, #[serde(flatten)] inner: Inner, #[serde(flatten)] rest: HashMap<String, u8> }
    struct Inner { node: Node }
    #[serde(tag = "kind")]
    enum Internal { Empty, Full { node: Node } }
    #[serde(tag = "kind", content = "body")]
    enum Adjacent { Empty, Full(Node) }
    /// The last two look alike to serde.
    #[serde(untagged)]
    enum Untagged { Full { node: Node }, First(u8), Second(u8) }
}

fn seven() -> u8 {
    7
}

fn is_zero<N: Default + PartialEq>(n: &N) -> bool {
    *n == N::default()
}

fn random(rng: &mut StdRng, depth: u32) -> Node {
    let (small, pick) = (rng.random_range(0..3_u8), rng.random_range(0..4));
    let nanos = [0, 0, 123_456_789][usize::from(small)];
    let time = DateTime::from_timestamp(rng.random_range(0..4_000_000_000), nanos).unwrap();
    match rng.random_range(0..if depth == 0 { 15 } else { 27 }) {
        0 => Node::Time(time),
        1 => Node::Zoned(
            time.with_timezone(&FixedOffset::east_opt(i32::from(small) * 1800).unwrap()),
        ),
        2 => Node::Date(time.date_naive()),
        3 => Node::Id(Uuid::from_u128(rng.random())),
        4 => Node::Price(Decimal::new(rng.random_range(-999..999) * 10, small.into())),
        5 => Node::Address(if small == 0 {
            rng.random::<[u8; 16]>().into()
        } else {
            rng.random::<[u8; 4]>().into()
        }),
        6 => Node::Json(
            [None, Some(Value::Null), Some(json!({"a": [1, -2, 0.5, null]})), Some(json!("s"))]
                [pick]
                .clone(),
        ),
        7 => Node::Raw(Raw(RawValue::from_string(
            ["1.0", "{\"a\" : [ ]}", "null", "\"{\""][pick].into(),
        )
        .unwrap())),
        8 => Node::Bytes((0..[0, 3, 40, 5000][pick]).map(|n: u32| n as u8).collect()),
        9 => Node::Wide(u128::MAX >> [0, 100][pick % 2]),
        10 => Node::Float([f64::NEG_INFINITY, -0.0, rng.random(), 1e300][pick]),
        11 => Node::Skipped { id: 1, key: small },
        12 => Node::WriteOnly { total: small },
        13 => Node::Defaulted { limit: small },
        14 => Node::With(time),
        15..19 => Node::List((0..small).map(|_| random(rng, depth - 1)).collect()),
        19..21 => {
            let rest = (0..small).map(|n| (format!("k{n}"), n)).collect();
            Node::Flattened(
                Flattened { id: 1, inner: Inner { node: random(rng, depth - 1) }, rest }.into(),
            )
        }
        21..23 if pick == 0 => Node::Internal(Internal::Empty.into()),
        21..23 => Node::Internal(Internal::Full { node: random(rng, depth - 1) }.into()),
        23..25 if pick == 0 => Node::Adjacent(Adjacent::Empty.into()),
        23..25 => Node::Adjacent(Adjacent::Full(random(rng, depth - 1)).into()),
        _ if pick == 0 => {
            Node::Untagged([Untagged::First, Untagged::Second][usize::from(small % 2)](1).into())
        }
        _ => Node::Untagged(Untagged::Full { node: random(rng, depth - 1) }.into()),
    }
}

#[cache_on_arguments(key = round)]
async fn node(round: u32, value: &Node) -> Node {
    value.clone()
}

/// Whether a format carries it by itself. This is judged without dogpile.
fn can_be_carried(value: &Node) -> bool {
    fn carries<C: dogpile::Codec<Node>>(value: &Node) -> bool {
        C::encode(value).and_then(|bytes| C::decode(&bytes)).is_ok_and(|back| back == *value)
    }
    carries::<dogpile::MessagePack>(value) || carries::<dogpile::Json>(value)
}

#[tokio::test]
async fn every_value_comes_back_equal_and_is_shared_if_a_format_can_carry_it() {
    for format in [Format::MessagePack, Format::Json] {
        let fleet = Fleet::memory();
        let [a, b] =
            [(); 2].map(|()| fleet.host_with(Config::new().format(format).local_ttl(ms(0))));
        let (mut rng, mut private) = (StdRng::seed_from_u64(11), 0);
        for round in 0..1500 {
            let (value, before) = (random(&mut rng, 3), a.stats().loads + b.stats().loads);
            for host in [&a, &b, &a, &b] {
                assert_eq!(host.scope(node(round, &value)).await, value);
            }
            let (loads, is_shared) =
                (a.stats().loads + b.stats().loads - before, can_be_carried(&value));
            assert_eq!(loads, if is_shared { 1 } else { 2 }, "{value:?}");
            private += u32::from(!is_shared);
        }
        assert!((150..750).contains(&private), "both outcomes must be common: {private}");
    }
}
