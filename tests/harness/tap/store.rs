//! The points in calls to the store.

use std::sync::Arc;

use futures::stream::BoxStream;
use nearcopy::backend::{Applied, Batch, Change, Handle, ReplicaCapability, Visitor};
use nearcopy::cursor::SortOptions;
use nearcopy::{Key, Repository, RepositoryExt, Result, Row, Table, async_trait};

use super::{Point, Tap};
use crate::harness::Offering;

struct TappedStore {
    inner: Arc<dyn ReplicaCapability>,
    tap: Tap,
}

impl Tap {
    /// `replica`, with its changes passing this tap.
    pub(crate) fn store(&self, replica: impl Repository) -> Offering {
        let store = TappedStore { inner: replica.require().unwrap(), tap: self.clone() };
        Offering::new::<dyn ReplicaCapability>(replica, Some(Arc::new(store)))
    }
}

#[async_trait]
impl ReplicaCapability for TappedStore {
    fn copies(&self) -> Vec<(Table, u64)> {
        self.inner.copies()
    }

    fn notes(&self, prefix: &str) -> Result<Vec<(String, String)>> {
        self.inner.notes(prefix)
    }

    async fn scan(
        &self,
        table: &Table,
        after: Option<Key>,
        limit: usize,
        visitor: Box<dyn Visitor>,
    ) -> Result<Option<Key>> {
        self.tap.pass(Point::Comparing).await?;
        self.inner.scan(table, after, limit, visitor).await
    }

    async fn apply(&self, batch: Batch) -> Result<Applied> {
        self.tap.pass(Point::Applying(&batch)).await?;
        let applied = self.inner.apply(batch).await?;
        self.tap.pass(Point::Changed).await?;
        Ok(applied)
    }

    async fn spool(&self, spool: Option<Handle>, changes: Vec<Change>) -> Result<Handle> {
        self.inner.spool(spool, changes).await
    }

    fn unspool(&self, spool: Handle) -> BoxStream<'static, Result<Vec<Change>>> {
        self.inner.unspool(spool)
    }

    async fn load(&self, table: Table, rows: BoxStream<'_, Result<Vec<Row>>>) -> Result<Handle> {
        self.inner.load(table, rows).await
    }

    async fn flip(&self, loaded: Handle, batch: Batch) -> Result<Applied> {
        self.tap.pass(Point::Flipping).await?;
        let applied = self.inner.flip(loaded, batch).await?;
        self.tap.pass(Point::Changed).await?;
        Ok(applied)
    }

    async fn alter(&self, table: Table) -> Result<()> {
        self.tap.pass(Point::Altering).await?;
        self.inner.alter(table).await?;
        self.tap.pass(Point::Altered).await
    }

    async fn remove(&self, table: &str) -> Result<()> {
        self.tap.pass(Point::Removing).await?;
        self.inner.remove(table).await?;
        self.tap.pass(Point::Removed).await
    }

    async fn shelve(&self, table: &str) -> Result<()> {
        self.inner.shelve(table).await
    }

    async fn persist(&self) -> Result<()> {
        self.inner.persist().await
    }

    fn sort_options(&self) -> SortOptions {
        self.inner.sort_options()
    }

    fn failure(&self) -> Option<String> {
        self.inner.failure()
    }
}
