use dogpile::cache_on_arguments;

#[cache_on_arguments(skip(database))]
async fn get(db: &str, id: usize) -> usize {
    db.len() + id
}

fn main() {}
