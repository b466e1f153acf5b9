//! What is stored under which keys, and what happens when something else is.

use dogpile::{Format, cache_on_arguments};
use dogpile_harness::{Redis, Reply};

use super::*;

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
struct User {
    id: u64,
}

#[cache_on_arguments(namespace = "user", tags = ["t"], region = host.child("eu"), skip(host))]
async fn user(host: &Region, id: u64) -> User {
    User { id }
}

const GOLDEN_STAMPS: [&str; 5] = [
    "dogpile:{test}:stamp",
    "dogpile:{test.eu}:stamp",
    "dogpile:{test.eu:user}:stamp",
    "dogpile:{test#0538661423236a5d8df6286a8633369e}:stamp",
    "dogpile:{test.eu#0538661423236a5d8df6286a8633369e}:stamp",
];

const GOLDEN_SHAPE: u64 = 4_695_030_313_883_900_410;

/// Format version 1. Every later release must go on reading exactly this.
#[tokio::test]
async fn golden_entries_written_by_hand_are_read() {
    let redis = Redis::start();
    let host = host(redis.url(), strict());
    let born = redis.run("TIME").texts()[0].parse::<u64>().unwrap() * 1000;
    for (n, stamp) in GOLDEN_STAMPS.iter().enumerate() {
        redis.run(&format!("SET {stamp} 000000000000000{n}"));
    }
    for (encoding, value) in [(1, &b"\x81\xa2id\x2a"[..]), (2, br#"{"id":42}"#)] {
        let entry = [
            &[1, b'd', b'p', 0, encoding][..],
            b"REVISION",
            &born.to_be_bytes()[2..],
            b"\0\0\0\x36\xee\x80\0\0\0\0\0\0\0\0\0\0\0\x01\0\x05",
            &(value.len() as u32).to_be_bytes(),
            &0x0538661423236a5d8df6286a8633369e_u128.to_be_bytes(),
            [0_u64, 1, 2, 3, 4].map(u64::to_be_bytes).as_flattened(),
            value,
        ]
        .concat();
        redis.run_bytes(&[b"SET", b"dogpile:{test.eu:user(7)}", &entry]);
        assert_eq!(user(&host, 7).await, User { id: 42 });
    }
}

#[tokio::test]
async fn golden_keys_and_values_are_written_and_all_expire() {
    let redis = Redis::start();
    let host = host(redis.url(), strict());
    user(&host, 7).await;
    host.with_format(Format::Json).set("u:7 {x}", User { id: 7 }, &lasting()).await.unwrap();
    host.incr("n", -3, HOUR).await.unwrap();
    let entries = [
        ("dogpile:{test.eu:user(7)}", &b"\x81\xa2id\x07"[..]),
        ("dogpile:{test/u:7 %7Bx%7D}", br#"{"id":7}"#),
        ("dogpile:{test/n}", b"                  -3"),
    ];
    let (mut keys, mut expected) =
        (redis.run("KEYS *").texts(), [&GOLDEN_STAMPS[..], &entries.map(|(key, _)| key)].concat());
    keys.sort();
    expected.sort_unstable();
    assert_eq!(keys, expected);
    for (key, value) in entries {
        assert!(
            matches!(redis.run_bytes(&[b"GET", key.as_bytes()]), Reply::Bytes(entry) if entry.ends_with(value)),
            "{key}"
        );
    }
    let ttl = |key: &str| redis.run_bytes(&[b"PTTL", key.as_bytes()]).number();
    assert!((110_000..=240_000).contains(&ttl(entries[0].0)), "kept for fresh + stale");
    assert!(GOLDEN_STAMPS.iter().all(|stamp| ttl(stamp) > ttl(entries[0].0)));
}

#[tokio::test]
async fn a_key_recovers_from_whatever_is_put_there() {
    let redis = Redis::start();
    let host = host(redis.url(), strict());
    let (entry, lock, stamp) =
        ("dogpile:{test/k}", "dogpile:{test/k}:lock", "dogpile:{test}:stamp");
    for (damage, counted) in [
        (format!("SET {entry} garbage"), true),
        (format!("SET {entry} message"), true),
        (format!("SETRANGE {entry} 0 9"), true),
        (format!("APPEND {entry} x"), true),
        (format!("DEL {entry}; RPUSH {entry} x"), true),
        (format!("DEL {entry}; SET {lock} x"), false),
        (format!("DEL {entry}; HSET {lock} fence x lease y until z"), false),
        (format!("SET {stamp} x"), false),
        (format!("DEL {stamp}; SADD {stamp} x"), false),
        (format!("DEL {entry}; SCRIPT FLUSH"), false),
    ] {
        // With a tag the read has three keys, which is the length of a pub/sub message.
        let (origin, options) = (Origin::holding(1), lasting().tag("t"));
        host.set("k", 0_u64, &options).await.unwrap();
        let before = host.stats().codec_errors;
        damage.split(';').for_each(|command| drop(redis.run(command)));
        for _ in 0..2 {
            assert_eq!(
                promptly(origin.call_with(&host, "k", options.clone())).await,
                1,
                "{damage}"
            );
        }
        assert_eq!((origin.loads(), host.stats().codec_errors > before), (1, counted), "{damage}");
        assert_eq!(
            (redis.run(&format!("EXISTS {lock}")).number(), host.stats().backend_errors),
            (0, 0),
            "{damage}"
        );
    }
}

#[tokio::test]
async fn nothing_piles_up() {
    let redis = Redis::start();
    let (host, options) = (host(redis.url(), strict()), lasting().ttl(ms(20)).lock(ms(300)));
    for n in 0..50 {
        let tenant = host.child(n.to_string());
        let _ = tenant
            .try_get_or_create("k", &options.clone().tag(n), || async {
                if n % 2 == 0 { Ok(n) } else { Err(()) }
            })
            .await;
        tenant.invalidate_tag("never used").await.unwrap();
    }
    eventually("Redis is empty", async || redis.run("KEYS *").texts().is_empty()).await;
}

#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
struct EveryKind {
    numbers: (bool, char, u8, i64, f32, f64),
    lists: (String, Vec<u8>, Vec<()>, std::collections::HashSet<u8>),
    maps: (std::collections::BTreeMap<u8, u8>, indexmap::IndexMap<u8, u8>),
    newtype: Meters,
    choices: (Option<u8>, Option<Result<u8, u8>>),
    #[serde(skip_serializing_if = "Option::is_none")]
    omitted: Option<u8>,
    #[serde(skip)]
    skipped: u8,
}

#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
struct Meters(u8);

/// An entry whose digest of field names and types came out differently would not be used.
#[tokio::test]
async fn golden_shapes_are_written_and_a_private_value_leaves_an_empty_entry() {
    #[cache_on_arguments(namespace = "kinds", region = host, key = skipped)]
    async fn kinds(host: &Region, skipped: u8) -> EveryKind {
        EveryKind {
            lists: (String::new(), Vec::new(), vec![()], [].into()),
            choices: (None, Some(Ok(1))),
            skipped,
            ..EveryKind::default()
        }
    }

    let redis = Redis::start();
    let host = host(redis.url(), strict());
    let stored = async |skipped| {
        kinds(&host, skipped).await;
        let key = kinds::cache_key(&host, skipped).unwrap();
        let Reply::Bytes(entry) = redis.run_bytes(&[b"GET", key.as_bytes()]) else { panic!() };
        (key, entry)
    };
    let (key, entry) = stored(0).await;
    let start = [&entry[5..9], &entry[13..19], key.as_bytes()].concat();
    let checks =
        [&[][..], &GOLDEN_SHAPE.to_be_bytes()].map(|end| blake3::hash(&[&start, end].concat()));
    assert_eq!(entry[9..13], checks.map(|hash| hash.as_bytes()[..2].to_vec()).concat());

    let (_, entry) = stored(1).await;
    assert_eq!((entry[4], &entry[39..43], entry.len()), (1, &[0; 4][..], 43 + 2 * 8));
}

#[tokio::test]
async fn golden_dependencies_permits_and_expiries() {
    let redis = Redis::start();
    let host = host(redis.url(), strict());
    let load = async || {
        assert_eq!(redis.run("EXISTS dogpile:{test:(direct)1#}:0:lock").number(), 1);
        host.get::<u8>("used").await.unwrap()
    };
    host.get_or_create("page", &lasting().track_dependencies(true).max_loads(1), load).await;
    let mut stamps = redis.run("KEYS *#*:stamp").texts();
    stamps.sort();
    let tracked = "dogpile:{test#646570656e64733a747261636b65642e}:stamp";
    assert_eq!(stamps, ["dogpile:{test#646570656e64733a354e3332ab002354}:stamp", tracked]);

    let stamp = "dogpile:{test}:stamp";
    assert!(redis.run(&format!("MGET {stamp}")).texts()[0].ends_with("0000"));
    redis.run(&format!("SET {stamp} 0123456789abfffe EX 100"));
    // A full Redis must still let it through.
    redis.run("CONFIG SET maxmemory 1");
    host.expire_all().await.unwrap();
    assert_eq!(redis.run(&format!("MGET {stamp}")).texts(), ["0123456789abffff"]);
    assert!(redis.run(&format!("TTL {stamp}")).number() > 0);
    for _ in 0..2 {
        host.expire_all().await.unwrap();
        assert_eq!(redis.run(&format!("EXISTS {stamp}")).number(), 0);
    }
}
