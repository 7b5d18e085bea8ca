//! A socket that is listened on: TCP, or Unix.

use std::io;
use std::net::SocketAddr;

use nearcopy_core::backend::Duplex;
use nearcopy_core::{Error, Result};
use nearcopy_wire::Origin;
use tokio::net::TcpListener;

/// The most that the system holds for a client beyond what is on its way. It would otherwise take
/// megabytes, and a slow client would seem to stand still while it works through them.
#[cfg(target_os = "linux")]
const UNSENT: u32 = 256 << 10;

pub(crate) struct Socket {
    listener: Listener,
    /// As it was given, but with the port that was chosen.
    pub(crate) address: String,
}

enum Listener {
    Tcp(TcpListener),
    #[cfg(unix)]
    Unix(tokio::net::UnixListener),
}

impl Socket {
    /// `flag` is the one that gives another address.
    pub(crate) async fn bind(address: &str, flag: &str) -> Result<Self> {
        let failed = |error: io::Error| {
            Error::invalid(format!(
                "cannot listen on {address}: {error}; choose another address with {flag}"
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
            let listener = Listener::Unix(tokio::net::UnixListener::bind(path).map_err(failed)?);
            std::fs::set_permissions(path, PermissionsExt::from_mode(0o660)).map_err(failed)?;
            return Ok(Self { listener, address: address.to_owned() });
        }
        let listener =
            TcpListener::bind(resolve(address).await?.as_slice()).await.map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?.to_string();
        Ok(Self { listener: Listener::Tcp(listener), address })
    }

    pub(crate) async fn accept(&self) -> io::Result<(Box<dyn Duplex>, Origin)> {
        match &self.listener {
            Listener::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                stream.set_nodelay(true)?;
                #[cfg(target_os = "linux")]
                if let Err(error) = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT) {
                    tracing::debug!(%error, "cannot limit a socket's unsent bytes");
                }
                let is_local = peer.ip().to_canonical().is_loopback();
                Ok((Box::new(stream), if is_local { Origin::Local } else { Origin::Remote }))
            }
            #[cfg(unix)]
            Listener::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                let owner = rustix::process::geteuid().as_raw();
                let is_owner = stream.peer_cred().is_ok_and(|peer| peer.uid() == owner);
                Ok((Box::new(stream), if is_owner { Origin::Owner } else { Origin::Local }))
            }
        }
    }
}

/// The TCP addresses that `address` stands for. A Unix socket has none.
pub(crate) async fn resolve(address: &str) -> Result<Vec<SocketAddr>> {
    if address.starts_with("unix:") {
        return Ok(Vec::new());
    }
    let unusable = |error| {
        Error::invalid(format!(
            "cannot listen on {address}: {error}; give one such as 127.0.0.1:7070"
        ))
    };
    Ok(tokio::net::lookup_host(address).await.map_err(unusable)?.collect())
}
