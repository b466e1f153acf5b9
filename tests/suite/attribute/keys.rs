//! Keys are canonical and unambiguous. The literal ones here are the stored format: never edit them.

use std::collections::{BTreeMap, HashMap, HashSet};

use dogpile::{Config, ErrorKind, cache_on_arguments};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::Serialize;

use super::shapes::unique;
use crate::support::*;
use crate::values::Any;

#[cache_on_arguments]
#[allow(dead_code)]
async fn plain(id: u64, name: &str) -> usize {
    id as usize + name.len()
}

#[cache_on_arguments(version = 2, region = dogpile::global().child("eu.a b"))]
#[allow(dead_code)]
async fn versioned<T: ?Sized, const N: u8>() {}

#[cache_on_arguments(namespace = "login", hash_key)]
#[allow(dead_code)]
async fn hashed(_token: &str) {}

/// The arguments part of the key for one argument.
macro_rules! written {
    ($type:ty: $value:expr) => {{
        #[cache_on_arguments(namespace = "f")]
        #[allow(dead_code)]
        async fn f(_argument: $type) {}
        f::cache_key($value)
            .unwrap()
            .strip_prefix("dogpile:{default:f(")
            .unwrap()
            .strip_suffix(")}")
            .unwrap()
            .to_owned()
    }};
}

#[test]
fn golden_function_names() {
    assert_eq!(
        plain::cache_key(7, "ada").unwrap(),
        "dogpile:{default:suite::attribute::keys::plain(7,'ada')}"
    );
    assert_eq!(
        versioned::cache_key::<str, 3>().unwrap(),
        "dogpile:{default.eu.a%20b:suite::attribute::keys::versioned@v2@<str, 3>()}"
    );
    assert_eq!(
        hashed::cache_key("secret").unwrap(),
        "dogpile:{default:login(#1817da914e1c7868997e13870949daa2a309ad73f77fd8c7e2d1cfb3561b794f)}"
    );
}

#[test]
fn golden_arguments() {
    #[derive(Serialize)]
    struct Id(u8);
    #[derive(Serialize)]
    struct Point {
        x: i8,
        y: (),
    }
    #[derive(Serialize)]
    enum Shape {
        Dot,
        Line(u8, u8),
        At(Point),
    }

    assert_eq!(
        written!((bool, i128, f64, f32, char): (true, -5, 1.0, 0.25, '\'')),
        "(true,-5,1.0,0.25,c'%27')"
    );
    assert_eq!(written!(&str: "a:b, {c}%#\n é"), "'a:b, %7Bc%7D%25%23%0A é'");
    assert_eq!(
        written!(&[Option<&str>]: &[None, Some("None"), Some("")]),
        "[None,Some('None'),Some('')]"
    );
    assert_eq!(written!(&std::ffi::CStr: c"hi"), "x'6869'");
    assert_eq!(written!(Id: Id(1)), "Id(1)");
    assert_eq!(
        written!(Vec<Shape>: vec![Shape::Dot, Shape::Line(1, 2), Shape::At(Point { x: -1, y: () })]),
        "[Shape::Dot,Shape::Line(1,2),Shape::At(Point(x=-1,y=()))]"
    );
    assert_eq!(written!(HashMap<u8, u8>: [(9, 1), (10, 2)].into()), "map[10=2,9=1]");
    assert_eq!(written!(BTreeMap<u8, u8>: [(9, 1), (10, 2)].into()), "map[10=2,9=1]");
    assert_eq!(written!(HashSet<&str>: ["b", "a"].into()), "set['a','b']");
    assert_eq!(written!(&str: &"x".repeat(198)).len(), 200);
    assert_eq!(
        written!(&str: &"x".repeat(199)),
        "#f13a782d0a31e707e5898c0764a73815b4499b185c8d9c12e9bf12a6c1be5683"
    );
}

#[tokio::test]
async fn equal_arguments_share_an_entry_and_different_ones_never_do() {
    #[cache_on_arguments(ttl = HOUR)]
    async fn f(_a: &Any, _b: &Any) -> u64 {
        unique()
    }

    let test = async {
        let (mut by_key, mut by_entry, mut repeats) = (HashMap::new(), HashMap::new(), 0);
        for seed in 0..10_000 {
            // Made twice, so that the hash maps in them are ordered differently.
            let [pair, twin] = [(); 2].map(|()| {
                let mut rng = StdRng::seed_from_u64(seed);
                (Any::random(&mut rng, 2), Any::random(&mut rng, 1))
            });
            let (key, entry) = (f::cache_key(&pair.0, &pair.1).unwrap(), f(&pair.0, &pair.1).await);
            assert_eq!(
                (&key, entry),
                (&f::cache_key(&twin.0, &twin.1).unwrap(), f(&twin.0, &twin.1).await),
                "seed {seed}"
            );
            repeats += u32::from(by_key.contains_key(&key));
            assert_eq!(*by_key.entry(key).or_insert(twin.clone()), pair, "seed {seed}");
            assert_eq!(*by_entry.entry(entry).or_insert(twin), pair, "seed {seed}");
        }
        assert!(repeats > 100 && by_key.len() > 5000);
    };
    region(Config::new().local_ttl(HOUR)).scope(test).await;
}

