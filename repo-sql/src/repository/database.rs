//! One master: its kind of server, its connections and its catalog.

use std::sync::Arc;

use futures::StreamExt;
use nearcopy_core::{Catalog, Error, ErrorKind, Key, Plan, Query, Result, Row, Rows};

use super::catalog::CatalogCache;
use super::keys::require_distinct;
use crate::connection::{Lease, Pools};
use crate::dialect::Dialect;
use crate::options::SqlOptions;
use crate::server::Server;
use crate::statement::Writer;

/// What a repository, its transactions and its capabilities share.
pub(super) struct Database {
    pub(super) server: Box<dyn Server>,
    pub(super) pools: Arc<Pools>,
    pub(super) catalog: CatalogCache,
    pub(super) options: SqlOptions,
}

impl Database {
    pub(super) fn new(options: SqlOptions) -> Result<Self> {
        let server = server_for(&options)?;
        let pools = Arc::new(Pools::new(&server.endpoint(), &options)?);
        let catalog = CatalogCache::new(options.selection.in_schema(&server.login().schema));
        Ok(Self { server, pools, catalog, options })
    }

    pub(super) fn dialect(&self) -> &dyn Dialect {
        self.server.dialect()
    }

    pub(super) fn writer(&self) -> Writer<'_> {
        Writer::new(self.dialect())
    }

    pub(super) async fn refresh_catalog(&self) -> Result<Arc<Catalog>> {
        self.catalog.refresh(&*self.server, &self.pools).await
    }
}

/// The reads of a repository and of its transactions, on whichever connection they have.
impl Database {
    pub(super) async fn get(
        &self,
        lease: &mut Lease,
        table: &str,
        key: &Key,
    ) -> Result<Option<Row>> {
        let table = self.catalog.current.load().table(table)?.clone();
        let statement =
            self.writer().by_keys(&table, &[table.coerce_key(key)?.into_owned()], false);
        let mut rows = lease.rows(&statement).await?;
        rows.retain(|row| table.admits(row));
        require_distinct(&rows).map(|()| rows.pop())
    }

    pub(super) async fn fetch(&self, lease: &mut Lease, query: &Query) -> Result<Rows> {
        let resolved = query.resolve(&self.catalog.current.load())?;
        let rows = lease.spooled(self.writer().select(&resolved)?).await?;
        Ok(match resolved.projection() {
            Some(projection) => rows.map(move |row| projection.derive(&row?)).boxed(),
            None => rows,
        })
    }

    pub(super) async fn count(&self, lease: &mut Lease, query: &Query) -> Result<u64> {
        let statement = self.writer().count(&query.resolve(&self.catalog.current.load())?)?;
        lease
            .one(statement)
            .await?
            .number(0)
            .ok_or_else(|| ErrorKind::Internal.because("a count is no number"))
    }

    pub(super) fn explain(&self, query: &Query) -> Result<Plan> {
        let mut plan = Plan::default();
        plan.sql = Some(self.writer().select(&query.resolve(&self.catalog.current.load())?)?.text);
        plan.plan = format!("sql {}", query.table());
        Ok(plan)
    }
}

fn server_for(options: &SqlOptions) -> Result<Box<dyn Server>> {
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
        Some("postgres" | "postgresql") => Ok(Box::new(crate::postgres::Postgres::new(options)?)),
        #[cfg(feature = "mysql")]
        Some("mysql" | "mariadb") => Ok(Box::new(crate::mysql::MySql::new(options)?)),
        #[cfg(feature = "sqlite")]
        Some("sqlite") => Ok(Box::new(crate::sqlite::Sqlite::new(options)?)),
        _ => Err(Error::invalid(
            "the master URL must begin with postgres://, mysql://, mariadb:// or sqlite:, \
             and the driver's feature must be on",
        )),
    }
}
