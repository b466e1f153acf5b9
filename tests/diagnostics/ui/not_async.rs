use dogpile::cache_on_arguments;

#[cache_on_arguments]
fn blocking(id: u64) -> u64 {
    id
}

#[cache_on_arguments]
struct NotAFunction;

fn main() {}
