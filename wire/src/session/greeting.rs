//! What comes before a login: TLS, cancel requests, and the start-up packet.

use std::io;
use std::time::Duration;

use nearcopy_core::backend::Duplex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::protocol::reply::{self, code};
use crate::protocol::{Malformed, Opening, Peer, Startup};
use crate::shared::Shared;

/// How long a client has for this, and then for its password.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
const TLS_HANDSHAKE: u8 = 0x16;

/// Where a client is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// On another host.
    Remote,
    /// On this one.
    Local,
    /// On a Unix socket, as the user who owns this process.
    Owner,
}

/// A client that wants a session.
pub(super) struct Arrival {
    pub(super) client: Peer,
    pub(super) startup: Startup,
    pub(super) origin: Origin,
    pub(super) is_encrypted: bool,
}

pub(super) async fn greet(
    shared: &Shared,
    stream: Box<dyn Duplex>,
    origin: Origin,
) -> Option<Arrival> {
    let greeted = tokio::time::timeout(PATIENCE, negotiate(shared, stream, origin)).await;
    greeted.unwrap_or_else(|late| Err(late.into())).unwrap_or_else(|error| {
        tracing::debug!(%error, "a PostgreSQL client left before its login");
        None
    })
}

/// It reads no byte past a packet, so none that came in clear can pass for one that came by TLS.
async fn negotiate(
    shared: &Shared,
    stream: Box<dyn Duplex>,
    origin: Origin,
) -> io::Result<Option<Arrival>> {
    let tls = shared.options.tls.as_ref();
    let mut peeked = BufReader::with_capacity(1, stream);
    let mut is_encrypted = peeked.fill_buf().await? == [TLS_HANDSHAKE];
    let mut stream: Box<dyn Duplex> = match tls.filter(|_| is_encrypted) {
        Some(tls) => Box::new(tls.accept(peeked).await?),
        None if is_encrypted => return Ok(None),
        None => Box::new(peeked),
    };

    // A client may ask for GSS and for TLS, once each.
    for _ in 0..3 {
        match (read_opening(&mut stream).await?, tls) {
            (Ok(Opening::Startup(startup)), _) => {
                return Ok(Some(Arrival {
                    client: Peer::new(stream),
                    startup,
                    origin,
                    is_encrypted,
                }));
            }
            (Ok(Opening::Tls), Some(tls)) if !is_encrypted => {
                send(&mut stream, b"S").await?;
                stream = Box::new(tls.accept(stream).await?);
                is_encrypted = true;
            }
            (Ok(Opening::Tls | Opening::Gss), _) => send(&mut stream, b"N").await?,
            (Ok(Opening::Cancel(key)), _) => {
                if let Some(key) = shared.sessions.cancel(&key) {
                    shared.gateway.cancel(&key).await.map_err(io::Error::other)?;
                }
                break;
            }
            (Err(Malformed(fault)), _) => {
                send(&mut stream, &reply::fatal(code::PROTOCOL_VIOLATION, fault)).await?;
                break;
            }
        }
    }
    stream.shutdown().await.map(|()| None)
}

async fn read_opening(stream: &mut Box<dyn Duplex>) -> io::Result<Result<Opening, Malformed>> {
    let length = (stream.read_u32().await? as usize).saturating_sub(4);
    if !Opening::LENGTHS.contains(&length) {
        return Ok(Err(Malformed("invalid length of startup packet")));
    }
    let mut packet = vec![0; length];
    stream.read_exact(&mut packet).await?;
    Ok(Opening::read(&packet))
}

async fn send(stream: &mut Box<dyn Duplex>, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}
