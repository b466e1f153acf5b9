//! A host with `max_loads` and a tracking function, for `tests/origin.rs`. The worker cannot have
//! them, since it is also built against the first release.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use dogpile::{cache_on_arguments, global};
use tokio::io::{AsyncBufReadExt, BufReader, stdin};

static LOADS: AtomicU64 = AtomicU64::new(0);

#[cache_on_arguments(max_loads = 3, lock = 1, wait = "1h")]
async fn hang(_key: u64) {
    LOADS.fetch_add(1, SeqCst);
    std::future::pending::<()>().await;
}

#[cache_on_arguments(ttl = "1h", key = ())]
async fn user(name: &str) -> String {
    name.into()
}

#[cache_on_arguments(track_dependencies, ttl = "1h", key = ())]
async fn page(name: &str) -> String {
    user(name).await
}

/// Each line of its input is `hang`, `status`, `invalidate`, or else the name that a load finds.
#[tokio::main]
async fn main() {
    dogpile::init(std::env::args().nth(1).unwrap()).await.unwrap();
    let mut lines = BufReader::new(stdin()).lines();
    while let Some(line) = lines.next_line().await.unwrap() {
        match line.as_str() {
            "hang" => (0..10).for_each(|_| drop(tokio::spawn(hang(rand::random())))),
            "status" => println!("answer: {} {}", LOADS.load(SeqCst), global().stats().queued),
            "invalidate" => println!("answer: {:?}", user::invalidate("").await),
            name => println!("answer: {}", page(name).await),
        }
    }
}
