//! Direct calls, which have only serde to go by, and codecs.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;

use dogpile::{
    BoxError, Codec, Config, ErrorKind, Format, Json, MessagePack, Region, cache_on_arguments,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::*;

/// Loads `value` on one host. Returns whether another then finds it, and checks it if so.
async fn survives<T>(a: &Region, b: &Region, value: T) -> bool
where
    T: Serialize + DeserializeOwned + Clone + PartialEq + Debug + Send + Sync + 'static,
{
    a.invalidate("k").await.unwrap();
    let errors = a.stats().codec_errors;
    assert_eq!(a.get_or_create("k", &lasting(), || async { value.clone() }).await, value);
    let found = b.get::<T>("k").await.unwrap().inspect(|found| assert_eq!(*found, value));
    assert_eq!(a.stats().codec_errors - errors, u64::from(found.is_none()));
    found.is_some()
}

/// Any shape that serde has, for property tests.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Any {
    Unit,
    Flag(bool),
    Small(i8),
    Wide(u64, i128),
    Float(f64),
    Char(char),
    Text(String),
    Nested(Option<Option<u8>>),
    Maybe(Option<Box<Any>>),
    List(Vec<Any>),
    Map(HashMap<String, Any>),
    Set(HashSet<String>),
    Pairs(BTreeMap<(u8, u8), ()>),
    Fields { a: String, b: String },
}

impl Any {
    /// From a small alphabet, so that near misses and equal values are common.
    pub(crate) fn random(rng: &mut StdRng, depth: u32) -> Self {
        fn text(rng: &mut StdRng) -> String {
            const PIECES: [&str; 16] = [
                "a", ",", "'", "','", "(", ")", "=", "%", "%27", "{", "}", ":", "]", "None", "\n",
                "é",
            ];
            (0..rng.random_range(0..3))
                .map(|_| {
                    PIECES[rng.random_range(0..16)].repeat([1, 1, 1, 150][rng.random_range(0..4)])
                })
                .collect()
        }
        let len = rng.random_range(0..4);
        match rng.random_range(0..if depth == 0 { 11 } else { 14 }) {
            0 => Self::Unit,
            1 => Self::Flag(rng.random()),
            2 => Self::Small(rng.random_range(-12..=12)),
            3 => Self::Wide(1 << rng.random_range(0..64), -1 << (rng.random_range(0..16) * 8)),
            4 => Self::Float([f64::INFINITY, 1.0, rng.random(), 1e300][len]),
            5 => Self::Char(text(rng).chars().next().unwrap_or('a')),
            6 => Self::Text(text(rng)),
            7 => Self::Nested([None, Some(None), Some(Some(0)), Some(Some(1))][len]),
            8 => Self::Set((0..len).map(|_| text(rng)).collect()),
            9 => Self::Pairs(
                (0..len)
                    .map(|_| ((rng.random_range(0..13), rng.random_range(0..13)), ()))
                    .collect(),
            ),
            10 => Self::Fields { a: text(rng), b: text(rng) },
            11 => Self::Maybe((len > 0).then(|| Self::random(rng, depth - 1).into())),
            12 => Self::List((0..len).map(|_| Self::random(rng, depth - 1)).collect()),
            _ => Self::Map((0..len).map(|_| (text(rng), Self::random(rng, depth - 1))).collect()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
struct Unwritable;

impl Serialize for Unwritable {
    fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
        Err(serde::ser::Error::custom("no"))
    }
}

on_shared_backends! {
    async fn empty_values_are_cached_like_any_other(fleet: Fleet) {
        let (a, b) = (fleet.host(), fleet.strict_host());
        assert!(survives(&a, &b, None::<u8>).await && survives(&a, &b, ()).await && survives(&a, &b, String::new()).await);
    }

    async fn what_would_come_back_changed_is_not_shared(fleet: Fleet) {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(untagged)]
        enum Untagged { Narrow(u8), Wide(u64), Huge(u128) }

        let (a, b) = (fleet.host(), fleet.strict_host());
        assert!(!survives(&a, &b, Some(None::<u8>)).await);
        assert!(!survives(&a, &b, Some(())).await);
        assert!(!survives(&a, &b, Untagged::Wide(1)).await);
        assert!(!survives(&a, &b, Untagged::Huge(u128::MAX)).await);
        assert!(!survives(&a, &b, Unwritable).await);
        assert!(survives(&b, &fleet.host(), Untagged::Wide(256)).await, "and the lease is free");
    }

    async fn a_changed_struct_is_reloaded_once_and_never_misread(fleet: Fleet) {
        #[derive(Clone, Serialize, Deserialize)]
        struct Old { id: u8, age: u8 }
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        struct Swapped { age: u8, id: u8 }
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        struct Grown { id: u8, name: String }

        let (a, b, origin) = (fleet.host(), fleet.strict_host(), Origin::default());
        a.set("k", Old { id: 1, age: 2 }, &lasting()).await.unwrap();
        assert_eq!(b.get("k").await.unwrap(), Some(Swapped { id: 1, age: 2 }));
        for _ in 0..3 {
            let load = || async { origin.load().await; Grown { id: 1, name: "new".into() } };
            assert_eq!(b.get_or_create("k", &lasting(), load).await.name, "new");
        }
        assert_eq!((origin.loads(), b.stats().codec_errors), (1, 1));
    }
}

#[tokio::test]
async fn random_values_come_back_equal_or_not_at_all() {
    for (format, at_least) in [(Format::MessagePack, 900), (Format::Json, 900)] {
        let fleet = Fleet::memory();
        let (a, b) = (fleet.host_with(Config::new().format(format)), fleet.strict_host());
        let (mut rng, mut stored) = (StdRng::seed_from_u64(3), 0);
        for _ in 0..1000 {
            stored += u32::from(survives(&a, &b, Any::random(&mut rng, 3)).await);
        }
        assert!((at_least..1000).contains(&stored), "{format:?} stored {stored}");
    }
}

#[tokio::test]
async fn values_over_the_limits_are_not_shared() {
    let nested = |depth| {
        (0..depth).fold(serde_json::json!(1), |inner, _| serde_json::Value::Array(vec![inner]))
    };
    let fleet = Fleet::memory();
    let (a, b) = (fleet.host(), fleet.strict_host());
    assert!(survives(&a, &b, nested(128)).await && !survives(&a, &b, nested(129)).await);
    assert!(
        survives(&a, &b, "x".repeat((64 << 20) - 5)).await
            && !survives(&a, &b, "x".repeat(64 << 20)).await
    );

    let limited = fleet.host_with(Config::new().max_value_bytes(100).max_depth(3));
    for (value, setting) in [(nested(4), "max_depth"), ("x".repeat(100).into(), "max_value_bytes")]
    {
        let error = limited.set("k", value, &lasting()).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Codec && error.to_string().contains(setting), "{error}");
    }
}

/// No serde.
#[derive(Clone, Debug, PartialEq)]
struct Celsius(i8);

struct OneByte;

impl Codec<Celsius> for OneByte {
    fn encode(value: &Celsius) -> Result<Vec<u8>, BoxError> {
        Ok(if value.0 == 0 { Vec::new() } else { value.0.to_be_bytes().into() })
    }

