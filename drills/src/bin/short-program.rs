//! Programs that end, or fork, right after using the cache. `tests/lifetimes.rs` runs them.

use std::time::Duration;

use dogpile::backend::Token;
use dogpile::{Config, Options, cache_on_arguments, global, redis::RedisBackend};
use tokio::runtime::Runtime;

const HOUR: Duration = Duration::from_secs(3600);

type AnyError = Box<dyn std::error::Error>;

#[cache_on_arguments(lock = HOUR, wait = HOUR, key = ())]
async fn load(ending: &str) -> Result<u8, AnyError> {
    match ending {
        "succeed" => Ok(7),
        "panic" => panic!("on purpose"),
        "cancel" => std::future::pending().await,
        _ => Err("on purpose".into()),
    }
}

/// Never calls `close`.
async fn load_once(url: &str, ending: &str) -> Result<(), AnyError> {
    dogpile::init(url).await?;
    let time = if ending == "cancel" { Duration::from_millis(500) } else { HOUR };
    match tokio::time::timeout(time, load(ending)).await? {
        Err(_) if ending == "exit" => std::process::exit(1),
        result => println!("loaded {}", result?),
    }
    Ok(())
}

/// Does as each line of its input says, and answers with a line.
fn obey(name: &str, orders: impl Iterator<Item = String>) {
    let (runtime, options) = (Runtime::new().unwrap(), Options::new().ttl(HOUR));
    println!("{name} token: {}", Token::random());
    for order in orders {
        let answer = runtime.block_on(async {
            match order.split_once(' ') {
                Some(("set", value)) => {
                    format!("{:?}", global().set("k", value.to_owned(), &options).await)
                }
                Some(("load", key)) => {
                    let slow = || async {
                        println!("{name} is loading");
                        tokio::time::sleep(Duration::from_secs(2)).await;
                        name.to_owned()
                    };
                    global()
                        .get_or_create(key, &options.clone().lock(Duration::from_millis(600)), slow)
                        .await
                }
                _ => format!("{:?}", global().get::<String>("k").await),
            }
        });
        println!("{name} says: {answer}");
    }
}

/// The child takes over the input. Copies are trusted for an hour, so only notices can drop them.
#[cfg(unix)]
fn use_and_fork(url: &str) {
    let backend = RedisBackend::connect_lazy(url).unwrap();
    global().configure(Config::new().backend(backend).local_ttl(HOUR)).unwrap();
    obey("parent", ["load warm", "set old", "get"].map(String::from).into_iter());
    match fork::fork().unwrap() {
        fork::Fork::Child => obey("child", std::io::stdin().lines().map_while(Result::ok)),
        fork::Fork::Parent(child) => {
            obey("parent", std::iter::empty());
            let runtime = Runtime::new().unwrap();
            let get = || runtime.block_on(global().get::<String>("k")).unwrap();
            while get().is_none_or(|value| value != "child's") {
                std::thread::sleep(Duration::from_millis(5));
            }
            println!("parent heard the child");
            fork::waitpid(child).unwrap();
        }
    }
}

fn main() -> Result<(), AnyError> {
    match &Vec::from_iter(std::env::args())[1..] {
        #[cfg(unix)]
        [url, mode] if mode == "fork" => {
            use_and_fork(url);
            Ok(())
        }
        [url, ending] => Runtime::new()?.block_on(load_once(url, ending)),
        _ => Err("usage: short-program URL fork|succeed|fail|exit|panic|cancel".into()),
    }
}
