//! What a URL asks of TLS, and the handshake.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use nearcopy_core::backend::blocking;
use nearcopy_core::{Error, Result};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, SupportedProtocolVersion};
use tokio_rustls::TlsConnector;

use super::certificate::Verifier;
use super::hosts::Stream;
use crate::error::unavailable;

/// Who may have signed a server's certificate.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Roots {
    /// Those in this file, and nobody else.
    File(PathBuf),
    /// The authorities that the operating system trusts.
    System,
    /// Those that browsers trust.
    Public,
}

/// What is checked of a server's certificate.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Verify {
    Nothing,
    Issuer(Roots),
    IssuerAndName(Roots),
}

#[derive(Clone)]
pub(crate) struct Tls {
    pub(crate) verify: Verify,
    /// The files of the client's own certificate and key.
    pub(crate) identity: Option<[PathBuf; 2]>,
    pub(crate) versions: Vec<&'static SupportedProtocolVersion>,
    pub(crate) sends_name: bool,
    /// The application protocol to announce.
    pub(crate) protocol: Option<&'static [u8]>,
}

/// Settings whose files have been read.
pub(crate) struct Connector(TlsConnector);

pub(crate) struct Encrypted {
    pub(crate) stream: Stream,
    pub(crate) certificate: Option<CertificateDer<'static>>,
}

impl Tls {
    pub(crate) fn new(verify: Verify, certificate: Option<PathBuf>, key: Option<PathBuf>) -> Self {
        // One file may hold both.
        let identity = certificate.map(|file| [file.clone(), key.unwrap_or(file)]);
        let versions = rustls::ALL_VERSIONS.to_vec();
        Self { verify, identity, versions, sends_name: true, protocol: None }
    }

    /// The files are read for each connection, so that they can be renewed without a restart.
    pub(crate) async fn connector(&self) -> Result<Connector> {
        let this = self.clone();
        blocking(move || Ok(Connector(Arc::new(this.config()?).into()))).await
    }

    fn config(&self) -> Result<ClientConfig> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = Verifier::new(provider.signature_verification_algorithms);
        let verifier = match &self.verify {
            Verify::Nothing => verifier,
            Verify::Issuer(roots) => trust(verifier, roots)?,
            Verify::IssuerAndName(roots) => trust(verifier, roots)?.checking_name(),
        };

        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&self.versions)
            .map_err(failed)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &self.identity {
            Some(files) => builder.with_client_cert_resolver(Arc::new(identity(files, &provider)?)),
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        config.alpn_protocols.extend(self.protocol.map(Vec::from));
        Ok(config)
    }
}

impl Connector {
    pub(crate) async fn handshake(&self, name: &str, stream: Stream) -> Result<Encrypted> {
        let name = ServerName::try_from(name.to_owned()).map_err(failed)?;
        let stream = self.0.connect(name, stream).await.map_err(failed)?;
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).cloned();
        Ok(Encrypted { stream: Box::new(stream), certificate })
    }
}

fn failed(cause: impl std::fmt::Display) -> Error {
    unavailable(format_args!("TLS failed: {cause}"))
}

fn trust(verifier: Verifier, roots: &Roots) -> Result<Verifier> {
    Ok(match roots {
        Roots::File(file) => verifier.trusting(certificates(file)?),
        Roots::System => {
            let found = rustls_native_certs::load_native_certs();
            match found.errors.first().filter(|_| found.certs.is_empty()) {
                Some(error) => return Err(failed(error)),
                None => verifier.trusting(found.certs),
            }
        }
        Roots::Public => verifier.trusting_public_roots(),
    })
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match all {
        Ok(all) if all.is_empty() => Err(failed(format!("{} has no certificate", file.display()))),
        all => all.map_err(|error| failed(format!("{}: {error}", file.display()))),
    }
}

/// rustls's usual way would parse the certificate, and refuse one of version 1.
fn identity([chain, key]: &[PathBuf; 2], provider: &CryptoProvider) -> Result<SingleCertAndKey> {
    let unusable = |error: &dyn std::fmt::Display| {
        failed(format!("{} must hold a key in PEM, with no passphrase: {error}", key.display()))
    };
    let key = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(&error))?;
    let key = provider.key_provider.load_private_key(key).map_err(|error| unusable(&error))?;
    Ok(CertifiedKey::new(certificates(chain)?, key).into())
}
