//! The socket that is served on: TCP or Unix, with TLS or without.

use std::io;
use std::sync::Arc;

use nearcopy_config::Config;
use nearcopy_core::{Error, Result};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use crate::service::Access;

pub(crate) trait Connection: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Connection for T {}

enum Socket {
    Tcp(TcpListener),
    #[cfg(unix)]
    Unix(tokio::net::UnixListener),
}

pub(crate) struct Listener {
    socket: Socket,
    pub(super) tls: Option<TlsAcceptor>,
    pub(crate) url: String,
}

impl Listener {
    pub(crate) async fn bind(config: &Config) -> Result<Self> {
        let (tls, address) = (acceptor(config)?, config.listen.as_str());
        let failed = |error: io::Error| {
            Error::invalid(format!(
                "cannot listen on {address}: {error}; choose another address with --listen"
            ))
        };
        #[cfg(unix)]
        if let Some(path) = address.strip_prefix("unix:") {
            use std::os::unix::fs::{FileTypeExt, PermissionsExt};
            // A socket that nobody answers on was left by a process that was killed.
            if std::fs::metadata(path).is_ok_and(|file| file.file_type().is_socket())
                && tokio::net::UnixStream::connect(path).await.is_err()
            {
                std::fs::remove_file(path).map_err(failed)?;
            }
            let socket = Socket::Unix(tokio::net::UnixListener::bind(path).map_err(failed)?);
            std::fs::set_permissions(path, PermissionsExt::from_mode(0o660)).map_err(failed)?;
            return Ok(Self { socket, tls, url: address.to_owned() });
        }
        let listener =
            TcpListener::bind(addresses(config).await?.as_slice()).await.map_err(failed)?;
        let url = format!(
            "http{}://{}",
            if tls.is_some() { "s" } else { "" },
            listener.local_addr().map_err(failed)?
        );
        Ok(Self { socket: Socket::Tcp(listener), tls, url })
    }

    pub(super) async fn accept(&self) -> io::Result<Box<dyn Connection>> {
        match &self.socket {
            Socket::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                Ok(Box::new(stream))
            }
            #[cfg(unix)]
            Socket::Unix(listener) => Ok(Box::new(listener.accept().await?.0)),
        }
    }
}

/// Checks the listener's settings without taking its address.
pub(crate) async fn check(config: &Config) -> Result<()> {
    acceptor(config)?;
    if config.listen.starts_with("unix:") {
        Access::new(config).map(drop)
    } else {
        addresses(config).await.map(drop)
    }
}

async fn addresses(config: &Config) -> Result<Vec<std::net::SocketAddr>> {
    let address = &config.listen;
    let unusable = |error| {
        Error::invalid(format!(
            "cannot listen on {address}: {error}; give one such as 127.0.0.1:7070"
        ))
    };
    let addresses: Vec<_> = tokio::net::lookup_host(address).await.map_err(unusable)?.collect();
    if Access::new(config)?.is_open() && !addresses.iter().all(|address| address.ip().is_loopback())
    {
        return Err(Error::invalid(format!(
            "{address} can be reached from other hosts, so it needs a token; set NEARCOPY_TOKEN"
        )));
    }
    Ok(addresses)
}

fn acceptor(config: &Config) -> Result<Option<TlsAcceptor>> {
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
    Ok(Some(
        Arc::new(settings.map_err(|error| {
            Error::invalid(format!("tls_cert and tls_key do not work: {error}"))
        })?)
        .into(),
    ))
}
