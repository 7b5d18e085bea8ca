//! The socket that HTTP is served on, with TLS or without.

use std::sync::Arc;

use nearcopy_config::Config;
use nearcopy_core::{Error, Result};
use tokio_rustls::TlsAcceptor;

use crate::net::{Certificate, Socket, resolve};
use crate::service::Grants;

pub(crate) struct Listener {
    pub(super) socket: Socket,
    pub(super) tls: Option<TlsAcceptor>,
    pub(crate) certificate: Option<Arc<Certificate>>,
    pub(crate) url: String,
}

impl Listener {
    pub(crate) async fn bind(config: &Config) -> Result<Self> {
        check(config).await?;
        let certificate = Certificate::read(config)?;
        let tls = certificate.as_ref().map(|certificate| certificate.acceptor(&[])).transpose()?;
        let socket = Socket::bind(&config.listen, "--listen").await?;
        let url = match &socket.address {
            path if path.starts_with("unix:") => path.clone(),
            address => format!("http{}://{address}", if tls.is_some() { "s" } else { "" }),
        };
        Ok(Self { socket, tls, certificate, url })
    }
}

/// Checks the listener's settings without taking its address.
pub(crate) async fn check(config: &Config) -> Result<()> {
    Certificate::read(config)?;
    let address = &config.listen;
    let is_local = resolve(address).await?.iter().all(|address| address.ip().is_loopback());
    if Grants::new(config, "")?.is_open() && !is_local {
        return Err(Error::invalid(format!(
            "{address} can be reached from other hosts, so it needs a token; set NEARCOPY_TOKEN"
        )));
    }
    Ok(())
}
