//! Passwords that run out.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use dogpile::ErrorKind;
use dogpile::redis::Credentials;

use super::*;

/// A server whose user has one token at a time.
struct Tokens {
    redis: Redis,
    current: Arc<AtomicU64>,
}

impl Tokens {
    fn start() -> Self {
        let tokens = Self { redis: Redis::start(), current: Arc::default() };
        tokens.rotate();
        tokens
    }

    fn rotate(&self) {
        let next = self.current.fetch_add(1, SeqCst) + 1;
        self.redis.run(&format!("ACL SETUSER app on resetpass >token{next} ~* &* +@all"));
    }

    fn config(&self, valid_for: std::time::Duration) -> RedisConfig {
        let current = self.current.clone();
        RedisConfig::url(self.redis.url()).username("app").credentials(move || {
            let token =
                Credentials::new(format!("token{}", current.load(SeqCst))).valid_for(valid_for);
            async { std::io::Result::Ok(token) }
        })
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lease_is_renewed_after_the_first_token_has_run_out() {
    let tokens = Tokens::start();
    let host = host(tokens.config(HOUR), strict());
    host.invalidate("k").await.unwrap();
    tokens.rotate();
    renews_leases(&host, std::slice::from_ref(&tokens.redis)).await;
    assert_eq!(host.stats().backend_errors, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn open_connections_log_in_again_in_time_and_notices_go_on() {
    let tokens = Tokens::start();
    let host = host(tokens.config(secs(2)), trusting());
    listening(&host, &tokens.redis).await;
    let clients = |kind| {
        let list = tokens.redis.run(&format!("CLIENT LIST TYPE {kind}")).text();
        Vec::from_iter(
            list.lines()
                .filter(|it| it.contains("user=app"))
                .map(|it| it.split(' ').next().unwrap().to_owned()),
        )
    };
    let (pool, subscriber) = (clients("normal"), clients("pubsub"));
    eventually("it logs in again", async || {
        let list = tokens.redis.run("CLIENT LIST TYPE normal").text();
        list.lines().any(|it| it.starts_with(&format!("{} ", pool[0])) && it.contains("cmd=auth"))
    })
    .await;
    eventually("another subscriber takes over", async || {
        clients("pubsub").iter().any(|it| !subscriber.contains(it))
    })
    .await;
    listening(&host, &tokens.redis).await;
    assert_eq!((clients("normal"), host.stats().backend_errors), (pool, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_provider_that_is_down_for_a_while_costs_one_warning_and_no_notices() {
    let (redis, log) = (Redis::start(), Log::from_now());
    let (shared, cause) = (Arc::new((AtomicBool::new(false), AtomicU64::new(0))), redis.address());
    let (is_down, failures) = &*shared.clone();
    let config = RedisConfig::url(allow(&redis, true)).credentials(move || {
        let is_down = shared.0.load(SeqCst);
        shared.1.fetch_add(is_down.into(), SeqCst);
        std::future::ready(if is_down {
            Err(cause.clone())
        } else {
            Ok(Credentials::new("secret").valid_for(secs(2)))
        })
    });
    let host = host(config, trusting());
    listening(&host, &redis).await;
    is_down.store(true, SeqCst);
    eventually("it is asked again and again", async || failures.load(SeqCst) >= 10).await;
    listening(&host, &redis).await;
    assert_eq!(log.lines(&["not renewed", &redis.address()]).len(), 1);
}

#[tokio::test]
async fn a_provider_that_fails_hangs_or_panics_is_named_as_the_cause() {
    let redis = Redis::start();
    for cause in ["no identity", "no answer", "panicked"] {
        let config = RedisConfig::url(redis.url()).connect_timeout(ms(200)).credentials(
            move || async move {
                match cause {
                    "no answer" => std::future::pending().await,
                    "panicked" => panic!("on purpose"),
                    _ => Err(cause),
                }
            },
        );
        let error = RedisBackend::connect(config).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Auth && error.to_string().contains(cause), "{error}");
    }
    assert!(!format!("{:?}", Credentials::new("hunter2")).contains("hunter2"));
}
