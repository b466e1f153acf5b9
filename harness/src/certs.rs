use std::path::PathBuf;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PublicKeyData, SigningKey,
};
use tempfile::TempDir;

use crate::Redis;

/// A new authority, and a certificate from it for `127.0.0.1` and `redis.test`, which serves for
/// both the server and the client. The files are `ca.pem`, `cert.pem` and `key.pem`.
pub struct Certs(TempDir);

impl Certs {
    /// Makes them.
    pub fn generate() -> Self {
        Self::for_names(&["127.0.0.1", "redis.test"])
    }

    /// The same for other names.
    pub fn for_names(names: &[&str]) -> Self {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "test authority");
        let (authority_key, key) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
        let ca = authority.self_signed(&authority_key).unwrap().pem();
        let subject =
            CertificateParams::new(Vec::from_iter(names.iter().map(|it| it.to_string()))).unwrap();
        let cert = subject.signed_by(&key, &Issuer::new(authority, authority_key)).unwrap().pem();
        Self::write(ca, cert, &key)
    }

    /// One certificate that is its own authority and names no host, as OpenSSL makes by default.
    pub fn self_signed() -> Self {
        let (mut subject, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        subject.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let cert = subject.self_signed(&key).unwrap().pem();
        Self::write(cert.clone(), cert, &key)
    }

    /// The same as X.509 version 1, which `openssl x509 -req` made before OpenSSL 3.2.
    pub fn version_1() -> Self {
        let der = |tag: u8, parts: &[&[u8]]| {
            let body = parts.concat();
            let head = match (body.len() as u16).to_be_bytes() {
                [0, short @ ..0x80] => vec![tag, short],
                [0, low] => vec![tag, 0x81, low],
                [high, low] => vec![tag, 0x82, high, low],
            };
            [head, body].concat()
        };
        let key = KeyPair::generate().unwrap();
        let ecdsa_with_sha_256 = der(0x30, &[&der(6, &[b"\x2a\x86\x48\xce\x3d\x04\x03\x02"])]);
        let common_name = der(0x30, &[&der(6, &[b"\x55\x04\x03"]), &der(0x0c, &[b"redis"])]);
        let name = der(0x30, &[&der(0x31, &[&common_name])]);
        let dates = der(0x30, &[&der(0x17, &[b"200101000000Z"]), &der(0x17, &[b"490101000000Z"])]);
        let public_key = key.subject_public_key_info();
        let signed =
            der(0x30, &[&der(2, &[&[1]]), &ecdsa_with_sha_256, &name, &dates, &name, &public_key]);
        let signature = der(3, &[&[0], &key.sign(&signed).unwrap()]);
        let cert = pem::encode(&pem::Pem::new(
            "CERTIFICATE",
            der(0x30, &[&signed, &ecdsa_with_sha_256, &signature]),
        ));
        Self::write(cert.clone(), cert, &key)
    }

    fn write(ca: String, cert: String, key: &KeyPair) -> Self {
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
        Redis::with(&self.settings())
    }

    /// The lines of such a server's configuration.
    pub fn settings(&self) -> String {
        let [ca, cert, key] =
            ["ca.pem", "cert.pem", "key.pem"].map(|name| self.path(name).display().to_string());
        format!(
            "port 0\ntls-port {{port}}\ntls-ca-cert-file {ca}\ntls-cert-file {cert}\ntls-key-file {key}"
        )
    }
}
