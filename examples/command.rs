//! A command-line tool that is instant on its second run.
//!
//! `cargo run --example command --features file -- 97`, twice. Any number of runs can share the
//! folder: if they start together, one works and the others wait for it.

use std::env;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use dogpile::file::FileBackend;
use dogpile::{Config, cache_on_arguments};

/// Stands for a slow query or download.
#[cache_on_arguments(ttl = "1day")]
async fn divisors(number: u32) -> Vec<u32> {
    eprintln!("working…");
    tokio::time::sleep(Duration::from_secs(2)).await;
    (1..=number).filter(|it| number.is_multiple_of(*it)).collect()
}

fn cache_folder() -> Result<PathBuf, &'static str> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    let base = chosen.or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(base.ok_or("there is no home folder")?.join("dogpile-example"))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (started, number) = (Instant::now(), env::args().nth(1).map_or(Ok(360), |it| it.parse())?);
    dogpile::global()
        .configure(Config::new().backend(FileBackend::open(cache_folder()?).await?))?;

    println!("{:?}", divisors(number).await);
    eprintln!("in {:.1?}", started.elapsed());
    Ok(())
}
