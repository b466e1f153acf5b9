use dogpile::cache_on_arguments;

#[cache_on_arguments(ttl = "5 parsecs")]
async fn unit() {}

#[cache_on_arguments(ttl = 0)]
async fn zero() {}

#[cache_on_arguments(lock = -1)]
async fn negative() {}

#[cache_on_arguments(wait = 1.5)]
async fn fraction() {}

#[cache_on_arguments(stale = 99999999999999999999999)]
async fn absurd() {}

#[cache_on_arguments(jitter = -0.5)]
async fn jitter() {}

#[cache_on_arguments(version = "two")]
async fn version() {}

fn main() {}
