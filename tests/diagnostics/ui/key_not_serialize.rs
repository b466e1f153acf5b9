use dogpile::cache_on_arguments;

struct Db;

#[cache_on_arguments]
async fn argument(_db: &Db, id: u64) -> u64 {
    id
}

#[cache_on_arguments(key = _db)]
async fn key(_db: Db) {}

impl Db {
    #[cache_on_arguments]
    async fn receiver(&self) {}
}

fn main() {}
