//! A SQL database as a repository.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use futures::StreamExt;
use nearcopy_core::backend::{ChangeFeedCapability, SourceCapability};
use nearcopy_core::capability::{CatalogCapability, CheckCapability, DeclareCapability, Request};
use nearcopy_core::{
    Catalog, Error, ErrorKind, Index, Key, Plan, Query, Reader, Repository, Result, Row, Rows,
    Transaction, TransactionOptions,
};

use super::transaction::SqlTransaction;
use crate::connection::spool;
use crate::connection::{Lease, Pool};
use crate::dialect::{Dialect, Follower};
use crate::options::SqlOptions;
use crate::statement::Writer;

const SECOND_LOOK: std::time::Duration = std::time::Duration::from_millis(200);

/// A SQL database. Clones share its connections.
#[derive(Clone)]
pub struct Sql {
    pub(crate) shared: Arc<Shared>,
    pub(crate) follower: Option<Arc<dyn Follower>>,
}

pub(crate) struct Shared {
    pub(crate) dialect: Arc<dyn Dialect>,
    pub(crate) options: SqlOptions,
    pub(crate) catalog: ArcSwap<Catalog>,
    /// For transactions and queries.
    pub(crate) foreground: Pool,
    /// For the replicator, which must never wait for a connection that a transaction holds.
    pub(crate) background: Pool,
    /// For probes alone, so that a busy master is not taken for a dead one.
    pub(crate) probes: Pool,
    /// Its lock keeps an older reading of the catalog from replacing a newer one.
    basis: tokio::sync::Mutex<Basis>,
}

/// What the catalog was made from, besides the options.
#[derive(Default)]
struct Basis {
    fingerprint: Option<String>,
    /// The version column and indexes that were declared for each table.
    declared: BTreeMap<String, (Option<String>, Vec<Index>)>,
}

impl Sql {
    /// A repository that has not connected yet, and knows no tables until its catalog is refreshed.
    pub fn new(options: SqlOptions) -> Result<Self> {
        let dialect = dialect_for(&options)?;
        let pool = |size| Pool::new(&dialect, size, options.timeout);
        let shared = Arc::new(Shared {
            foreground: pool(options.connections)?,
            background: pool(3)?,
            probes: pool(1)?,
            dialect: dialect.clone(),
            catalog: ArcSwap::default(),
            basis: Default::default(),
            options,
        });
        let follower = dialect.follower(&shared);
        if follower.is_none() && shared.options.follow.is_some() {
            tracing::warn!("{}", super::check::NO_LOG);
        }
        Ok(Self { follower, shared })
    }

    /// Connects, and reads the list of tables.
    pub async fn open(options: SqlOptions) -> Result<Self> {
        let sql = Self::new(options)?;
        sql.refresh().await?;
        Ok(sql)
    }

    /// Runs statements as they are, behind the back of any replica or cache.
    pub async fn execute(&self, statements: &str) -> Result<u64> {
        let mut lease = self.shared.foreground.lease().await?;
        let executed = lease.execute(statements).await;
        // They may have left a transaction open, or changed the session.
        lease.spoil();
        Ok(executed?.rows)
    }
}

fn dialect_for(options: &SqlOptions) -> Result<Arc<dyn Dialect>> {
    #[cfg(feature = "tls")]
    // It fails if the program has chosen a provider already, which is as good.
    drop(rustls::crypto::aws_lc_rs::default_provider().install_default());
    match options
        .url
        .trim()
        .split_once(':')
        .map(|(scheme, _)| scheme.to_ascii_lowercase())
        .as_deref()
    {
        #[cfg(feature = "postgres")]
        Some("postgres" | "postgresql") => Ok(Arc::new(crate::postgres::Postgres::new(options)?)),
        #[cfg(feature = "mysql")]
        Some("mysql" | "mariadb") => Ok(Arc::new(crate::mysql::MySql::new(options)?)),
        #[cfg(feature = "sqlite")]
        Some("sqlite") => Ok(Arc::new(crate::sqlite::Sqlite::new(options)?)),
        _ => Err(Error::invalid(
            "the master URL must begin with postgres://, mysql://, mariadb:// or sqlite:, \
             and the driver's feature must be on",
        )),
    }
}

impl std::fmt::Debug for Sql {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Sql").finish_non_exhaustive()
    }
}

