use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use tempfile::TempDir;

use crate::Redis;

/// A new authority, and a certificate from it for `127.0.0.1` and `redis.test`, which serves for
/// both the server and the client. The files are `ca.pem`, `cert.pem` and `key.pem`.
pub struct Certs(TempDir);

impl Certs {
    /// Makes them.
    pub fn generate() -> Self {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "test authority");
        let (authority_key, key) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
        let ca = authority.self_signed(&authority_key).unwrap().pem();
        let subject =
            CertificateParams::new(["127.0.0.1".to_owned(), "redis.test".to_owned()]).unwrap();
        let cert = subject.signed_by(&key, &Issuer::new(authority, authority_key)).unwrap().pem();
        let certs = Self(TempDir::new().unwrap());
        for (name, pem) in [("ca.pem", ca), ("cert.pem", cert), ("key.pem", key.serialize_pem())] {
            std::fs::write(certs.path(name), pem).unwrap();
        }
        certs
    }

    /// Where one of the files is.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// What one of the files holds.
    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// A server that speaks only TLS, and demands a client certificate.
    pub fn redis(&self) -> Redis {
        let [ca, cert, key] =
            ["ca.pem", "cert.pem", "key.pem"].map(|name| self.path(name).display().to_string());
        Redis::with(&format!(
            "port 0\ntls-port {{port}}\ntls-ca-cert-file {ca}\ntls-cert-file {cert}\ntls-key-file {key}"
        ))
    }
}
