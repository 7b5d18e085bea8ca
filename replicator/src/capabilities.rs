//! The capabilities that a replicated stack answers for, each handed to its part or flow.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use nearcopy_core::backend::{Currency, FollowerCapability};
use nearcopy_core::capability::{
    CatalogCapability, ChangeEvent, ChangeStreamCapability, DeclareCapability, EventId,
    FreshnessCapability, HealthCapability, PlacementCapability, Position, Request,
    ResyncCapability, ShutdownCapability, Status,
};
use nearcopy_core::{Catalog, Index, Reader, RepositoryExt, Result};

use crate::fresh::{MasterSnapshot, catch_up, wait_for_position};
use crate::parts::Parts;
use crate::resync::Resyncs;
use crate::writer::Declaration;
use crate::{fill, lifecycle, status};

pub(crate) fn provide(parts: &Arc<Parts>, resyncs: &Arc<Resyncs>, request: &mut Request) {
    let own = Arc::new(Capabilities(parts.clone()));
    request
        .offer::<dyn HealthCapability>(own.clone())
        .offer::<dyn ShutdownCapability>(own.clone())
        .offer::<dyn ResyncCapability>(resyncs.clone())
        .offer::<dyn FreshnessCapability>(own.clone())
        .offer::<dyn FollowerCapability>(own.clone())
        .offer::<dyn ChangeStreamCapability>(own.clone())
        .offer::<dyn DeclareCapability>(own.clone())
        .offer::<dyn PlacementCapability>(own.clone())
        .offer(parts.large_columns.clone())
        .offer::<dyn CatalogCapability>(own);
    parts.replica.provide(request);
    parts.link.master.provide(request);
}

struct Capabilities(Arc<Parts>);

#[async_trait]
impl HealthCapability for Capabilities {
    fn status(&self) -> Status {
        status::status(&self.0)
    }

    fn is_ready(&self) -> bool {
        self.0.tables.is_ready()
    }

    async fn ready(&self) {
        self.0.tables.await_ready().await;
    }
}

#[async_trait]
impl ShutdownCapability for Capabilities {
    async fn shutdown(&self) -> Result<()> {
        lifecycle::shut_down(&self.0).await
    }
}

impl ChangeStreamCapability for Capabilities {
    fn subscribe(&self, after: Option<EventId>) -> BoxStream<'static, ChangeEvent> {
        self.0.writer.changes.subscribe(after)
    }
}

#[async_trait]
impl CatalogCapability for Capabilities {
    async fn refresh(&self) -> Result<Arc<Catalog>> {
        fill::bring_in_line(&self.0).await
    }
}

#[async_trait]
impl DeclareCapability for Capabilities {
    async fn declare(
        &self,
        table: &str,
        version: Option<String>,
        indexes: Vec<Index>,
    ) -> Result<()> {
        let declaration = Declaration { table: table.to_owned(), version, indexes };
        self.0.writer.declare(&declaration).await?;

        let master = self.0.link.master.require::<dyn DeclareCapability>()?;
        master.declare(table, declaration.version, declaration.indexes).await
    }
}

#[async_trait]
impl PlacementCapability for Capabilities {
    async fn keep_on_master(&self, table: &str) -> Result<()> {
        self.0.writer.keep_on_master(table).await
    }
}

#[async_trait]
impl FreshnessCapability for Capabilities {
    fn age(&self, table: &str) -> Option<Duration> {
        self.0.tables.age(table)
    }

    async fn wait_for(&self, position: Position, tables: &[&str]) -> Result<bool> {
        wait_for_position(&self.0, position, tables).await
    }

    async fn read_master(&self) -> Result<Box<dyn Reader>> {
        Ok(Box::new(MasterSnapshot::begin(self.0.clone()).await?))
    }
}

#[async_trait]
impl FollowerCapability for Capabilities {
    fn is_master_down(&self) -> bool {
        self.0.link.is_down()
    }

    fn round_trip(&self) -> Duration {
        self.0.link.round_trip()
    }

    fn currency(&self, table: &str) -> Currency {
        self.0.tables.currency(table)
    }

    fn upsets(&self) -> u64 {
        self.0.tables.upsets()
    }

    async fn catch_up(&self) -> Result<()> {
        catch_up(&self.0).await
    }

    async fn review(&self) -> Result<()> {
        self.0.link.await_review().await.map(drop)
    }
}
