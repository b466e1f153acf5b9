//! The smallest use. Set `REDIS_URL` to share the cache between processes.

use std::time::{Duration, Instant};

use dogpile::cache_on_arguments;

#[cache_on_arguments(ttl = 5, lock = 2)]
async fn user_name(id: u64) -> Result<String, std::io::Error> {
    println!("loading user {id}");
    tokio::time::sleep(Duration::from_millis(200)).await;
    Ok(format!("user {id}"))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    if let Ok(url) = std::env::var("REDIS_URL") {
        dogpile::init(url).await?;
    }
    let started = Instant::now();
    let calls: Vec<_> = (0..100).map(|_| tokio::spawn(user_name(7))).collect();
    for call in calls {
        assert_eq!(call.await??, "user 7");
    }
    println!("100 calls in {:.0?}, loads: {}", started.elapsed(), dogpile::global().stats().loads);
    Ok(())
}
