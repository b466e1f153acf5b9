use dogpile::cache_on_arguments;

#[cache_on_arguments(error_ttl = 1)]
async fn not_clone() -> std::io::Result<u8> {
    Ok(1)
}

#[cache_on_arguments(error_ttl = 1)]
async fn no_result() -> u8 {
    1
}

#[cache_on_arguments(error_ttl = 1, clone_error = Clone::clone)]
async fn not_send() -> Result<u8, std::rc::Rc<str>> {
    Ok(1)
}

#[cache_on_arguments(clone_error = |error| error)]
async fn no_error() -> u8 {
    1
}

#[cache_on_arguments(max_loads = 0)]
async fn no_loads() {}

fn main() {}