/// The reads of a repository and of its transactions, on whichever connection they have.
impl Shared {
    pub(crate) fn writer(&self) -> Writer<'_> {
        Writer::new(&*self.dialect)
    }

    pub(crate) async fn get(
        &self,
        lease: &mut Lease,
        table: &str,
        key: &Key,
    ) -> Result<Option<Row>> {
        let table = self.catalog.load().table(table)?.clone();
        let statement =
            self.writer().by_keys(&table, &[table.coerce_key(key)?.into_owned()], false);
        Ok(lease.rows(&statement).await?.pop().filter(|row| table.admits(row)))
    }

    /// Reads the whole result, to disk if it is large, so that a slow reader holds no connection.
    pub(crate) async fn fetch(&self, lease: &mut Lease, query: &Query) -> Result<Rows> {
        let resolved = query.resolve(&self.catalog.load())?;
        let statement = self.writer().select(&resolved)?;
        let spooled = lease.call(|connection| spool(connection.fetch(&statement))).await;
        let rows = spooled.map_err(|error| statement.blame(error))?;
        Ok(rows.map(move |values| statement.row(values?)).boxed())
    }

    pub(crate) async fn count(&self, lease: &mut Lease, query: &Query) -> Result<u64> {
        let statement = self.writer().count(&query.resolve(&self.catalog.load())?)?;
        lease
            .one(statement)
            .await?
            .number(0)
            .ok_or_else(|| ErrorKind::Internal.because("a count is no number"))
    }

    pub(crate) fn explain(&self, query: &Query) -> Result<Plan> {
        let mut plan = Plan::default();
        plan.sql = Some(self.writer().select(&query.resolve(&self.catalog.load())?)?.text);
        plan.plan = format!("sql {}", query.table());
        Ok(plan)
    }
}

#[async_trait]
impl Reader for Sql {
    fn catalog(&self) -> Arc<Catalog> {
        self.shared.catalog.load_full()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.shared.get(&mut self.shared.foreground.lease().await?, table, key).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.shared.fetch(&mut self.shared.foreground.lease().await?, query).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.shared.count(&mut self.shared.foreground.lease().await?, query).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.shared.explain(query)
    }
}

#[async_trait]
impl Repository for Sql {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        Ok(Box::new(SqlTransaction::begin(self.shared.clone(), options).await?))
    }

    fn provide(&self, request: &mut Request) {
        let this = Arc::new(self.clone());
        request
            .offer::<dyn SourceCapability>(this.clone())
            .offer::<dyn CatalogCapability>(this.clone())
            .offer::<dyn DeclareCapability>(this.clone())
            .offer::<dyn CheckCapability>(this);
        if let Some(follower) = &self.follower {
            request.offer::<dyn ChangeFeedCapability>(follower.clone());
        }
    }
}

#[async_trait]
impl CatalogCapability for Sql {
    async fn refresh(&self) -> Result<Arc<Catalog>> {
        let Shared { dialect, catalog, background, basis, .. } = &*self.shared;
        let mut basis = basis.lock().await;
        let mut lease = background.lease().await?;
        let found = dialect.fingerprint(&mut lease).await?;
        if found.is_none() || found != basis.fingerprint {
            let mut fresh = self.shared.discover(&mut lease, &basis).await?;
            // MySQL leaves out a table while it is being altered, so a loss is believed only twice.
            if catalog.load().tables().iter().any(|table| fresh.get(&table.name).is_none()) {
                tokio::time::sleep(SECOND_LOOK).await;
                fresh = self.shared.discover(&mut lease, &basis).await?;
            }
            if fresh != **catalog.load() {
                let unused = |catalog| super::check::unused_version(&self.shared.options, catalog);
                let known = catalog.load();
                if let Some(warning) = unused(&fresh).filter(|_| unused(&known).is_none()) {
                    tracing::warn!("{warning}");
                }
                catalog.store(Arc::new(fresh));
            }
            basis.fingerprint = found;
        }
        Ok(catalog.load_full())
    }
}

impl Shared {
    async fn discover(&self, lease: &mut Lease, basis: &Basis) -> Result<Catalog> {
        let discovered = self.dialect.discover(lease).await?;
        let mut selection = self.options.selection.clone();
        for table in discovered.iter().map(|found| &found.schema) {
            let Some((version, indexes)) = basis.declared.get(&table.name) else { continue };
            // A declaration outlives its columns, and must not keep the table from being used.
            let has = |name: &String| table.position(name).is_ok();
            let usable = |index: &&Index| index.columns.iter().all(|part| has(&part.column));
            let rules = selection.tables.entry(table.name.clone()).or_default();
            rules.version_column = rules.version_column.take().or(version.clone().filter(has));
            rules.indexes.extend(indexes.iter().filter(usable).cloned());
        }
        nearcopy_core::backend::blocking(move || Ok(selection.apply(&discovered))).await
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
        let mut basis = self.shared.basis.lock().await;
        basis.declared.insert(table.to_owned(), (version, indexes));
        basis.fingerprint = None;
        Ok(())
    }
}