    fn decode(bytes: &[u8]) -> Result<Celsius, BoxError> {
        Ok(Celsius(i8::from_be_bytes([bytes[0]])))
    }
}

#[tokio::test]
async fn a_custom_codec_needs_no_serde_and_its_panic_is_contained() {
    #[cache_on_arguments(codec = OneByte)]
    async fn temperature(degrees: i8) -> Result<Celsius, ()> {
        Ok(Celsius(degrees))
    }

    let fleet = Fleet::memory();
    let (a, b) = (fleet.host(), fleet.host());
    for (degrees, stored) in [(-5, Some(Ok(Celsius(-5)))), (0, None)] {
        assert_eq!(a.scope(temperature(degrees)).await, Ok(Celsius(degrees)));
        assert_eq!(b.scope(temperature::peek(degrees)).await, stored);
    }
    assert_eq!(a.stats().codec_errors, 1);
}

#[tokio::test]
async fn the_codec_option_overrides_the_regions_format() {
    #[cache_on_arguments(codec = Json)]
    async fn as_json() -> f64 {
        f64::INFINITY
    }

    #[cache_on_arguments(codec = MessagePack)]
    async fn as_message_pack() -> f64 {
        f64::INFINITY
    }

    for format in [Format::Json, Format::MessagePack] {
        let fleet = Fleet::memory();
        let load = async { (as_json().await, as_message_pack().await) };
        assert_eq!(
            fleet.host_with(Config::new().format(format)).scope(load).await,
            (f64::INFINITY, f64::INFINITY)
        );
        let shared = async { (as_json::peek().await, as_message_pack::peek().await) };
        assert_eq!(fleet.host().scope(shared).await, (None, Some(f64::INFINITY)));
    }
}
