use std::fmt;
use std::sync::Arc;

use dogpile_core::Error;
use fred::types::config::TlsConnector;
use rustls::client::WebPkiServerVerifier;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};

use super::verifier::Verifier;
use crate::address::Address;
use crate::error;

/// Certificates for TLS. By default the system's authorities are trusted, and none is shown.
#[derive(Clone, Default)]
#[must_use]
pub struct TlsConfig {
    ca: Option<Vec<u8>>,
    client: Option<(Vec<u8>, Vec<u8>)>,
    pub(super) server_name: Option<String>,
    accepts_any: bool,
}

impl TlsConfig {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts these authorities, in PEM, in place of the system's.
    ///
    /// A server's own certificate can be among them, such as a self-signed one. That pins it: it is
    /// accepted whatever names and dates it has.
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca = Some(pem.into());
        self
    }

    /// Shows the server this certificate chain, and proves it with this key. Both in PEM.
    pub fn client_pem(mut self, chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        self.client = Some((chain.into(), key.into()));
        self
    }

    /// Checks every certificate against this name instead of the address. Without it, a server that is
    /// known by its IP address, as Sentinel and Cluster announce them, may show the certificate of a
    /// host in the URL.
    pub fn server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = Some(name.into());
        self
    }

    /// **Turns all checks of the server's certificate off.** Anyone who can intercept the connection
    /// can then read and change everything, the password included. Pin the certificate with
    /// [`ca_pem`](Self::ca_pem) if you can.
    pub fn danger_accept_invalid_certs(mut self, accept: bool) -> Self {
        self.accepts_any = accept;
        self
    }

    fn verifier(
        &self,
        configured: &[Address],
        provider: &Arc<CryptoProvider>,
    ) -> Result<Verifier, Error> {
        let algorithms = provider.signature_verification_algorithms;
        if self.accepts_any {
            tracing::warn!(target: "dogpile", "Redis's certificate is not checked: `danger_accept_invalid_certs` is on");
            return Ok(Verifier { usual: None, pinned: Vec::new(), hosts: Vec::new(), algorithms });
        }
        let pinned = self.ca.as_ref().map(|pem| certificates("CA", pem)).transpose()?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(
            pinned.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
        );
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone())
            .build()
            .map_err(|_| {
                error::config("TLS: no usable CA certificate; give one with `TlsConfig::ca_pem`")
            })?;
        let name = |address: &Address| match address {
            Address::Tcp(host, _) if self.server_name.is_none() => host.to_string().try_into().ok(),
            _ => None,
        };
        let hosts = configured
            .iter()
            .filter_map(name)
            .filter(|it| matches!(it, ServerName::DnsName(_)))
            .collect();
        Ok(Verifier { usual: Some(usual), pinned: pinned.unwrap_or_default(), hosts, algorithms })
    }

    pub(super) fn connector(&self, configured: &[Address]) -> Result<TlsConnector, Error> {
        let failed = |cause| error::config(format_args!("TLS: {cause}"));
        // Named, because rustls panics if it has to choose between two providers.
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but is far lighter to build"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = self.verifier(configured, &provider)?;
        let builder = ClientConfig::builder_with_provider(provider);
        let builder = builder
            .with_safe_default_protocol_versions()
            .map_err(failed)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        Ok(TlsConnector::from(match &self.client {
            Some((chain, key)) => {
                let key = PrivateKeyDer::from_pem_slice(key)
                    .map_err(|_| error::config("TLS: the client key is not a PEM private key"))?;
                builder
                    .with_client_auth_cert(certificates("client", chain)?, key)
                    .map_err(failed)?
            }
            None => builder.with_no_client_auth(),
        }))
    }
}

fn certificates(whose: &str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    let parsed = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    parsed
        .filter(|all| !all.is_empty())
        .ok_or_else(|| error::config(format_args!("TLS: the {whose} certificate is not PEM")))
}

impl fmt::Debug for TlsConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsConfig")
            .field("server_name", &self.server_name)
            .field("danger_accept_invalid_certs", &self.accepts_any)
            .finish_non_exhaustive()
    }
}
