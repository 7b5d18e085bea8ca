//! The replicator as a repository.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{Bound, Resolved, Sink};
use nearcopy_core::capability::Request;
use nearcopy_core::cursor::Throttle;
use nearcopy_core::{
    Aggregate, Catalog, Commit, Key, Plan, Query, Reader, Repository, Result, Row, Rows, Table,
    Transaction, TransactionOptions, Write, Written,
};

use crate::parts::Parts;
use crate::resync::Resyncs;
use crate::write::WriteThrough;
use crate::{ReplicatorOptions, capabilities, lifecycle, reads, write};

/// A master and its replica as one repository: reads are local, and writes go through.
///
/// Dropping it stops the background work. [`ShutdownCapability`] does so cleanly.
///
/// [`ShutdownCapability`]: nearcopy_core::capability::ShutdownCapability
pub struct Replicated {
    parts: Arc<Parts>,
    resyncs: Arc<Resyncs>,
}

impl Replicated {
    /// Starts copying `master` to `replica`. It returns without waiting for the master;
    /// [`HealthCapability::ready`] waits until the tables can be read.
    ///
    /// [`HealthCapability::ready`]: nearcopy_core::capability::HealthCapability::ready
    pub async fn open(
        master: impl Repository,
        replica: impl Repository,
        options: ReplicatorOptions,
    ) -> Result<Self> {
        // A speed that no resync could run at is refused now.
        Throttle::new(options.resync_speed, None)?;

        let parts = Arc::new(Parts::new(Arc::new(master), Arc::new(replica), options)?);
        let resyncs = Arc::new(Resyncs::new(parts.clone()));
        lifecycle::start(&parts, &resyncs).await?;
        Ok(Self { parts, resyncs })
    }
}

impl Drop for Replicated {
    fn drop(&mut self) {
        lifecycle::abort(&self.parts);
    }
}

#[async_trait]
impl Reader for Replicated {
    fn catalog(&self) -> Arc<Catalog> {
        self.parts.replica.catalog()
    }

    fn table(&self, name: &str) -> Result<Table> {
        self.parts.directory.table(name)
    }

    fn resolve(&self, query: &Query) -> Result<Resolved> {
        reads::resolve(&self.parts, query)
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        reads::read(&self.parts, table, None, |side| side.get(table, key)).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        reads::read(&self.parts, query.table(), Some(query), |side| side.fetch(query)).await
    }

    async fn read_into(&self, query: &Bound<'_>, sink: &mut dyn Sink) -> Result<bool> {
        // Its table is in the replica's catalog, or else the replica declines.
        self.parts.replica.read_into(query, sink).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        reads::read(&self.parts, query.table(), Some(query), |side| side.count(query)).await
    }

    async fn aggregate(&self, aggregate: &Aggregate) -> Result<Rows> {
        let query = aggregate.query();
        reads::read(&self.parts, query.table(), Some(query), |side| side.aggregate(aggregate)).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        reads::explain(&self.parts, query).await
    }
}

#[async_trait]
impl Repository for Replicated {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        match options.read_only {
            true => self.parts.replica.begin(options).await,
            false => {
                let transaction = WriteThrough::new(self.parts.clone(), options);
                Ok(self.parts.large_columns.tend(Box::new(transaction)))
            }
        }
    }

    async fn write_all(&self, writes: &[Write]) -> Result<(Vec<Written>, Commit)> {
        write::write_all(&self.parts, writes).await
    }

    fn provide(&self, request: &mut Request) {
        capabilities::provide(&self.parts, &self.resyncs, request);
    }
}
