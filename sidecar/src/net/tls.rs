//! The listeners' certificate.

use std::sync::Arc;

use nearcopy_config::Config;
use nearcopy_core::{Error, Result};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

/// `protocols` are those that it announces.
pub(crate) fn acceptor(config: &Config, protocols: &[&str]) -> Result<Option<TlsAcceptor>> {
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
    let settings = rustls::ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions();
    let settings =
        settings.and_then(|settings| settings.with_no_client_auth().with_single_cert(chain, key));
    let mut settings = settings
        .map_err(|error| Error::invalid(format!("tls_cert and tls_key do not work: {error}")))?;
    settings.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
    Ok(Some(Arc::new(settings).into()))
}
