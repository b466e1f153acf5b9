//! Setting up leaves half of the compiler's `recursion_limit` to the async functions around it.
//! In a crate of its own, since the compiler counts only what it has not been through before.

#![recursion_limit = "64"]

#[tokio::test]
async fn setting_up_compiles_with_half_the_usual_limit() {
    dogpile::init("no URL").await.unwrap_err();
    drop(dogpile::Settings::default().into_config().await.unwrap());
}
