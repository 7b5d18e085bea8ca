//! What PostgreSQL is asked in a way of its own.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{Discovered, GatewayCapability, Login, Outcome, Probe};
use nearcopy_core::capability::Finding;
use nearcopy_core::{ErrorKind, Isolation, Result, Selection, Table, TransactionOptions};

use super::access::Endpoint;
use super::catalog;
use super::connection::{Connector, SESSION};
use super::dialect::PostgresDialect;
use super::feed::{self, Slot};
use super::fingerprint::Fingerprint;
use super::gateway::Gateway;
use super::hash::TextHash;
use crate::connection::{Connect, Lease, Pools, Statement};
use crate::dialect::{Dialect, Hashing};
use crate::network::ServerUrl;
use crate::options::{Follow, SqlOptions};
use crate::sequence::sequence_value;
use crate::server::{CurrentCatalog, Follower, Server};

/// Changes with each crash, restore and failover, after which a transaction's number may be given again.
const INCARNATION: &str = "extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time())::text";

pub(crate) struct Postgres {
    connector: Arc<Connector>,
    feed_endpoint: Arc<Endpoint>,
    fingerprint: Arc<Fingerprint>,
}

impl Postgres {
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
        Ok(Self { connector, feed_endpoint, fingerprint: Arc::default() })
    }
}

#[async_trait]
impl Server for Postgres {
    fn dialect(&self) -> &dyn Dialect {
        &PostgresDialect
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

    async fn findings(&self, lease: &mut Lease, follow: Option<&Follow>) -> Result<Vec<Finding>> {
        feed::abandoned(lease, follow.map_or("", |follow| &follow.slot)).await
    }

    async fn fingerprint(&self, pools: &Pools) -> Result<Option<String>> {
        self.fingerprint.take(&mut pools.background.lease().await?).await.map(Some)
    }

    async fn discover(&self, lease: &mut Lease, _: &Selection) -> Result<Vec<Discovered>> {
        catalog::discover(lease).await
    }

    async fn probe(&self, pools: &Pools) -> Result<Probe> {
        let mut lease = pools.probes.lease().await?;
        const DATABASE: &str = "(SELECT oid FROM pg_database WHERE datname = current_database())";
        // A restored backup has the same identifier, on a later timeline.
        let whole = format!(
            "SELECT concat_ws(' ', system_identifier, timeline_id, {DATABASE}) FROM pg_control_system(), pg_control_checkpoint()"
        );
        let identity = match lease.one(whole).await {
            Err(error) if error.kind() == ErrorKind::Forbidden => {
                lease.one(format!("SELECT {DATABASE}")).await?
            }
            identity => identity?,
        };
        let mut probe = Probe::default();
        probe.identity = identity.text(0);
        Ok(probe)
    }

    async fn begin(
        &self,
        lease: &mut Lease,
        options: TransactionOptions,
    ) -> Result<Option<String>> {
        let level = match (options.isolation, options.read_only) {
            (Some(Isolation::Serializable), _) => " ISOLATION LEVEL SERIALIZABLE",
            (Some(Isolation::RepeatableRead), _) | (_, true) => " ISOLATION LEVEL REPEATABLE READ",
            (Some(_), _) => " ISOLATION LEVEL READ COMMITTED",
            (None, _) => "",
        };
        if options.read_only {
            return lease.execute(format!("BEGIN{level} READ ONLY")).await.map(|_| None);
        }
        Ok(Some(lease.one(format!("BEGIN{level}; SELECT txid_current()")).await?.text(0)))
    }

    async fn lasting_token(&self, lease: &mut Lease) -> Result<Option<String>> {
        let token =
            lease.one(format!("SELECT txid_current() || '@' || {INCARNATION}")).await?.text(0);
        Ok(Some(token).filter(|token| !token.is_empty()))
    }

    async fn outcome(&self, lease: &mut Lease, token: &str) -> Result<Outcome> {
        let text = match token.parse::<u64>() {
            Ok(_) => "SELECT txid_status($1::int8)".to_owned(),
            Err(_) if token.contains('@') => format!(
                "SELECT CASE split_part($1, '@', 2) WHEN {INCARNATION} THEN txid_status(split_part($1, '@', 1)::int8) END"
            ),
            Err(_) => format!(
                "SELECT max('in progress'::text) FROM pg_stat_activity WHERE {SESSION} = $1"
            ),
        };
        Ok(
            match lease
                .one(Statement::with(text, [token]))
                .await
                .map(|status| status.text(0))
                .as_deref()
            {
                Ok("in progress") => Outcome::Running,
                Ok("committed") => Outcome::Committed,
                Ok("aborted") => Outcome::RolledBack,
                // After a crash, the server may never have heard of the number.
                Err(error) if error.kind() != ErrorKind::Invalid => return Err(error.clone()),
                _ => Outcome::Ended,
            },
        )
    }

    async fn next_value(&self, lease: &mut Lease, sequence: &str) -> Result<i64> {
        sequence_value(lease.one(Statement::with("SELECT nextval($1::regclass)", [sequence])).await)
    }

    async fn hashing(&self, lease: &mut Lease, _: &Table) -> Result<Option<Box<dyn Hashing>>> {
        TextHash::agreed(lease).await
    }

    fn gateway(&self, pools: Arc<Pools>) -> Option<Arc<dyn GatewayCapability>> {
        Some(Arc::new(Gateway {
            endpoint: self.connector.endpoint.clone(),
            direct: self.feed_endpoint.clone(),
            pools,
            catalog: self.fingerprint.clone(),
            last: Default::default(),
        }))
    }

    fn follower(
        &self,
        follow: &Follow,
        pools: Arc<Pools>,
        catalog: CurrentCatalog,
    ) -> Option<Arc<dyn Follower>> {
        let fingerprint = self.fingerprint.clone();
        Some(Arc::new(Slot::new(
            self.feed_endpoint.clone(),
            follow.clone(),
            pools,
            catalog,
            fingerprint,
        )))
    }
}
