use dogpile::cache_on_arguments;

#[cache_on_arguments(time = 60)]
async fn time(_id: u8) {}

#[cache_on_arguments(size = 100)]
async fn size(_id: u8) {}

#[cache_on_arguments(max_size = 100)]
async fn max_size(_id: u8) {}

#[cache_on_arguments(result = true)]
async fn result(_id: u8) {}

#[cache_on_arguments(key = "u8", convert = "{ _id }")]
async fn convert(_id: u8) {}

#[cache_on_arguments(sync_writes = "by_key")]
async fn sync_writes(_id: u8) {}

fn main() {}
