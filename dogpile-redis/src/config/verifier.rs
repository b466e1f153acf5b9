//! Which certificates a server may show.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
    verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` if checks are off.
    pub(super) usual: Option<Arc<WebPkiServerVerifier>>,
    /// These very certificates are accepted, whatever their names and dates.
    pub(super) pinned: Vec<CertificateDer<'static>>,
    /// The configured hosts. Their certificate also serves for a server that is known by its IP address.
    pub(super) hosts: Vec<ServerName<'static>>,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(usual) = self.usual.as_ref().filter(|_| !self.pinned.contains(shown)) else {
            return Ok(ServerCertVerified::assertion());
        };
        let verify = |name| usual.verify_server_cert(shown, chain, name, ocsp, now);
        let mut hosts = self.hosts.iter().filter(|_| matches!(name, ServerName::IpAddress(_)));
        verify(name).or_else(|error| hosts.find_map(|host| verify(host).ok()).ok_or(error))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.usual {
            Some(_) => verify_tls12_signature(message, shown, signature, &self.algorithms),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.pinned.contains(shown).then(|| public_key(shown)).flatten() {
            _ if self.usual.is_none() => Ok(HandshakeSignatureValid::assertion()),
            Some(key) => {
                verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
            }
            None => verify_tls13_signature(message, shown, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// rustls reads a certificate of X.509 version 1, which OpenSSL long made by default, only as an
/// authority's. That gives the key without its DER sequence around it.
fn public_key(certificate: &CertificateDer<'_>) -> Option<SubjectPublicKeyInfoDer<'static>> {
    let mut store = RootCertStore::empty();
    store.add(certificate.clone()).ok()?;
    let key = &store.roots.first()?.subject_public_key_info[..];
    let head = match u16::try_from(key.len()).ok()?.to_be_bytes() {
        [0, short @ ..0x80] => vec![0x30, short],
        [0, low] => vec![0x30, 0x81, low],
        [high, low] => vec![0x30, 0x82, high, low],
    };
    Some([&head, key].concat().into())
}
