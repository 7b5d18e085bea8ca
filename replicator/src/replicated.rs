//! The replicator as a repository.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use nearcopy_core::backend::Resolved;
use nearcopy_core::capability::{
    CatalogCapability, ChangeEvent, ChangeStreamCapability, DeclareCapability, EventId,
    FreshnessCapability, HealthCapability, PlacementCapability, Position, Request,
    ResyncCapability, ResyncJob, ResyncOptions, ShutdownCapability,
};
use nearcopy_core::{
    Catalog, Commit, Error, ErrorKind, Index, Key, Plan, Query, Reader, Repository, RepositoryExt,
    Result, Row, Rows, Table, Transaction, TransactionOptions, Write, Written,
};

use crate::ReplicatorOptions;
use crate::fresh::MasterSnapshot;
use crate::replicator::Replicator;
use crate::tables::{DECLARED, MASTER_ONLY};
use crate::write::WriteThrough;

/// A master and its replica as one repository: reads are local, and writes go through.
///
/// Dropping it stops the background work. [`ShutdownCapability`] does so cleanly.
pub struct Replicated(Arc<Replicator>);

impl Replicated {
    /// Starts copying `master` to `replica`. It returns without waiting for the master;
    /// [`HealthCapability::ready`] waits until the tables can be read.
    pub async fn open(
        master: impl Repository,
        replica: impl Repository,
        options: ReplicatorOptions,
    ) -> Result<Self> {
        Replicator::start(Arc::new(master), Arc::new(replica), options).await.map(Self)
    }

    /// Reads from the replica, or from the master for a table that is kept there.
    async fn read<'a, T, F>(
        &'a self,
        table: &str,
        query: Option<&Query>,
        read: impl Fn(&'a dyn Reader) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        match read(&*self.0.replica).await {
            Err(_) if self.0.tables.is_master_only(table) => {
                Box::pin(self.0.guard(read(&*self.0.master))).await
            }
            Err(error) => Err(self.explain_failure(table, query, error)),
            found => found,
        }
    }

    fn explain_failure(&self, table: &str, query: Option<&Query>, error: Error) -> Error {
        // A join is unknown to the replica until the table that it leads to is there.
        let needed = query
            .and_then(|query| self.0.master.resolve(query).ok())
            .map(|resolved| resolved.tables());
        let absent = needed.into_iter().flatten().find_map(|table| self.0.table(&table).err());
        absent.unwrap_or_else(|| self.0.explain_absence(table, error))
    }

    async fn attempt(&self, writes: &[Write]) -> Result<(Vec<Written>, Commit)> {
        if let [write] = writes {
            match self.0.try_shortcut(write).await {
                Ok(Some((written, commit))) => return Ok((vec![written], commit)),
                Ok(None) => {}
                Err(error) => return Err(self.0.repair(write, error).await),
            }
        }
        self.begin(TransactionOptions::default()).await?.run_all(writes).await
    }
}

impl Drop for Replicated {
    fn drop(&mut self) {
        self.0.stop.cancel();
        self.0.changes.close();
    }
}

#[async_trait]
impl Reader for Replicated {
    fn catalog(&self) -> Arc<Catalog> {
        self.0.replica.catalog()
    }

    fn table(&self, name: &str) -> Result<Table> {
        self.0.table(name)
    }

    fn resolve(&self, query: &Query) -> Result<Resolved> {
        self.0.replica.resolve(query).or_else(|error| {
            match self.0.tables.is_master_only(query.table()) {
                true => self.0.master.resolve(query),
                false => Err(self.explain_failure(query.table(), Some(query), error)),
            }
        })
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.read(table, None, |reader| reader.get(table, key)).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.read(query.table(), Some(query), |reader| reader.fetch(query)).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.read(query.table(), Some(query), |reader| reader.count(query)).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        let mut plan =
            self.read(query.table(), Some(query), |reader| reader.explain(query)).await?;
        // There is none for a local-only table, or before the master has been reached.
        plan.sql = self.0.master.explain(query).await.ok().and_then(|plan| plan.sql);
        Ok(plan)
    }
}

