//! What MySQL is asked in a way of its own.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{Discovered, Login, Outcome, Probe};
use nearcopy_core::{Isolation, Result, Selection, Table, TransactionOptions, Type};

use super::access::Endpoint;
use super::catalog;
use super::collation::Collations;
use super::connection::Connector;
use super::databases::Databases;
use super::dialect::{quote, string};
use super::feed::Binlog;
use super::hash::Md5Hash;
use crate::connection::{Connect, Lease, Pools};
use crate::dialect::{Dialect, Hashing};
use crate::network::ServerUrl;
use crate::options::{Follow, SqlOptions};
use crate::sequence::sequence_value;
use crate::server::{CurrentCatalog, Follower, Server};

pub(crate) struct MySql {
    connector: Arc<Connector>,
    feed_endpoint: Arc<Endpoint>,
    collations: Collations,
}

impl MySql {
    pub(crate) fn new(options: &SqlOptions) -> Result<Self> {
        let url = ServerUrl::parse(&options.url)?;
        let endpoint = Arc::new(Endpoint::new(url, options.password.clone())?);
        let feed_endpoint = match options.feed_url() {
            Some(url) => {
                let own = ServerUrl::parse(url).and_then(|url| endpoint.beside(url));
                Arc::new(own.map_err(|error| error.context("feed_url"))?)
            }
            None => endpoint.clone(),
        };

        let connector = Arc::new(Connector::new(endpoint, options.timeout));
        Ok(Self { connector, feed_endpoint, collations: Collations::default() })
    }

    fn is_mariadb(&self) -> bool {
        self.connector.dialect.is_mariadb()
    }
}

#[async_trait]
impl Server for MySql {
    fn dialect(&self) -> &dyn Dialect {
        &self.connector.dialect
    }

    fn endpoint(&self) -> Arc<dyn Connect> {
        self.connector.clone()
    }

    fn login(&self) -> Login {
        self.connector.endpoint.describe()
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings =
            [&self.connector.endpoint, &self.feed_endpoint].map(|of| of.warnings.clone()).concat();
        warnings.sort();
        warnings.dedup();
        warnings
    }

    async fn discover(&self, lease: &mut Lease, selection: &Selection) -> Result<Vec<Discovered>> {
        let databases = Databases::new(self.connector.endpoint.database(), selection);
        catalog::discover(lease, selection, &databases, &self.collations, self.is_mariadb()).await
    }

    async fn probe(&self, pools: &Pools) -> Result<Probe> {
        let mut lease = pools.probes.lease().await?;
        let server = if self.is_mariadb() { "@@server_id, @@datadir" } else { "@@server_uuid" };
        let mut probe = Probe::default();
        probe.identity =
            lease.one(format!("SELECT concat_ws(' ', {server}, database())")).await?.text(0);
        Ok(probe)
    }

    async fn begin(
        &self,
        lease: &mut Lease,
        options: TransactionOptions,
    ) -> Result<Option<String>> {
        let level = match (options.isolation, options.read_only) {
            (Some(Isolation::Serializable), _) => Some("SERIALIZABLE"),
            (Some(Isolation::RepeatableRead), _) | (_, true) => Some("REPEATABLE READ"),
            (Some(_), _) => Some("READ COMMITTED"),
            (None, _) => None,
        };
        let level = level
            .map(|level| format!("SET TRANSACTION ISOLATION LEVEL {level}; "))
            .unwrap_or_default();
        let mode = if options.read_only { " WITH CONSISTENT SNAPSHOT, READ ONLY" } else { "" };
        lease.execute(format!("{level}START TRANSACTION{mode}")).await.map(|_| None)
    }

    async fn outcome(&self, lease: &mut Lease, token: &str) -> Result<Outcome> {
        let held =
            lease.one(format!("SELECT is_used_lock({}) IS NOT NULL", string(token))).await?.flag(0);
        Ok(if held { Outcome::Running } else { Outcome::Ended })
    }

    async fn next_value(&self, lease: &mut Lease, sequence: &str) -> Result<i64> {
        let name = string(sequence);
        let native = format!(
            "SELECT 1 FROM information_schema.tables WHERE table_schema = database() AND table_name = {name} AND table_type = 'SEQUENCE'"
        );
        let text = match lease.query(native).await?.is_empty() {
            false => format!("SELECT NEXT VALUE FOR {}", quote(sequence)),
            true => format!(
                "INSERT INTO nearcopy_sequences (name, value) VALUES ({name}, 1) ON DUPLICATE KEY UPDATE value = value + 1; \
                 SELECT value FROM nearcopy_sequences WHERE name = {name} FOR UPDATE"
            ),
        };
        sequence_value(lease.one(text).await)
    }

    async fn hashing(&self, _: &mut Lease, table: &Table) -> Result<Option<Box<dyn Hashing>>> {
        // No function gives a float's bits, and its spelling is the server's own.
        let has_floats =
            table.columns.iter().any(|column| matches!(column.ty, Type::Float32 | Type::Float64));
        Ok((!has_floats).then(|| Box::new(Md5Hash) as _))
    }

    fn follower(
        &self,
        follow: &Follow,
        pools: Arc<Pools>,
        catalog: CurrentCatalog,
    ) -> Option<Arc<dyn Follower>> {
        let (connector, endpoint) = (self.connector.clone(), self.feed_endpoint.clone());
        Some(Arc::new(Binlog::new(connector, endpoint, follow, pools, catalog)))
    }
}
