//! Settings from TOML, YAML, JSON and the environment.

use dogpile::Settings;

use crate::support::*;

fn from_env(pairs: &[(&str, &str)]) -> Result<Settings, envy::Error> {
    envy::prefixed("CACHE_")
        .from_iter(pairs.iter().map(|(name, value)| (format!("CACHE_{name}"), (*value).to_owned())))
}

#[tokio::test]
async fn every_format_gives_the_same_region() {
    let all: [Settings; 4] = [
        toml::from_str("ttl = 90\njitter = 0\nstale = '500ms'\nmax_value_bytes = 1_000\nformat = 'json'").unwrap(),
        serde_yaml_ng::from_str("ttl: 1m 30s\njitter: 0.0\nstale: 500ms\nmax_value_bytes: 1000\nformat: JSON\nlock:").unwrap(),
        serde_json::from_str(r#"{"ttl": "90s", "jitter": 0, "stale": "0.5s", "max_value_bytes": 1000, "format": "json"}"#).unwrap(),
        from_env(&[("TTL", "90"), ("JITTER", "0"), ("STALE", " 500ms\r"), ("MAX_VALUE_BYTES", "1000"), ("FORMAT", "json")]).unwrap(),
    ];
    for settings in all {
        let (region, clock) = on_manual_clock(settings.into_config().await.unwrap());
        let options = dogpile::Options::new();
        region.set("large", "x".repeat(1000), &options).await.unwrap_err();
        region.set("large only as JSON", vec![100; 300], &options).await.unwrap_err();
        region.set("k", 1, &options).await.unwrap();
        for (wait, expected) in [(90_499, true), (1, false)] {
            clock.advance(ms(wait));
            assert_eq!(region.contains("k").await.unwrap(), expected);
        }
    }
}

#[tokio::test]
async fn the_origins_protections_can_be_defaults() {
    let fields = [("MAX_LOADS", "1"), ("ERROR_TTL", "3600"), ("TRACK_DEPENDENCIES", "true")];
    let (host, origin) =
        (region(from_env(&fields).unwrap().into_config().await.unwrap()), Origin::default());
    let (sharing, options) = (host.clone_error(u8::clone), lasting());
    for error in [1, 2] {
        assert_eq!(
            sharing.try_get_or_create("fails", &options, async || Err::<(), _>(error)).await,
            Err(1)
        );
    }
    host.get_or_create("page", &options, || origin.call(&host)).await;
    host.invalidate("k").await.unwrap();
    assert!(!host.contains("page").await.unwrap());
    let _never = origin.pause();
    let _calls = Calls::spawn(2, |key| origin.call_with(&host, &key.to_string(), lasting()));
    queued(&host, 1).await;
}

#[tokio::test]
async fn a_size_may_have_a_unit() {
    for (size, bytes) in
        [("2KiB", 2048), ("2 kb", 2000), ("0.001 MB", 1000), ("1ki", 1024), ("900B", 900)]
    {
        let settings =
            from_env(&[("MAX_VALUE_BYTES", size), ("LOCAL_MAX_BYTES", "64 GiB")]).unwrap();
        let region = region(settings.into_config().await.unwrap());
        let error = region.set("k", "x".repeat(3000), &lasting()).await.unwrap_err();
        assert!(error.to_string().contains(&format!("({bytes})")), "{size}: {error}");
    }
}

#[tokio::test]
async fn a_unit_of_time_may_be_in_any_case_and_an_empty_field_is_unset() {
    let shown =
        async |pairs| format!("{:?}", from_env(pairs).unwrap().into_config().await.unwrap());
    assert_eq!(
        shown(&[("LOCAL_TTL", "500MS"), ("TTL", "1H 2Min"), ("WAIT", "1M")]).await,
        shown(&[("LOCAL_TTL", "500ms"), ("TTL", "62m"), ("WAIT", "1month")]).await
    );
    let empty = ["TTL", "URL", "REPLICAS", "JITTER", "FORMAT", "DISABLED", "LOCAL_MAX_BYTES"]
        .map(|it| (it, ""));
    assert_eq!(shown(&empty).await, shown(&[]).await);
    assert_ne!(shown(&[("PREFIX", "")]).await, shown(&[]).await, "keys have been stored under it");
}

#[test]
fn a_wrong_field_is_named() {
    for (field, value, cause) in [
        ("ttl_secs", "5", "unknown field"),
        ("ttl", "soon", "duration"),
        ("ttl", "-1", "duration"),
        ("local_ttl", "500", "with a unit"),
        ("jitter", "1,5", "0 to 100"),
        ("max_depth", "70000", "whole number"),
        ("disabled", "maybe", "true or false"),
        ("format", "xml", "json"),
        ("local_max_bytes", "64 parsecs", "64MiB"),
        ("max_value_bytes", "-1kb", "64MiB"),
    ] {
        for message in [
            toml::from_str::<Settings>(&format!("{field} = '{value}'"))
                .unwrap_err()
                .message()
                .to_owned(),
            serde_yaml_ng::from_str::<Settings>(&format!("{field}: {value}"))
                .unwrap_err()
                .to_string(),
            from_env(&[(&field.to_uppercase(), value)]).unwrap_err().to_string(),
        ] {
            assert!(
                message.contains(&format!("`{field}`")) && message.contains(cause),
                "{message}"
            );
        }
    }
    for json in [r#"{"ttl": [1]}"#, r#"{"ttl": {}}"#, r#"{"ttl": 1, "ttl": 2}"#] {
        assert!(serde_json::from_str::<Settings>(json).unwrap_err().to_string().contains("`ttl`"));
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn redis_fields_apply_in_any_order_and_passwords_never_show() {
    let redis = dogpile_harness::Redis::with("requirepass 0123456");
    let yaml =
        format!("password: 0123456\ndb: 2\ntimeout: 10s\nprefix: shop\nurl: {}", redis.url());
    let settings: Settings = serde_yaml_ng::from_str(&yaml).unwrap();
    let shown = format!("{settings:?}");
    region(settings.into_config().await.unwrap()).set("k", 1, &lasting()).await.unwrap();
    assert!(redis.info("db2").starts_with("keys=2") && !shown.contains("123456"), "{shown}");

    for (json, cause) in [
        (r#"{"password": 123456}"#.to_owned(), "`password` must be a string"),
        (r#""redis://:123456@localhost""#.to_owned(), "`url` field"),
        (r#"{"password": "123456"}"#.to_owned(), "`url` is not"),
        (r#"{"url": "redis://:123456@localhost:x"}"#.to_owned(), "`url`: invalid Redis URL"),
        (format!(r#"{{"url": "redis://:123456@{}"}}"#, redis.address()), "refused the credentials"),
        (format!(r#"{{"url": "{}", "fallback_url": "x:123456"}}"#, redis.url()), "`fallback_url`"),
        (format!(r#"{{"url": "{}", "replicas": ["x:123456"]}}"#, redis.url()), "`replicas`"),
    ] {
        let message = match serde_json::from_str::<Settings>(&json) {
            Ok(settings) => {
                format!("{settings:?} {}", settings.clone().into_config().await.unwrap_err())
            }
            Err(error) => error.to_string(),
        };
        assert!(message.contains(cause) && !message.contains("123456"), "{message}");
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn lazy_settings_do_not_wait_for_redis() {
    let url = format!("redis://127.0.0.1:{}", dogpile_harness::free_port());
    from_env(&[("URL", &url)]).unwrap().into_config().await.unwrap_err();
    let region =
        region(from_env(&[("URL", &url), ("LAZY", "true")]).unwrap().into_config().await.unwrap());
    assert_eq!(Origin::holding(1).call(&region).await, 1);
    assert!(region.stats().backend_errors > 0);
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn certificates_come_from_files() {
    let certs = dogpile_harness::Certs::generate();
    let redis = certs.redis();
    let [ca, cert, key] =
        ["ca.pem", "cert.pem", "key.pem"].map(|name| certs.path(name).display().to_string());
    let fields = [
        ("URL", &redis.url()[..]),
        ("TLS_CA_FILE", &ca),
        ("TLS_CERT_FILE", &cert),
        ("TLS_KEY_FILE", &key),
    ];
    region(from_env(&fields).unwrap().into_config().await.unwrap()).invalidate("k").await.unwrap();
    assert!(
        from_env(&fields[..3])
            .unwrap()
            .into_config()
            .await
            .unwrap_err()
            .to_string()
            .contains("`tls_key_file`")
    );
}
