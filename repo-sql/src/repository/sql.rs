//! A SQL database as a repository.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::backend::{
    ChangeFeedCapability, GatewayCapability, LargeColumns, Login, SETTINGS_LOG, SourceCapability,
    StandInCapability,
};
use nearcopy_core::capability::{
    CatalogCapability, CheckCapability, DeclareCapability, Finding, Request,
};
use nearcopy_core::{
    Catalog, Index, Key, Plan, Query, Reader, Repository, Result, Row, Rows, Selection,
    Transaction, TransactionOptions,
};

use super::catalog::Declaration;
use super::check;
use super::database::Database;
use super::retired::Retired;
use super::source::Source;
use super::transaction::SqlTransaction;
use crate::connection::Statement;
use crate::options::{Follow, SqlOptions};
use crate::server::Follower;

/// A SQL database. Clones share its connections.
#[derive(Clone)]
pub struct Sql {
    database: Arc<Database>,
    follower: Option<Arc<dyn Follower>>,
    gateway: Option<Arc<dyn GatewayCapability>>,
    retired: Option<Arc<Retired>>,
    large_columns: Arc<LargeColumns>,
}

impl Sql {
    /// A repository that has not connected yet, and knows no tables until its catalog is refreshed.
    pub fn new(options: SqlOptions) -> Result<Self> {
        let database = Arc::new(Database::new(options)?);

        let Database { server, pools, catalog, options } = &*database;
        server
            .warnings()
            .iter()
            .for_each(|warning| tracing::warn!(target: SETTINGS_LOG, "{warning}"));
        let follow = options.follow.as_ref();
        let follower_for =
            |follow: &Follow| server.follower(follow, pools.clone(), catalog.current.clone());
        let follower = follow.and_then(follower_for);
        if follow.is_some() && follower.is_none() {
            tracing::warn!(target: SETTINGS_LOG, "{}", check::NO_LOG);
        }

        let retired = options.retired.as_ref().and_then(|follow| {
            Some(Arc::new(Retired::new(follow.slot.clone(), follower_for(follow)?)))
        });
        let gateway = server.gateway(pools.clone());
        Ok(Self { database, follower, gateway, retired, large_columns: Arc::default() })
    }

    /// Connects, and reads the list of tables.
    pub async fn open(options: SqlOptions) -> Result<Self> {
        let sql = Self::new(options)?;
        sql.refresh().await?;
        Ok(sql)
    }

    /// Runs statements as they are, behind the back of any replica or cache.
    pub async fn execute(&self, statements: &str) -> Result<u64> {
        let mut lease = self.database.pools.foreground.lease().await?;
        let executed = lease.execute(Statement::verbatim(statements)).await;
        // They may have left a transaction open, or changed the session.
        lease.spoil();
        Ok(executed?.rows)
    }
}

impl std::fmt::Debug for Sql {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Sql").finish_non_exhaustive()
    }
}

#[async_trait]
impl Reader for Sql {
    fn catalog(&self) -> Arc<Catalog> {
        self.database.catalog.current.load_full()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.database.get(&mut self.database.pools.lease_for_reading().await?, table, key).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.database.fetch(&mut self.database.pools.lease_for_reading().await?, query).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.database.count(&mut self.database.pools.lease_for_reading().await?, query).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.database.explain(query)
    }
}

#[async_trait]
impl Repository for Sql {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        let transaction = SqlTransaction::begin(self.database.clone(), options).await?;
        Ok(self.large_columns.tend(Box::new(transaction)))
    }

    fn provide(&self, request: &mut Request) {
        let this = Arc::new(self.clone());
        request
            .offer::<dyn SourceCapability>(Arc::new(Source::new(self.database.clone())))
            .offer::<dyn CatalogCapability>(this.clone())
            .offer::<dyn DeclareCapability>(this.clone())
            .offer::<dyn StandInCapability>(this.clone())
            .offer(self.large_columns.clone())
            .offer::<dyn CheckCapability>(this);
        if let Some(follower) = &self.follower {
            request.offer::<dyn ChangeFeedCapability>(follower.clone());
        }
        if let Some(gateway) = &self.gateway {
            request.offer(gateway.clone());
        }
    }
}

#[async_trait]
impl CatalogCapability for Sql {
    async fn refresh(&self) -> Result<Arc<Catalog>> {
        let catalog = self.database.refresh_catalog().await?;
        self.retire().await;
        Ok(catalog)
    }
}

#[async_trait]
impl StandInCapability for Sql {
    fn login(&self) -> Login {
        self.database.server.login()
    }

    async fn select(&self, selection: Selection) {
        self.database.catalog.select(selection.in_schema(&self.login().schema)).await;
    }

    async fn adopt(&self, carried: &Catalog) -> Result<Arc<Catalog>> {
        self.database.catalog.adopt(carried).await
    }

    fn idle_for(&self) -> Duration {
        self.database.pools.idle_for()
    }

    fn close_idle(&self) {
        self.database.pools.close_idle();
    }

    async fn retire(&self) {
        if let Some(retired) = &self.retired {
            retired.remove().await;
        }
    }
}

#[async_trait]
impl DeclareCapability for Sql {
    async fn declare(
        &self,
        table: &str,
        version: Option<String>,
        indexes: Vec<Index>,
    ) -> Result<()> {
        self.database.catalog.declare(table, Declaration { version, indexes }).await;
        Ok(())
    }
}

#[async_trait]
impl CheckCapability for Sql {
    async fn check(&self) -> Vec<Finding> {
        check::findings(&self.database, self.follower.as_deref()).await
    }

    async fn detach(&self) -> Result<Vec<String>> {
        match &self.follower {
            Some(follower) => follower.detach().await,
            None => Ok(Vec::new()),
        }
    }
}
