use dogpile::cache_on_arguments;

#[cache_on_arguments(tll = 5)]
async fn typo() {}

#[cache_on_arguments(ttl_seconds = 5)]
async fn longer() {}

#[cache_on_arguments(capacity = 5)]
async fn foreign() {}

#[cache_on_arguments(skip = id)]
async fn misused(_id: u8) {}

#[cache_on_arguments(ttl = 5 lock = 2)]
async fn no_comma() {}

fn main() {
    let _ = (typo(), typo::invalidate());
}
