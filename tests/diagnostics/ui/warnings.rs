#![deny(deprecated)]

use dogpile::cache_on_arguments;

#[cache_on_arguments(key = "String")]
async fn reads_as_a_type(_id: u64) {}

#[cache_on_arguments(skip(_db))]
async fn type_stays_in_the_key<E>(_db: E, _id: u64) {}

#[cache_on_arguments(key = id)]
async fn with_a_key_too<E>(_db: &mut E, id: u64) {}

#[cache_on_arguments(ttl = "5M")]
async fn months() {}

fn main() {}
