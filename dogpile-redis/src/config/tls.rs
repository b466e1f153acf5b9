use std::fmt;
use std::sync::Arc;

use dogpile_core::Error;
use fred::types::config::TlsConnector;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use crate::error;

/// Certificates for TLS. By default the system's authorities are trusted, and none is shown.
#[derive(Clone, Default)]
#[must_use]
pub struct TlsConfig {
    ca: Option<Vec<u8>>,
    client: Option<(Vec<u8>, Vec<u8>)>,
    pub(super) server_name: Option<String>,
}

impl TlsConfig {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts these authorities, in PEM, in place of the system's.
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca = Some(pem.into());
        self
    }

    /// Shows the server this certificate chain, and proves it with this key. Both in PEM.
    pub fn client_pem(mut self, chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        self.client = Some((chain.into(), key.into()));
        self
    }

    /// Checks every certificate against this name instead of the address. Sentinel and Cluster
    /// usually announce IP addresses, which certificates seldom hold.
    pub fn server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = Some(name.into());
        self
    }

    pub(super) fn connector(&self) -> Result<TlsConnector, Error> {
        let mut roots = RootCertStore::empty();
        let (trusted, _) = roots.add_parsable_certificates(match &self.ca {
            Some(pem) => certificates("CA", pem)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        if trusted == 0 {
            return Err(error::config(
                "TLS: no usable CA certificate; give one with `TlsConfig::ca_pem`",
            ));
        }
        let failed = |cause| error::config(format_args!("TLS: {cause}"));
        // Named, because rustls panics if it has to choose between two providers.
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but is far lighter to build"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let builder = ClientConfig::builder_with_provider(Arc::new(provider));
        let builder = builder
            .with_safe_default_protocol_versions()
            .map_err(failed)?
            .with_root_certificates(roots);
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
        f.debug_struct("TlsConfig").field("server_name", &self.server_name).finish_non_exhaustive()
    }
}
