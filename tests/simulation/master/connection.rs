//! The model server as a repository, in place of `Sql`.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{
    ChangeFeedCapability, Digests, Expr, Mutation, Outcome, PageLimit, Probe, ScannedPage,
    Shortcut, SourceCapability,
};
use nearcopy_core::capability::{CatalogCapability, Request};
use nearcopy_core::{
    Catalog, ErrorKind, Key, Plan, Query, Reader, Repository, Result, Row, Rows, Table,
    Transaction, TransactionOptions,
};
use parking_lot::Mutex;

use super::network::call;
use super::server::{self, Author, Server};
use super::transaction::ModelTransaction;
use crate::executor::owner;
use crate::scenario::{Feature, Log};
use crate::schema::{ID, Kind, PARENT, Place};
use crate::world::World;

#[derive(Clone)]
pub(crate) struct Connection {
    pub(super) world: Arc<World>,
    /// The catalog as it was last read, which statements are made from.
    known: Arc<Mutex<Arc<Catalog>>>,
    is_nearcopy: bool,
}

impl Connection {
    pub(crate) fn for_nearcopy(world: &Arc<World>) -> Self {
        Self { world: world.clone(), known: Arc::default(), is_nearcopy: true }
    }

    pub(crate) fn for_another_program(world: &Arc<World>) -> Self {
        let known = Arc::new(Mutex::new(world.server.lock().catalog.clone()));
        Self { world: world.clone(), known, is_nearcopy: false }
    }

    pub(super) fn author(&self) -> Author {
        if self.is_nearcopy { Author::Own(owner().operation) } else { Author::Other }
    }

    async fn snapshot(&self) -> Result<Box<dyn Transaction>> {
        self.begin(TransactionOptions::read_only()).await
    }
}

/// The rows of `table` among `rows` that belong in its copy, in key order.
pub(super) fn select(server: &Server, rows: &server::Rows, table: &Table) -> Result<Vec<Row>> {
    if !server.has_columns_of(table) {
        return Err(ErrorKind::SchemaChanged.because("a column is gone").in_table(&table.name));
    }
    let present = Kind::named(&table.name).places().filter_map(|place| rows.get(&place));
    Ok(present.map(|fields| fields.to_row(table)).filter(|row| table.admits(row)).collect())
}

#[async_trait]
impl Reader for Connection {
    fn catalog(&self) -> Arc<Catalog> {
        self.known.lock().clone()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.snapshot().await?.get(table, key).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.snapshot().await?.fetch(query).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.snapshot().await?.count(query).await
    }

    async fn explain(&self, _: &Query) -> Result<Plan> {
        Err(ErrorKind::Unsupported.because("the model has no plans"))
    }
}

#[async_trait]
impl Repository for Connection {
    async fn begin(&self, _: TransactionOptions) -> Result<Box<dyn Transaction>> {
        Ok(Box::new(ModelTransaction::begin(self.clone()).await?))
    }

    fn provide(&self, request: &mut Request) {
        let this = Arc::new(self.clone());
        request.offer::<dyn SourceCapability>(this.clone());
        request.offer::<dyn CatalogCapability>(this.clone());
        if self.world.scenario.log != Log::None {
            request.offer::<dyn ChangeFeedCapability>(this);
        }
    }
}

#[async_trait]
impl CatalogCapability for Connection {
    async fn refresh(&self) -> Result<Arc<Catalog>> {
        let read = |server: &mut Server| {
            *self.known.lock() = server.catalog.clone();
            Ok(server.catalog.clone())
        };
        call(&self.world, read).await
    }
}

#[async_trait]
impl SourceCapability for Connection {
    async fn probe(&self) -> Result<Probe> {
        let mut probe = Probe::default();
        probe.identity = "model".into();
        call(&self.world, |_| Ok(probe)).await
    }

    fn disconnect(&self) {}

    async fn scan(
        &self,
        table: &Table,
        filter: &Expr,
        after: Option<&Key>,
        limit: PageLimit,
    ) -> Result<ScannedPage> {
        let mut left = call(&self.world, |server| select(server, &server.rows, table)).await?;
        left.retain(|row| filter.matches_alone(row) && after.is_none_or(|key| row.key() > *key));

        let mut weight = 0;
        let fits = |row: &&Row| {
            let has_room = weight <= limit.bytes;
            weight += row.weight();
            has_room
        };
        let rows: Vec<_> = left.iter().take(limit.rows).take_while(fits).cloned().collect();
        Ok(ScannedPage { is_last: rows.len() == left.len(), rows })
    }

    fn scans_in_key_order(&self, table: &Table) -> bool {
        table.key.len() == 1
    }

    async fn read(&self, keys: &[(Table, Vec<Key>)], max_bytes: usize) -> Result<Option<Vec<Row>>> {
        self.world.checker.lock().count_read_by_key();
        let read = |server: &mut Server| {
            let mut found = Vec::new();
            for (table, keys) in keys {
                let rows = select(server, &server.rows, table)?;
                found.extend(rows.into_iter().filter(|row| keys.contains(&row.key())));
            }
            let places = Vec::from_iter(found.iter().map(Place::of_row));
            self.world.record(format_args!("master finds {places:?} for {keys:?}"));
            Ok(found)
        };
        let found = call(&self.world, read).await?;
        let fits = found.len() <= 1 || found.iter().map(Row::weight).sum::<usize>() <= max_bytes;
        Ok(fits.then_some(found))
    }

    async fn shortcut(&self, update: &Mutation) -> Result<Option<Shortcut>> {
        let keeps_key = update.value(ID).is_none() && update.value(PARENT).is_none();
        if !keeps_key || update.blind_values().is_none() || update.table.row_filter.is_some() {
            return Ok(None);
        }
        let transaction = ModelTransaction::begin(self.clone()).await?;
        let token = transaction.token().unwrap();
        Ok(Some(Shortcut { token, run: Box::pin(transaction.run_alone(update.clone())) }))
    }

    async fn digests(&self, _: &Table) -> Result<Option<Arc<dyn Digests>>> {
        Ok(None)
    }

    async fn outcome(&self, token: &str) -> Result<Outcome> {
        let outcome =
            call(&self.world, |server| Ok(server.outcome(token.parse().unwrap()))).await?;
        let is_vague =
            outcome != Outcome::Running && self.world.scenario.has(Feature::VagueOutcomes);
        Ok(if is_vague { Outcome::Ended } else { outcome })
    }
}