#[tokio::test]
async fn boundaries_between_arguments_count() {
    #[cache_on_arguments]
    async fn numbers(_a: u8, _b: u8) -> u64 {
        unique()
    }

    #[cache_on_arguments]
    async fn texts(_a: &str, _b: &str) -> u64 {
        unique()
    }

    isolated(async {
        assert_ne!(numbers(1, 23).await, numbers(12, 3).await);
        assert_ne!(texts("a:b", "c").await, texts("a", "b:c").await);
        assert_ne!(texts("a','b", "c").await, texts("a", "b','c").await);
        assert_ne!(texts("\0a", "").await, texts("a", "").await);
    })
    .await;
}

#[tokio::test]
async fn an_argument_that_cannot_be_written_runs_uncached() {
    #[cache_on_arguments]
    async fn f(_argument: &serde_json::Value, _lock: &std::cell::RefCell<u8>) -> u64 {
        unique()
    }

    isolated(async {
        let deep =
            (0..200).fold(serde_json::json!(1), |inner, _| serde_json::Value::Array(vec![inner]));
        let (flat, cell) = (serde_json::json!(1), std::cell::RefCell::new(0));
        assert_ne!(f(&deep, &cell).await, f(&deep, &cell).await);
        // Serde fails on a cell that is borrowed.
        std::mem::forget(cell.borrow_mut());
        assert_ne!(f(&flat, &cell).await, f(&flat, &cell).await);
        assert_eq!(dogpile::global().stats().key_errors, 4);
        assert_eq!(f::invalidate(&flat, &cell).await.unwrap_err().kind(), ErrorKind::Key);
    })
    .await;
}

#[tokio::test]
async fn a_map_that_keeps_its_order_keeps_it_in_the_key() {
    use indexmap::IndexMap;

    #[derive(Serialize)]
    #[serde(transparent)]
    struct Sort(IndexMap<&'static str, i8>);

    #[cache_on_arguments(namespace = "first")]
    async fn first(sort: &Sort, _pointer: std::sync::Arc<IndexMap<u8, u8>>) -> String {
        sort.0.keys().next().unwrap().to_string()
    }

    let [by_price, by_name] =
        [[("price", 1), ("name", -1)], [("name", -1), ("price", 1)]].map(|it| Sort(it.into()));
    let pairs = || IndexMap::from([(2, 0), (1, 0)]).into();
    isolated(async {
        assert_eq!(
            [first(&by_price, pairs()).await, first(&by_name, pairs()).await],
            ["price", "name"]
        )
    })
    .await;
    assert_eq!(
        first::cache_key(&by_price, pairs()).unwrap(),
        "dogpile:{default:first(map['price'=1,'name'=-1],map[2=0,1=0])}"
    );
}

#[test]
fn a_type_that_only_sounds_ordered_is_sorted() {
    #[derive(Serialize)]
    struct OrderMap {
        #[serde(flatten)]
        orders: BTreeMap<u8, u8>,
    }

    #[cache_on_arguments(namespace = "orders")]
    #[allow(dead_code)]
    async fn orders(_all: OrderMap) {}

    let key = orders::cache_key(OrderMap { orders: [(9, 0), (10, 0)].into() });
    assert_eq!(key.unwrap(), "dogpile:{default:orders(map[10=0,9=0])}");
}

#[tokio::test]
async fn a_skipped_type_parameter_is_not_in_the_key() {
    #[cache_on_arguments(namespace = "left_out", skip(db, E))]
    async fn left_out<E: Into<u64>>(db: E, id: u64) -> u64 {
        db.into() + id
    }

    #[cache_on_arguments(namespace = "with_key", key = id, skip(E))]
    async fn with_key<E: TryInto<u8>>(db: E, id: u64) -> Result<u8, E::Error> {
        db.try_into()
    }

    #[cache_on_arguments(namespace = "kept", skip(_db))]
    #[expect(deprecated)]
    async fn kept<E>(_db: E, _id: u64) {}

    isolated(async {
        assert_eq!([left_out(1_u8, 1).await, left_out(2_u32, 1).await], [2, 2]);
        left_out::invalidate(0_u32, 1).await.unwrap();
        assert_eq!(left_out(5_u8, 1).await, 6);
        let _ = (with_key(1_u32, 1).await, kept((), 1).await);
    })
    .await;
    assert_eq!(with_key::cache_key(0_u8, 1).unwrap(), "dogpile:{default:with_key(1)}");
    assert_eq!(kept::cache_key(0_u8, 1).unwrap(), "dogpile:{default:kept@<u8>(1)}");
}

#[test]
#[deny(deprecated)]
fn a_constant_key_that_is_no_type_needs_no_excuse() {
    macro_rules! accepted {
        ($($key:tt)*) => {$({
            #[cache_on_arguments(namespace = "constant", key = $key)]
            #[allow(dead_code)]
            async fn constant(_id: u64) {}
            assert!(constant::cache_key(1).unwrap().starts_with("dogpile:{default:constant('"));
        })*};
    }
    accepted!("all" "ALL" "user list" "it's (" "1e" "" "\"" "a:b" { "u64" });
}

#[tokio::test]
async fn the_order_of_a_slice_counts_even_if_its_members_have_none() {
    #[cache_on_arguments]
    async fn first(sets: &[std::collections::HashSet<u8>]) -> u8 {
        sets[0].iter().sum()
    }
    let both =
        async { [first(&[[1].into(), [2].into()]).await, first(&[[2].into(), [1].into()]).await] };
    assert_eq!(isolated(both).await, [1, 2]);
}
