//! What SQLite is asked in a way of its own.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{Discovered, Outcome, Probe};
use nearcopy_core::{ErrorKind, Result, TransactionOptions};

use super::catalog;
use super::connection::Endpoint;
use super::dialect::SqliteDialect;
use crate::connection::{Connect, Lease, Statement};
use crate::dialect::Dialect;
use crate::error::unavailable;
use crate::options::SqlOptions;
use crate::sequence::sequence_value;
use crate::server::Server;

pub(crate) struct Sqlite {
    endpoint: Arc<Endpoint>,
}

impl Sqlite {
    pub(crate) fn new(options: &SqlOptions) -> Result<Self> {
        Ok(Self { endpoint: Arc::new(Endpoint::new(options)?) })
    }
}

#[async_trait]
impl Server for Sqlite {
    fn dialect(&self) -> &dyn Dialect {
        &SqliteDialect
    }

    fn endpoint(&self) -> Arc<dyn Connect> {
        self.endpoint.clone()
    }

    async fn fingerprint(&self, lease: &mut Lease) -> Result<Option<String>> {
        let version = lease.one("PRAGMA schema_version").await?.text(0);
        Ok(Some(format!("{version} {}", self.endpoint.identity()?)))
    }

    async fn discover(&self, lease: &mut Lease) -> Result<Vec<Discovered>> {
        catalog::discover(lease).await
    }

    async fn probe(&self, lease: &mut Lease) -> Result<Probe> {
        let mut probe = Probe::default();
        probe.identity = self.endpoint.identity()?;
        if Some(&*probe.identity) != lease.connection()?.session() {
            lease.spoil();
            return Err(unavailable("its file was replaced"));
        }
        // A database that another process has locked is there, and may be changing.
        probe.data_version = match lease.one("PRAGMA busy_timeout = 100; PRAGMA data_version").await
        {
            Err(error) if error.kind() == ErrorKind::Busy => None,
            version => version?.number(0),
        };
        Ok(probe)
    }

    async fn begin(
        &self,
        lease: &mut Lease,
        options: TransactionOptions,
    ) -> Result<Option<String>> {
        // Always serializable. A writer takes the lock at once, since it could not wait for it later.
        lease.execute(if options.read_only { "BEGIN" } else { "BEGIN IMMEDIATE" }).await?;
        Ok(None)
    }

    async fn outcome(&self, lease: &mut Lease, _: &str) -> Result<Outcome> {
        // Whoever gets the write lock knows that the transaction which had it is over.
        match lease.execute("BEGIN IMMEDIATE; ROLLBACK").await {
            Err(error) if error.kind() == ErrorKind::Busy => Ok(Outcome::Running),
            Err(error) if error.kind() != ErrorKind::Forbidden => Err(error),
            _ => Ok(Outcome::Ended),
        }
    }

    async fn next_value(&self, lease: &mut Lease, sequence: &str) -> Result<i64> {
        let text = "INSERT INTO nearcopy_sequences (name, value) VALUES (?1, 1) \
                    ON CONFLICT (name) DO UPDATE SET value = value + 1 RETURNING value";
        sequence_value(lease.one(Statement::with(text, [sequence])).await)
    }
}
