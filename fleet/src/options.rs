//! Settings of a fleet's member.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use nearcopy_core::{Error, Result, Selection};

/// A slot's name has room for 63 bytes.
const MAX_NAME: usize = 40;

/// Which fleet to join, and how.
#[derive(Clone)]
#[non_exhaustive]
#[must_use]
pub struct FleetOptions {
    /// The broker's servers, as in `nats://user:password@a:4222,b:4222`, or with `tls://`.
    pub url: String,
    /// The member's data directory.
    pub data: PathBuf,
    /// The fleet's name, in lower-case letters, digits and underscores.
    pub name: String,
    /// The member's name, for people.
    pub member: String,
    /// The part of the fleet's tables to copy. A first relay sets the fleet's own with it.
    pub selection: Selection,
    /// Whether this member may become the relay.
    pub relay: bool,
    /// A NATS credentials file.
    pub credentials: Option<PathBuf>,
    /// A PEM file with the authority of the broker's certificate.
    pub tls_ca: Option<PathBuf>,
    /// PEM files with a certificate to show the broker, and its key.
    pub tls_identity: Option<(PathBuf, PathBuf)>,
    /// The most bytes that the log keeps.
    pub log_size: u64,
    /// How long it keeps them.
    pub log_age: Duration,
    /// How many servers keep the log and the snapshots. The default is 3 in a cluster.
    pub replicas: Option<usize>,
    /// The slot is given up once it holds this many bytes while there is no relay.
    pub slot_limit: u64,
}

impl FleetOptions {
    /// The default settings, for the broker at `url`.
    pub fn new(url: impl Into<String>, data: impl Into<PathBuf>) -> Self {
        Self {
            url: url.into(),
            data: data.into(),
            name: "default".into(),
            member: "member".into(),
            selection: Selection::default(),
            relay: true,
            credentials: None,
            tls_ca: None,
            tls_identity: None,
            log_size: 1 << 30,
            log_age: Duration::from_secs(24 * 3600),
            replicas: None,
            slot_limit: 8 << 30,
        }
    }

    /// The name that the master must be followed under, by every member.
    pub fn slot(&self) -> String {
        format!("nearcopy_fleet_{}", self.name)
    }

    pub(crate) fn check(&self) -> Result<()> {
        let is_plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_');
        let problem =
            if !(1..=MAX_NAME).contains(&self.name.len()) || !self.name.bytes().all(is_plain) {
                format!(
                    "fleet_name must be up to {MAX_NAME} lower-case letters, digits and underscores"
                )
            } else if self.log_size < 1 << 20 {
                "fleet_log_size must be at least 1 MiB".into()
            } else if self.log_age < Duration::from_secs(10) {
                "fleet_log_age must be at least 10 s".into()
            } else if self.replicas.is_some_and(|replicas| !(1..=5).contains(&replicas)) {
                "fleet_replicas must be from 1 to 5".into()
            } else {
                return Ok(());
            };
        Err(Error::invalid(problem))
    }
}

impl fmt::Debug for FleetOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut options = f.debug_struct("FleetOptions");
        options.field("name", &self.name).field("member", &self.member).finish_non_exhaustive()
    }
}
