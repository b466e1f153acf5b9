//! Each companion of a cached function, in turn.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use dogpile::cache_on_arguments;

/// Every read gives a higher price, so that loads can be told from hits.
struct Db(AtomicU32);

#[cache_on_arguments(ttl = "5m", skip(db))]
async fn price(db: &Db, item: &str) -> u32 {
    println!("  (loading {item})");
    db.0.fetch_add(1, Relaxed)
}

#[tokio::main]
async fn main() -> Result<(), dogpile::Error> {
    let db = Db(AtomicU32::new(1));
    println!("key: {}", price::cache_key(&db, "tea")?);
    println!("peek before any call: {:?}", price::peek(&db, "tea").await);
    println!("first call: {}", price(&db, "tea").await);
    println!("past the cache: {}", price::call_without_cache(&db, "tea").await);
    println!("second call: {}", price(&db, "tea").await);

    price::save_to_cache(100, &db, "tea").await?;
    println!("after save_to_cache: {}", price(&db, "tea").await);
    println!("refresh: {}", price::refresh(&db, "tea").await);

    price::expire(&db, "tea").await?;
    println!("stale after expire: {:?}", price::peek(&db, "tea").await);
    price::invalidate(&db, "tea").await?;
    println!("gone after invalidate: {:?}", price::peek(&db, "tea").await);

    price(&db, "tea").await;
    price::invalidate_all().await?;
    println!("gone after invalidate_all: {:?}", price::peek(&db, "tea").await);
    Ok(())
}
