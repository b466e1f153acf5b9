use dogpile::cache_on_arguments;

#[cache_on_arguments(ttl = 5, ttl = 6)]
async fn repeated() {}

#[cache_on_arguments(jitter = 0.5, jitter_fn = |ttl| ttl)]
async fn two_jitters() {}

#[cache_on_arguments(skip(_a), key = _b)]
async fn skip_and_key(_a: u8, _b: u8) {}

#[cache_on_arguments(background)]
async fn exclusive(_connection: &mut u8) {}

fn main() {}
