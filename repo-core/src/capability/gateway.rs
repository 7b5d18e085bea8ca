//! A PostgreSQL master as its own clients see it.

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite};

use super::definitions::{Definitions, Grants, ZoneOffset};
use crate::Result;

/// A connection of any kind.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for T {}

/// Gets a client's password, if the master asks for it.
#[async_trait]
pub trait Prompt: Send + Sync {
    /// The same each time. There is none if the client gives none, or may not be asked.
    async fn password(&self) -> Option<String>;
}

/// A client that wants to log in.
pub struct Guest<'a> {
    /// The user that it names.
    pub user: &'a str,
    /// Its start-up packet, after the protocol's version.
    pub parameters: &'a [u8],
    /// Where its password comes from.
    pub prompt: &'a dyn Prompt,
}

/// What the master may have gone by in letting a client in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    /// The client's password.
    Password,
    /// The address of this host.
    Address,
    /// The owner of this process, which a Unix socket tells it.
    ProcessOwner,
}

/// A client's own connection, which is ready for a query.
pub struct Admitted {
    /// The connection.
    pub stream: Box<dyn Duplex>,
    /// The whole messages that came between the login and ReadyForQuery.
    pub greeting: Vec<u8>,
    /// Why it was let in.
    pub proof: Proof,
}

/// What a master that could be reached has made of a login.
pub enum Admission {
    /// It let the client in.
    Admitted(Admitted),
    /// It sent this whole ErrorResponse.
    Refused(Vec<u8>),
    /// It asks for something that the client has not given, or that cannot be passed on.
    Unmet(String),
}

/// What the PostgreSQL front asks of the master.
#[async_trait]
pub trait GatewayCapability: Send + Sync {
    /// The database that is copied.
    fn database(&self) -> &str;

    /// Logs `guest` in on the server that is copied, with none of nearcopy's own credentials.
    async fn log_in(&self, guest: Guest<'_>) -> Result<Admission>;

    /// Sends a cancel request with the body of a connection's BackendKeyData.
    async fn cancel(&self, key: &[u8]) -> Result<()>;

    /// Whether the server itself takes connections, whatever it thinks of nearcopy's login.
    async fn is_reachable(&self) -> bool;

    /// A query whose one value is a [`Profile`](crate::backend::Profile) of the session, in JSON.
    /// Nothing that the session sets or creates can change what it means.
    fn profile_query(&self) -> &'static str;

    /// A short text that changes with the definitions, all grants and the server's settings.
    async fn fingerprint(&self) -> Result<String>;

    /// The definitions now.
    async fn definitions(&self) -> Result<Definitions>;

    /// What `role` may read now.
    async fn grants(&self, role: &str) -> Result<Grants>;

    /// The offset of a time zone at the start of `seconds`, and each change of it within them.
    async fn zone(&self, name: &str, seconds: std::ops::Range<i64>) -> Result<Vec<ZoneOffset>>;
}
