use dogpile::cache_on_arguments;

struct Uuid;

#[cache_on_arguments(key = "Uuid")]
async fn by_id(_id: crate::Uuid) {}

#[cache_on_arguments(key = "String")]
async fn owned_form(_db: &Uuid, _name: &str) {}

#[cache_on_arguments(key = "(Vec<u8>, Option<String>)")]
async fn several(_bytes: &[u8], _name: Option<&str>) {}

#[cache_on_arguments(skip(_db, T))]
async fn result_depends_on_it<T: Default>(_db: T) -> T {
    T::default()
}

fn main() {}
