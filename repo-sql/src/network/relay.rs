//! Handing a driver a connection that was opened here, by way of a port on loopback.
//!
//! Any local program can reach that port, so the driver must show a secret that is made for this
//! one connection. The port closes as soon as it has.

use std::io;
use std::net::Ipv4Addr;
use std::time::Instant;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use nearcopy_core::Result;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::hosts::{Address, Stream};
use super::pace::{Gauge, PAUSE, Pace};
use crate::error::unavailable;

const CALLERS_AT_ONCE: usize = 16;
const BUFFER: usize = 64 << 10;

pub(crate) struct Relay {
    listener: TcpListener,
    pub(crate) port: u16,
    pub(crate) secret: String,
}

impl Relay {
    pub(crate) const HOST: &str = "127.0.0.1";

    pub(crate) async fn open() -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(failed)?;
        let port = listener.local_addr().map_err(failed)?.port();
        Ok(Self { listener, port, secret: format!("{:032x}", rand::random::<u128>()) })
    }

    pub(crate) fn address(&self) -> Address {
        Address::Tcp { name: Self::HOST.into(), host: Self::HOST.into(), port: self.port }
    }

    /// What `vet` makes of the first caller that it does not fail on.
    pub(crate) async fn admit<T, F>(&self, vet: impl Fn(TcpStream) -> F) -> Result<T>
    where
        F: Future<Output = io::Result<T>>,
    {
        let mut vetting = FuturesUnordered::new();
        loop {
            tokio::select! {
                accepted = self.listener.accept(), if vetting.len() < CALLERS_AT_ONCE => {
                    let (caller, _) = accepted.map_err(failed)?;
                    caller.set_nodelay(true).map_err(failed)?;
                    vetting.push(vet(caller));
                }
                Some(vetted) = vetting.next() => match vetted {
                    Ok(driver) => return Ok(driver),
                    Err(error) => tracing::debug!(%error, "a caller on loopback was not the driver"),
                },
            }
        }
    }
}

fn failed(error: io::Error) -> nearcopy_core::Error {
    unavailable(format_args!("cannot listen on loopback for the driver: {error}"))
}

/// Passes bytes both ways in the background, until either side ends.
pub(crate) fn pass_on(driver: TcpStream, server: Stream, pace: Pace) {
    tokio::spawn(async move {
        let (from_driver, to_driver) = driver.into_split();
        let (from_server, to_server) = tokio::io::split(server);
        let ended = tokio::select! {
            ended = copy(from_driver, to_server, Pace::AtOnce) => ended,
            ended = copy(from_server, to_driver, pace) => ended,
        };
        // The driver reports that its connection is gone.
        if let Err(error) = ended {
            tracing::debug!(%error, "a connection to the master has broken");
        }
    });
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    pace: Pace,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER];
    let mut gauge = Gauge::new(Instant::now());
    loop {
        let length = match from.read(&mut buffer).now_or_never() {
            Some(read) => read?,
            None => {
                if pace == Pace::Gathered && gauge.calls_for_pause(Instant::now()) {
                    tokio::time::sleep(PAUSE).await;
                }
                from.read(&mut buffer).await?
            }
        };
        if length == 0 {
            return to.shutdown().await;
        }

        gauge.count(length);
        to.write_all(&buffer[..length]).await?;
        to.flush().await?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_flood_that_is_gathered_arrives_whole() {
        let sent = Vec::from_iter((0..100_000_u32).flat_map(u32::to_be_bytes));
        let (mut server, from_server) = tokio::io::duplex(20_000);
        let flood = async {
            for row in sent.chunks(250) {
                server.write_all(row).await?;
            }
            server.shutdown().await
        };

        let mut received = Vec::new();
        tokio::try_join!(flood, copy(from_server, &mut received, Pace::Gathered)).unwrap();
        assert!(received == sent);
    }
}