#[async_trait]
impl Repository for Replicated {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        match options.read_only {
            true => self.0.replica.begin(options).await,
            false => Ok(Box::new(WriteThrough::new(self.0.clone(), options))),
        }
    }

    async fn write_all(&self, writes: &[Write]) -> Result<(Vec<Written>, Commit)> {
        let known = self.0.master.catalog();
        let result = Box::pin(self.attempt(writes)).await;
        // The master may have a new column, or have lost one, since its catalog was last read.
        let outdated = |error: &Error| match error.kind() {
            ErrorKind::SchemaChanged => true,
            ErrorKind::Invalid => error.message().contains("there is no column"),
            _ => false,
        };
        if result.as_ref().is_err_and(outdated)
            && Box::pin(self.0.reconcile()).await.is_ok_and(|now| !Arc::ptr_eq(&now, &known))
        {
            return Box::pin(self.attempt(writes)).await;
        }
        result
    }

    fn provide(&self, request: &mut Request) {
        let handle = Arc::new(Handle(self.0.clone()));
        request
            .offer::<dyn HealthCapability>(self.0.clone())
            .offer::<dyn ShutdownCapability>(self.0.clone())
            .offer::<dyn ResyncCapability>(handle.clone())
            .offer::<dyn FreshnessCapability>(handle.clone())
            .offer::<dyn ChangeStreamCapability>(handle.clone())
            .offer::<dyn DeclareCapability>(handle.clone())
            .offer::<dyn PlacementCapability>(handle.clone())
            .offer::<dyn CatalogCapability>(handle);
        self.0.replica.provide(request);
        self.0.master.provide(request);
    }
}

/// The capabilities that start work which outlives the call.
struct Handle(Arc<Replicator>);

impl ResyncCapability for Handle {
    fn start(&self, options: ResyncOptions) -> Result<Arc<dyn ResyncJob>> {
        self.0.start_resync(options)
    }

    fn jobs(&self) -> Vec<Arc<dyn ResyncJob>> {
        self.0.jobs.all()
    }
}

impl ChangeStreamCapability for Handle {
    fn subscribe(&self, after: Option<EventId>) -> BoxStream<'static, ChangeEvent> {
        self.0.changes.subscribe(after)
    }
}

#[async_trait]
impl CatalogCapability for Handle {
    async fn refresh(&self) -> Result<Arc<Catalog>> {
        let catalog = self.0.reconcile().await?;
        for table in catalog.tables() {
            // A table whose load fails says so itself when it is read.
            let _ = self.0.await_record(&table.name, |record| record.loading.is_none()).await;
        }
        self.0.require_up().await.map(|()| catalog)
    }
}

/// Declarations are stored, or the next start would drop the indexes and then build them again.
#[async_trait]
impl DeclareCapability for Handle {
    async fn declare(
        &self,
        table: &str,
        version: Option<String>,
        indexes: Vec<Index>,
    ) -> Result<()> {
        let note = serde_json::to_string(&(&version, &indexes)).ok();
        self.0.save([(format!("{DECLARED}{table}"), note)]).await?;
        self.0.master.require::<dyn DeclareCapability>()?.declare(table, version, indexes).await
    }
}

#[async_trait]
impl PlacementCapability for Handle {
    async fn keep_on_master(&self, table: &str) -> Result<()> {
        let _no_new_load = self.0.reconciling.lock().await;
        self.0.save([(format!("{MASTER_ONLY}{table}"), Some(String::new()))]).await?;
        self.0.tables.upsert(table, |record| (record.master_only, record.enrolled) = (true, false));
        self.0.remove_copy(table).await
    }
}

#[async_trait]
impl FreshnessCapability for Handle {
    fn age(&self, table: &str) -> Option<Duration> {
        let as_of = self.0.tables.read(table, |record| self.0.tables.as_of(record))??;
        Some(nearcopy_core::backend::now().duration_since(as_of).unwrap_or_default())
    }

    async fn wait_for(&self, position: Position, tables: &[&str]) -> Result<bool> {
        if self.0.feed.is_none() {
            return Err(Error::invalid(
                "a position can be waited for only while the master is followed",
            ));
        }
        self.0.await_feed(position, self.0.options.feed_wait).await;
        Ok(self.0.progress.borrow().applied >= position
            && tables.iter().all(|table| self.0.tables.is_synced(table)))
    }

    async fn read_master(&self) -> Result<Box<dyn Reader>> {
        Ok(Box::new(MasterSnapshot::begin(self.0.clone()).await?))
    }
}
