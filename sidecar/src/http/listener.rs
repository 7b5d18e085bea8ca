//! The socket that HTTP is served on, with TLS or without.

use nearcopy_config::Config;
use nearcopy_core::{Error, Result};
use tokio_rustls::TlsAcceptor;

use crate::net::{Socket, acceptor, resolve};
use crate::service::Access;

pub(crate) struct Listener {
    pub(super) socket: Socket,
    pub(super) tls: Option<TlsAcceptor>,
    pub(crate) url: String,
}

impl Listener {
    pub(crate) async fn bind(config: &Config) -> Result<Self> {
        check(config).await?;
        let tls = acceptor(config, &[])?;
        let socket = Socket::bind(&config.listen, "--listen").await?;
        let url = match &socket.address {
            path if path.starts_with("unix:") => path.clone(),
            address => format!("http{}://{address}", if tls.is_some() { "s" } else { "" }),
        };
        Ok(Self { socket, tls, url })
    }
}

/// Checks the listener's settings without taking its address.
pub(crate) async fn check(config: &Config) -> Result<()> {
    acceptor(config, &[])?;
    let address = &config.listen;
    let is_local = resolve(address).await?.iter().all(|address| address.ip().is_loopback());
    if Access::new(config)?.is_open() && !is_local {
        return Err(Error::invalid(format!(
            "{address} can be reached from other hosts, so it needs a token; set NEARCOPY_TOKEN"
        )));
    }
    Ok(())
}
