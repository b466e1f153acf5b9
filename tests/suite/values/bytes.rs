//! Byte vectors are stored as bytes, and those that were stored as lists still open.

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

use dogpile::backend::{Key, Source};
use dogpile::{Backend, cache_on_arguments};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{data, four_calls, loads};
use crate::support::*;

data! {
    struct File { name: String, parts: Vec<Option<Part>> }
    enum Part { Plain(Vec<u8>), Shared { data: Arc<[u8]> } }
    #[serde(tag = "kind")]
    enum Tagged { Blob { data: Vec<u8> } }
}

fn noise(len: usize) -> Vec<u8> {
    (0..len).map(|n| 128 + (n % 127) as u8).collect()
}

#[cache_on_arguments(namespace = "file")]
async fn file() -> File {
    let parts = [Part::Plain(noise(50_000)), Part::Shared { data: noise(50_000).into() }];
    File { name: "f".into(), parts: parts.map(Some).into() }
}

#[tokio::test]
async fn they_take_their_own_size_wherever_they_are_and_any_reader_opens_them() {
    let fleet = Fleet::memory();
    let (value, key) =
        fleet.host().scope(async { (file().await, file::cache_key().unwrap()) }).await;
    let stored =
        fleet.backend().read(&Key::from(&*key), &[], Source::Primary).await.unwrap().entry.unwrap();
    assert!((100_000..100_200).contains(&stored.len()), "{} bytes", stored.len());
    assert_eq!(fleet.host().scope(file::peek()).await.as_ref(), Some(&value));
    // After the header and two stamps. This is how the first release decodes.
    assert_eq!(
        <dogpile::MessagePack as dogpile::Codec<File>>::decode(&stored[59..]).unwrap(),
        value
    );
}

#[tokio::test]
async fn one_that_was_stored_as_a_list_is_used() {
    let (fleet, bytes) = (Fleet::memory(), noise(1000));
    let as_list = Vec::from_iter(bytes.iter().copied().map(u16::from));
    fleet.host().set("k", as_list, &lasting()).await.unwrap();
    assert_eq!(
        fleet.host().get_or_create("k", &lasting(), || async { Vec::<u8>::new() }).await,
        bytes
    );
}

#[tokio::test]
async fn a_direct_get_still_reads_one_as_a_list() {
    let fleet = Fleet::memory();
    fleet.host().set("k", (vec![200_u8; 100],), &lasting()).await.unwrap();
    assert_eq!(fleet.host().get::<Value>("k").await.unwrap(), Some(json!([vec![200; 100]])));
    assert_eq!(fleet.host().get("k").await.unwrap(), Some((vec![200_u32; 100],)));
}

#[tokio::test]
async fn also_into_a_type_that_takes_no_bytes() {
    data! {
        #[serde(untagged)]
        enum Buffered { Only(Vec<(u64, i16, f64, String, Vec<u8>)>) }
    }
    let fleet = Fleet::memory();
    let rows = Vec::from_iter((0..20).map(|n| {
        (1 << (3 * n), -50 * n, 0.5, "x".repeat(20 * n as usize), noise(20 * n as usize))
    }));
    fleet.host().set("k", rows.clone(), &lasting()).await.unwrap();
    assert_eq!(fleet.host().get("k").await.unwrap(), Some(Buffered::Only(rows)));
}

#[tokio::test]
async fn where_serde_cannot_read_bytes_they_are_still_shared() {
    assert_eq!(
        loads!(Tagged::Blob { data: noise(1000) } => Tagged, codec = dogpile::MessagePack),
        1
    );
}

#[tokio::test]
async fn a_large_one_is_not_printed_when_partial_eq_looks_at_it() {
    thread_local!(static PRINTS: Cell<u32> = const { Cell::new(0) });

    #[derive(Clone, PartialEq, Serialize, Deserialize)]
    struct Image<T>(T, #[serde(skip)] u8);

    impl<T: fmt::Debug> fmt::Debug for Image<T> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            PRINTS.set(PRINTS.get() + 1);
            self.0.fmt(f)
        }
    }

    assert_eq!((loads!(Image(noise(10_000), 0) => Image<Vec<u8>>), PRINTS.get()), (1, 0));
    assert_eq!((loads!(Image("é".repeat(5000), 0) => Image<String>), PRINTS.get()), (1, 0));
    assert_eq!(loads!(Image(noise(10_000), 1) => Image<Vec<u8>>), 2);
}
