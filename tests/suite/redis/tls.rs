//! The certificates that hosted services show.

use dogpile::Settings;
use dogpile::redis::TlsConfig;
use dogpile_harness::{Certs, Cluster};

use super::*;

fn server(certs: &Certs) -> String {
    format!("{}\ntls-auth-clients no", certs.settings())
}

async fn check(url: String, tls: TlsConfig) -> Result<(), String> {
    let backend = RedisBackend::connect(RedisConfig::url(url).tls(tls).timeout(PATIENCE)).await;
    backend.map_err(|error| error.to_string())?.check().await.map_err(|error| error.to_string())
}

fn trusting(certs: &Certs, file: &str) -> TlsConfig {
    TlsConfig::new().ca_pem(certs.read(file))
}

#[tokio::test]
async fn a_servers_own_certificate_can_be_pinned() {
    for make in [Certs::self_signed, Certs::version_1, || Certs::for_names(&["elsewhere.test"])] {
        let (certs, another) = (make(), make());
        let redis = Redis::with(&server(&certs));
        check(redis.url(), trusting(&certs, "cert.pem")).await.unwrap();
        assert!(
            check(redis.url(), trusting(&another, "cert.pem"))
                .await
                .unwrap_err()
                .contains("`ca_pem`")
        );
    }
}

#[tokio::test]
async fn checks_are_off_only_by_the_loudly_named_setting() {
    let certs = Certs::version_1();
    let redis = Redis::with(&server(&certs));
    for is_on in [true, false] {
        let text = format!(
            "url = 'valkeys://{}'\ntls_danger_accept_invalid_certs = {is_on}",
            redis.address()
        );
        assert_eq!(toml::from_str::<Settings>(&text).unwrap().into_config().await.is_ok(), is_on);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_that_announce_addresses_are_checked_against_the_urls_host() {
    let certs = Certs::for_names(&["localhost"]);
    let cluster = Cluster::with(3, &format!("{}\ntls-cluster yes", server(&certs)));
    let url = |start: &str| format!("{start}:{}", cluster.nodes[0].port());
    for start in ["rediss-cluster://localhost", "rediss://localhost"] {
        let host = host(RedisConfig::url(url(start)).tls(trusting(&certs, "ca.pem")), strict());
        host.set_many((0..20).map(|n| (n.to_string(), n)), &lasting()).await.unwrap();
    }
    let refusal =
        check(url("rediss-cluster://127.0.0.1"), trusting(&certs, "ca.pem")).await.unwrap_err();
    assert!(refusal.contains("`server_name`"), "{refusal}");
}
