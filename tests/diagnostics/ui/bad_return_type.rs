use dogpile::cache_on_arguments;

#[derive(serde::Serialize, serde::Deserialize)]
struct NotClone;

#[derive(Clone)]
struct NotSerde;

#[cache_on_arguments]
async fn borrowed(text: &str) -> &str {
    text
}

#[cache_on_arguments]
async fn borrowed_ok<'a>(text: &'a str) -> Result<Option<&'a str>, ()> {
    Ok(Some(text))
}

#[cache_on_arguments]
async fn opaque() -> impl Clone {}

#[cache_on_arguments]
async fn not_clone() -> NotClone {
    NotClone
}

#[cache_on_arguments]
async fn not_serde() -> Result<NotSerde, String> {
    Ok(NotSerde)
}

fn main() {}
