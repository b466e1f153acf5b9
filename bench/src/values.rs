//! What it costs to store and to read a value, beside a clone of it. No network is involved.

use std::hint::black_box;
use std::time::{Duration, Instant};

use dogpile::{Config, MemoryBackend, Region, cache_on_arguments};
use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::rounds::race;

const LEN: usize = 256 << 10;
const TURN: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct File {
    name: String,
    data: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    id: u64,
    name: String,
    roles: Vec<String>,
}

trait Value:
    Clone + std::fmt::Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static
{
}

impl<T: Clone + std::fmt::Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static>
    Value for T
{
}

#[cache_on_arguments(region = region, key = (), ttl = 3600)]
async fn cached<T: Value>(region: &Region, value: &T) -> T {
    value.clone()
}

fn rate<R>(turn: Duration, work: impl Fn() -> R) -> f64 {
    let (started, mut calls) = (Instant::now(), 0_u32);
    while started.elapsed() < turn {
        black_box(work());
        calls += 1;
    }
    f64::from(calls) / started.elapsed().as_secs_f64()
}

fn row<T: Value>(name: &str, value: T) {
    let region = Region::new("values");
    region.configure(Config::new().backend(MemoryBackend::new()).local_max_entries(0)).unwrap();
    let store = || cached::refresh(&region, &value).now_or_never().unwrap();
    let read = || cached::peek(&region, &value).now_or_never().flatten().unwrap();
    assert_eq!(store(), read());
    let rates = race(
        TURN,
        [&|turn| rate(turn, || value.clone()), &|turn| rate(turn, store), &|turn| rate(turn, read)],
    );
    println!("| {name} | {} | {} | {} |", rates.cells(1e3), rates.lead_over(1), rates.lead_over(2));
}

pub(crate) fn run() {
    let data = Vec::from_iter((0..LEN).map(|n| (n % 251) as u8));
    let person = |id| Row { id, name: format!("person {id}"), roles: vec!["reader".into(); 3] };
    println!(
        "| Thousands a second | Clone | Load and store | Read | Clones per store | Clones per read |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    row("`Vec<u8>` of 256 KiB", data.clone());
    row("The same in a struct", File { name: "file".into(), data });
    row("A `String` of 256 KiB", "x".repeat(LEN));
    row("100 structs with strings and lists", Vec::from_iter((0..100).map(person)));
}
