//! Which values are shared. One load means that it was, and two that each host kept its own.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use dogpile::{BoxError, Codec, Config, Format, Json, MessagePack};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{data, four_calls, loads};
use crate::support::*;

data! {
    #[serde(tag = "kind")]
    enum Peer { Direct { ip: IpAddr } }
    struct Row { extra: Option<Value> }
    struct Account { id: u8, #[serde(skip)] key: String }
}

fn peer() -> Peer {
    Peer::Direct { ip: [127, 0, 0, 1].into() }
}

fn account(key: &str) -> Account {
    Account { id: 1, key: key.into() }
}

#[tokio::test]
async fn the_other_format_is_used_unless_the_attribute_names_a_codec() {
    assert_eq!(loads!(peer() => Peer), 1);
    assert_eq!(loads!(peer() => Peer, codec = MessagePack), 2);
    assert_eq!(loads!(in Config::new().format(Format::Json), f64::INFINITY => f64), 1);
    assert_eq!(loads!(f64::INFINITY => f64, codec = Json), 2);
}

#[tokio::test]
async fn what_no_format_can_carry_is_kept_in_each_process() {
    let rows = vec![Row { extra: Some(json!({})) }, Row { extra: Some(Value::Null) }];
    assert_eq!(loads!(rows => Vec<Row>), 2);
    assert_eq!(loads!(in Config::new().max_depth(2), json!([[[1]]]) => Value), 2);
}

#[tokio::test]
async fn what_is_over_the_size_bound_is_not_cached_at_all() {
    let small = || Config::new().max_value_bytes(100);
    assert_eq!(loads!(in small(), "x".repeat(200) => String), 4);
    assert_eq!(
        loads!(in small(), (Some(None), "x".repeat(200)) => (Option<Option<u8>>, String)),
        4
    );
}

#[tokio::test]
async fn a_skipped_field_is_found_by_partial_eq_or_by_debug() {
    #[derive(Clone, PartialEq, Serialize, Deserialize)]
    struct OnlyEq(u8, #[serde(skip)] u8);
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct OnlyDebug(u8, #[serde(skip)] u8);

    assert_eq!(loads!(account("k") => Account), 2);
    assert_eq!(loads!(account("") => Account), 1, "nothing is lost of this one");
    assert_eq!(loads!(Ok(vec![account("k")]) => Result<Vec<Account>, ()>), 2);
    let (results, loads) = four_calls!(Config::new(), OnlyEq(1, 2) => OnlyEq);
    assert!(results.iter().all(|it| it.1 == 2) && loads == 2);
    let (results, loads) = four_calls!(Config::new(), OnlyDebug(1, 2) => OnlyDebug);
    assert!(results.iter().all(|it| it.1 == 2) && loads == 2);
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct ById {
    id: u8,
    maybe: Option<Option<u8>>,
    #[serde(deserialize_with = "sorted")]
    ranking: Vec<u8>,
    bulk: Vec<u8>,
    #[serde(skip)]
    key: u8,
}

fn sorted<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    BTreeSet::deserialize(from).map(Vec::from_iter)
}

impl PartialEq for ById {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

#[tokio::test]
async fn an_id_only_partial_eq_lets_no_change_through() {
    for (value, expected) in [
        (ById::default(), 1),
        (ById { maybe: Some(None), ..ById::default() }, 2),
        (ById { ranking: vec![2, 1], ..ById::default() }, 2),
        (ById { key: 1, ..ById::default() }, 2),
        (ById { key: 1, bulk: vec![7; 10_000], ..ById::default() }, 2),
    ] {
        let (results, loads) = four_calls!(Config::new(), value.clone() => ById);
        assert!(results.iter().all(|result| format!("{result:?}") == format!("{value:?}")));
        assert_eq!((loads, results[3].key), (expected, value.key));
    }
}

#[tokio::test]
async fn nor_does_it_without_debug_to_gainsay_it() {
    #[derive(Clone, Serialize, Deserialize)]
    struct AllEqual(Option<Option<u8>>);

    impl PartialEq for AllEqual {
        fn eq(&self, _: &Self) -> bool {
            true
        }
    }

    let (results, loads) = four_calls!(Config::new(), AllEqual(Some(None)) => AllEqual);
    assert!(results.iter().all(|it| it.0 == Some(None)) && loads == 2);
}

#[tokio::test]
async fn nan_is_no_difference_and_hides_none() {
    data! {
        struct Reading { level: f64, #[serde(skip)] key: f32 }
    }
    for (level, key, expected) in [(-f64::NAN, 0.0, 1), (f64::NAN, 1.0, 2), (1.0, f32::NAN, 2)] {
        let (results, loads) = four_calls!(Config::new(), Reading { level, key } => Reading);
        let shown = format!("{:?}", Reading { level, key });
        assert!(results.iter().all(|result| format!("{result:?}") == shown));
        assert_eq!(loads, expected, "{shown}");
    }
}

#[tokio::test]
async fn a_value_without_a_nan_is_not_compared_with_itself() {
    thread_local!(static WOULD_HANG: Cell<bool> = const { Cell::new(false) });

    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Locking((), #[serde(skip)] u8);

    impl PartialEq for Locking {
        fn eq(&self, other: &Self) -> bool {
            WOULD_HANG.set(WOULD_HANG.get() || std::ptr::eq(self, other));
            self.1 == other.1
        }
    }

    assert_eq!((loads!(Locking((), 1) => Locking), WOULD_HANG.get()), (2, false));
}

#[tokio::test]
async fn the_order_of_a_hash_map_is_no_difference() {
    /// A set that serde cannot tell from a list.
    #[derive(Clone, Debug, PartialEq, Deserialize)]
    struct Bag(HashSet<u32>);

    impl Serialize for Bag {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            Vec::from_iter(&self.0).serialize(to)
        }
    }

    let map = (0..50).map(|n| (format!("{{{n}\", '"), (0..n).collect())).collect();
    assert_eq!(loads!(map => HashMap<String, HashSet<u32>>), 1);
    assert_eq!(loads!(Bag((0..50).collect()) => Bag), 1);
}

#[tokio::test]
async fn a_lossy_value_is_shared_and_everyone_gets_what_was_decoded() {
    let (results, loads) = four_calls!(Config::new(), account("k") => Account, lossy);
    assert_eq!((results, loads), (vec![account(""); 4], 1));
    let (results, loads) = four_calls!(Config::new(), Some(None) => Option<Option<u8>>, lossy);
    assert_eq!((results, loads), (vec![None; 4], 1));
    let json = || Config::new().format(Format::Json);
    assert_eq!(
        loads!(in json(), Some(f64::INFINITY) => Option<f64>, lossy),
        1,
        "it loses no more than it must"
    );
}

#[tokio::test]
async fn a_codec_of_your_own_is_held_to_the_same_rule() {
    struct IdOnly;

    impl Codec<Account> for IdOnly {
        fn encode(account: &Account) -> Result<Vec<u8>, BoxError> {
            Ok(vec![account.id])
        }

        fn decode(bytes: &[u8]) -> Result<Account, BoxError> {
            Ok(Account { id: bytes[0], key: String::new() })
        }
    }

    assert_eq!(loads!(account("") => Account, codec = IdOnly), 1);
    assert_eq!(loads!(account("k") => Account, codec = IdOnly), 2);
    let (results, loads) =
        four_calls!(Config::new(), account("k") => Account, codec = IdOnly, lossy);
    assert_eq!((results, loads), (vec![account(""); 4], 1));
}
