//! A host with `local` functions, for `tests/local.rs`. The worker cannot have them, since it is
//! also built against the first release.

use std::time::Duration;

use dogpile::{cache_on_arguments, global};

#[derive(Clone)]
struct NotSerde(String);

#[cache_on_arguments(local, ttl = "1h", key = (), tags = ["t"])]
async fn slow(value: String) -> NotSerde {
    tokio::time::sleep(Duration::from_millis(20)).await;
    NotSerde(value)
}

#[cache_on_arguments(local, ttl = "1h", key = (), tags = ["t"])]
fn plain(value: String) -> NotSerde {
    NotSerde(value)
}

/// Each line of its input is `invalidate`, or else the value that loads are to return.
#[tokio::main]
async fn main() {
    dogpile::init(std::env::args().nth(1).unwrap()).await.unwrap();
    for line in std::io::stdin().lines().map(Result::unwrap) {
        if line == "invalidate" {
            global().invalidate_tag("t").await.unwrap();
            continue;
        }
        let mut values = Vec::new();
        for call in [(); 50].map(|()| tokio::spawn(slow(line.clone()))) {
            values.push(call.await.unwrap().0);
        }
        values.push(plain(line).0);
        values.dedup();
        println!("answer: {} after {} loads", values.join(" and "), global().stats().loads);
    }
}
