//! Connecting, and what is said when that fails.

use std::sync::LazyLock;

use dogpile::redis::{RedisBackend, RedisConfig};
use dogpile::{Config, ErrorKind, Region};
use dogpile_harness::{Redis, Signal, free_port};

use super::*;

async fn refusal(config: impl Into<RedisConfig>) -> (ErrorKind, String) {
    let config = config.into();
    let shown = format!("{config:?}");
    let error = RedisBackend::connect(config).await.expect_err(&shown);
    assert!(!format!("{error} {error:?} {shown}").contains("hunter2"), "{error} {shown}");
    (error.kind(), error.to_string())
}

#[tokio::test]
async fn connect_names_the_cause_and_never_the_password() {
    let (locked, open, hung) = (Redis::with("requirepass right"), Redis::start(), Redis::start());
    let no_auth = Redis::with("rename-command AUTH \"\"");
    hung.signal(Signal::Stop);
    let url = |address: String| RedisConfig::url(format!("redis://:hunter2@{address}"));
    let nobody = format!("127.0.0.1:{}", free_port());
    for (config, kind, cause) in [
        (url(nobody.clone()), ErrorKind::Unavailable, "refused"),
        (url(locked.address()), ErrorKind::Auth, "WRONGPASS"),
        (locked.url().into(), ErrorKind::Auth, "NOAUTH"),
        (url(no_auth.address()), ErrorKind::Auth, "unknown command"),
        (url(hung.address()).connect_timeout(ms(100)), ErrorKind::Timeout, "timed out"),
        (RedisConfig::url(open.url()).db(200), ErrorKind::Rejected, "DB index"),
        (RedisConfig::cluster([open.address()]), ErrorKind::Rejected, "cluster support disabled"),
        (RedisConfig::cluster([&nobody]), ErrorKind::Unavailable, "refused"),
        (
            RedisConfig::sentinel("cache", [&nobody]).sentinel_password("hunter2"),
            ErrorKind::Unavailable,
            "refused",
        ),
        (
            RedisConfig::unix(open.socket().with_extension("missing")),
            ErrorKind::Unavailable,
            "missing",
        ),
        ("http://:hunter2@localhost".into(), ErrorKind::Config, "scheme"),
        ("redis-sentinel://localhost".into(), ErrorKind::Config, "sentinelServiceName"),
        (RedisConfig::cluster([""; 0]), ErrorKind::Config, "at least one"),
        (RedisConfig::cluster(["redis://:hunter2@localhost"]), ErrorKind::Config, "host:port"),
        (url(open.address()).timeout(ms(0)), ErrorKind::Config, "`timeout`"),
        (url(open.address()).pool_size(0), ErrorKind::Config, "`pool_size`"),
    ] {
        let refusal = refusal(config).await;
        assert!(
            refusal.0 == kind && refusal.1.contains(cause),
            "expected {kind:?} with {cause:?}, got {refusal:?}"
        );
    }
}

#[cfg(not(feature = "tls"))]
#[tokio::test]
async fn a_tls_url_is_never_downgraded_to_plain_text() {
    let redis = Redis::start();
    assert!(refusal(format!("rediss://{}", redis.address())).await.1.contains("`tls` feature"));
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn tls_checks_both_certificates() {
    use dogpile::redis::TlsConfig;
    use dogpile_harness::Certs;

    let (certs, strangers) = (Certs::generate(), Certs::generate());
    let redis = certs.redis();
    let trusting = |certs: &Certs| TlsConfig::new().ca_pem(certs.read("ca.pem"));
    let showing = |tls: TlsConfig| tls.client_pem(certs.read("cert.pem"), certs.read("key.pem"));
    let config = |tls| RedisConfig::url(format!("rediss://{}", redis.address())).tls(tls);
    RedisBackend::connect(config(showing(trusting(&certs)).server_name("redis.test")))
        .await
        .unwrap();
    assert!(refusal(config(showing(trusting(&strangers)))).await.1.contains("ertificate"));
    assert!(
        refusal(config(showing(trusting(&certs)).server_name("other.test")))
            .await
            .1
            .contains("ertificate")
    );
    assert_eq!(refusal(config(trusting(&certs))).await.0, ErrorKind::Unavailable);
    assert!(refusal(config(TlsConfig::new().ca_pem("junk"))).await.1.contains("not PEM"));
}

#[tokio::test]
async fn sharing_begins_when_redis_starts_after_the_application() {
    let mut redis = Redis::start();
    redis.kill();
    let (a, origin) = (host(redis.url(), strict().breaker_cooldown(ms(50))), Origin::holding(1));
    assert_eq!(Calls::spawn(20, |_| origin.call(&a)).results().await, [1; 20]);
    assert_eq!((origin.call(&a).await, origin.loads()), (1, 1));
    redis.restart();
    recovered(&a).await;
    origin.call_with(&a, "later", lasting()).await;
    assert_eq!(host(redis.url(), strict()).get("later").await.unwrap(), Some(1_u64));
}

#[test]
fn a_static_region_works_from_one_runtime_after_another_and_from_two_at_once() {
    static REGION: LazyLock<Region> = LazyLock::new(|| Region::new("static"));
    let redis = Redis::start();
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let idle = runtime();
    REGION
        .configure(strict().backend(idle.block_on(RedisBackend::connect(redis.url())).unwrap()))
        .unwrap();
    for round in 1..=10 {
        assert_eq!(runtime().block_on(REGION.incr("n", 1, HOUR)).unwrap(), round);
    }
    assert_eq!(REGION.stats().backend_errors, 0);
    drop(idle);
    dogpile_harness::wait_until("only the subscriber is left", || {
        redis.info("connected_clients") == "2"
    });
}

#[tokio::test]
async fn closing_or_dropping_the_last_region_closes_the_connections() {
    let redis = Redis::start();
    let backend = patient(RedisConfig::url(redis.url()).pool_size(3));
    let [a, b] = [(); 2].map(|()| region(strict().backend(backend.clone())));
    let clients = async |count| {
        eventually("connections", async || redis.info("connected_clients") == count).await
    };
    a.close().await;
    for _ in 0..3 {
        b.invalidate("k").await.unwrap();
    }
    // The pool, the subscriber, and the connection that asks.
    clients("5").await;
    b.close().await;
    clients("1").await;
    host(redis.url(), Config::new()).invalidate("k").await.unwrap();
    clients("1").await;
}

#[tokio::test]
async fn databases_are_kept_apart() {
    let redis = Redis::start();
    let [zero, three] = [0, 3].map(|db| host(format!("{}/{db}", redis.url()), strict()));
    three.set("k", 3, &lasting()).await.unwrap();
    assert_eq!(
        (zero.get::<u8>("k").await.unwrap(), three.get("k").await.unwrap()),
        (None, Some(3))
    );
    eventually("each has its channel", async || redis.run("PUBSUB CHANNELS").texts().len() == 2)
        .await;
}
