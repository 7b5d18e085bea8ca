//! The listeners' certificate.

use std::sync::Arc;

use nearcopy_config::Config;
use nearcopy_core::{Error, Result};
use parking_lot::RwLock;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

/// It can be replaced while connections are accepted.
#[derive(Debug)]
pub(crate) struct Certificate(RwLock<Arc<CertifiedKey>>);

fn unusable(error: rustls::Error) -> Error {
    Error::invalid(format!("tls_cert and tls_key do not work: {error}"))
}

impl Certificate {
    /// There is none unless `config` names its files.
    pub(crate) fn read(config: &Config) -> Result<Option<Arc<Self>>> {
        let (cert, key) = match (&config.tls_cert, &config.tls_key) {
            (Some(cert), Some(key)) => (cert, key),
            (None, None) => return Ok(None),
            _ => return Err(Error::invalid("TLS needs both tls_cert and tls_key")),
        };
        let unreadable = |path: &std::path::Path, error| {
            Error::invalid(format!("{} is no usable PEM file: {error}", path.display()))
        };
        let chain = CertificateDer::pem_file_iter(cert)
            .and_then(Iterator::collect)
            .map_err(|error| unreadable(cert, error))?;
        let key = PrivateKeyDer::from_pem_file(key).map_err(|error| unreadable(key, error))?;

        let pair = CertifiedKey::from_der(chain, key, &default_provider()).map_err(unusable)?;
        Ok(Some(Arc::new(Self(RwLock::new(pair.into())))))
    }

    /// Later handshakes show `other`.
    pub(crate) fn replace(&self, other: &Self) {
        *self.0.write() = other.0.read().clone();
    }

    /// `protocols` are those that it announces.
    pub(crate) fn acceptor(self: &Arc<Self>, protocols: &[&str]) -> Result<TlsAcceptor> {
        let mut settings = rustls::ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        settings.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        Ok(Arc::new(settings).into())
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().clone())
    }
}
