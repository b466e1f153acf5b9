use dogpile::Settings;
use dogpile_harness::{Memcached, free_port};
use serde_json::{Value, json};

use super::*;

async fn host_from(settings: Value) -> Result<Region, String> {
    let settings: Settings = serde_json::from_value(settings).map_err(|it| it.to_string())?;
    Ok(region(settings.into_config().await.map_err(|it| it.to_string())?))
}

#[tokio::test]
async fn each_is_a_backend_and_a_fallback() {
    let (server, folder) = (Memcached::start(), tempfile::tempdir().unwrap());
    let file = format!("file://{}/my%20cache", folder.path().display());
    let down = format!("redis://127.0.0.1:{}", free_port());
    for settings in [
        json!({ "url": server.url(), "timeout": "30s", "pool_size": 2 }),
        json!({ "url": file, "timeout": "30s", "file_max_bytes": "10MiB" }),
        json!({ "url": down, "lazy": true, "fallback_url": server.url() }),
        json!({ "url": down.replace("redis", "memcache"), "lazy": true, "fallback_url": file }),
    ] {
        let [one, other] = [
            host_from(settings.clone()).await.unwrap(),
            host_from(settings.clone()).await.unwrap(),
        ];
        // Each empties a fallback as it arrives there.
        load(&other, "arrives", 0).await;
        let key = settings.to_string();
        assert_eq!([load(&one, &key, 1).await, load(&other, &key, 2).await], [1, 1], "{settings}");
    }
    assert!(folder.path().join("my cache").is_dir());
}

#[tokio::test]
async fn a_field_that_would_have_no_effect_is_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let (memcached, file) = (
        format!("memcache://127.0.0.1:{}", free_port()),
        format!("file://{}", folder.path().display()),
    );
    for (settings, cause) in [
        (json!({ "url": memcached, "password": "secret" }), "`password` is set, but only Redis"),
        (json!({ "url": memcached, "file_max_bytes": "1GiB" }), "`file_max_bytes` is set"),
        (json!({ "url": memcached }), "`url`: memcached at"),
        (json!({ "url": file, "pool_size": 2 }), "`pool_size` is set"),
        (json!({ "url": file, "file_max_bytes": 1 }), "at least 1 MiB"),
        (json!({ "url": "file://cache" }), "`url` must be like file:///"),
        (json!({ "url": "/cache" }), "`url` must be like file:///"),
        (json!({ "url": "file://" }), "`url` must be like file:///"),
        (json!({ "url": "file:cache" }), "`url` must be like file:///"),
    ] {
        let error = host_from(settings).await.unwrap_err();
        assert!(error.contains(cause) && !error.contains("secret"), "{error}");
    }
}
