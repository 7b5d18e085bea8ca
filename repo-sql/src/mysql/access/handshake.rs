//! A driver's login, passed on to a server over TLS that the driver does not know of.
//!
//! ```text
//! driver              here                server
//!    <-- greeting ------+------------------
//!    --- login -------->+-- its first 32 bytes, asking for TLS -->
//!                       +== the login, with the real user =======>
//!    <-- challenges and answers, numbered anew for each side ====>
//! ```

use std::io;

use nearcopy_core::Result;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::settings::Settings;
use crate::error::unavailable;
use crate::network::{Pace, Relay, Stream, pass_on};

/// The bit for TLS, in the second byte of either side's capabilities.
const TLS: u8 = 0x08;
/// The user's name comes after this much of a login.
const FIXED_PART: usize = 32;

const OK: u8 = 0x00;
const ERROR: u8 = 0xFF;
/// What `caching_sha2_password` says once it has checked a hash, and if it wants the password.
const HASH_MATCHES: &[u8] = &[1, 3];
const WANTS_PASSWORD: &[u8] = &[1, 4];
const SWITCH_TO_SHA256: &[u8] = b"\xFEsha256_password\0";

/// One side of the exchange, which numbers its packets.
struct Side<S> {
    stream: S,
    next: u8,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Side<S> {
    async fn read(&mut self) -> io::Result<Vec<u8>> {
        let mut header = [0; 4];
        self.stream.read_exact(&mut header).await?;
        let [low, high, 0, number] = header else {
            return Err(io::Error::other("it does not speak MySQL's protocol"));
        };
        self.next = number.wrapping_add(1);

        let mut packet = vec![0; u16::from_le_bytes([low, high]).into()];
        self.stream.read_exact(&mut packet).await?;
        Ok(packet)
    }

    async fn write(&mut self, packet: &[u8]) -> io::Result<()> {
        let mut header = (packet.len() as u32).to_le_bytes();
        header[3] = self.next;
        self.next = self.next.wrapping_add(1);
        self.stream.write_all(&[&header, packet].concat()).await?;
        self.stream.flush().await
    }
}

/// What carries the connection to the server.
#[derive(Clone, Copy)]
pub(super) enum Channel<'a> {
    Plain,
    /// A server trusts it as it does TLS.
    Socket,
    Tls {
        name: &'a str,
    },
}

/// A server that has introduced itself.
pub(super) struct Greeted {
    server: Side<Stream>,
    greeting: Vec<u8>,
    pub(super) offers_tls: bool,
}

impl Greeted {
    pub(super) async fn by(stream: Stream) -> Result<Self> {
        let mut server = Side { stream, next: 0 };
        let greeting = server.read().await.map_err(unavailable)?;
        if let [ERROR, _, _, message @ ..] = greeting.as_slice() {
            return Err(unavailable(String::from_utf8_lossy(message)));
        }

        // After the version come the connection's number, 8 bytes of a challenge, and a filler.
        let version_end = greeting.iter().position(|byte| *byte == 0);
        let capabilities = version_end.and_then(|end| greeting.get(end + 15));
        let offers_tls = capabilities.is_some_and(|byte| byte & TLS != 0);
        Ok(Self { server, greeting, offers_tls })
    }

    /// Gives the connection to the driver that logs in at `relay`, with its secret as the user.
    pub(super) async fn hand_over(
        self,
        relay: &Relay,
        settings: &Settings,
        channel: Channel<'_>,
    ) -> Result<()> {
        let Self { mut server, greeting, .. } = self;
        let secret = [relay.secret.as_bytes(), b"\0"].concat();
        let vet = async |caller: TcpStream| {
            let mut caller = Side { stream: caller, next: 0 };
            caller.write(&greeting).await?;
            let login = caller.read().await?;
            let is_driver = login.get(FIXED_PART..).is_some_and(|rest| rest.starts_with(&secret));
            is_driver.then_some((caller, login)).ok_or(io::ErrorKind::PermissionDenied.into())
        };
        let (mut driver, mut login) = relay.admit(vet).await?;
        login.splice(FIXED_PART..FIXED_PART + relay.secret.len(), settings.user.bytes());

        if let Channel::Tls { name } = channel {
            let connector = settings.tls.connector().await?;
            login[1] |= TLS;
            server.write(&login[..FIXED_PART]).await.map_err(unavailable)?;
            server.stream = connector.handshake(name, server.stream).await?.stream;
        }

        let is_trusted = !matches!(channel, Channel::Plain);
        let password = is_trusted.then(|| settings.password.as_deref().unwrap_or_default());
        authenticate(&mut driver, &mut server, &login, password).await.map_err(unavailable)?;
        pass_on(driver.stream, server.stream, Pace::AtOnce);
        Ok(())
    }
}

/// On a channel that it trusts, a server expects `password` itself, where the driver would ask for a public key.
async fn authenticate(
    driver: &mut Side<TcpStream>,
    server: &mut Side<Stream>,
    login: &[u8],
    password: Option<&str>,
) -> io::Result<()> {
    let password = password.map(|password| [password.as_bytes(), b"\0"].concat());
    server.write(login).await?;
    loop {
        let packet = server.read().await?;
        match (packet.as_slice(), &password) {
            ([OK | ERROR, ..], _) => return driver.write(&packet).await,
            (HASH_MATCHES, _) => driver.write(&packet).await?,
            (WANTS_PASSWORD, Some(password)) => {
                server.write(password).await?;
                driver.write(HASH_MATCHES).await?;
            }
            (switch, Some(password)) if switch.starts_with(SWITCH_TO_SHA256) => {
                server.write(password).await?;
            }
            _ => {
                driver.write(&packet).await?;
                server.write(&driver.read().await?).await?;
            }
        }
    }
}
