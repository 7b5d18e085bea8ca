//! A store that shows readers the first change of a batch before the rest.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::BoxStream;
use nearcopy::backend::{Applied, Batch, Change, Handle, ReplicaCapability, Visitor};
use nearcopy::cursor::SortOptions;
use nearcopy::{Key, Result, Row, Table, async_trait};

pub(super) struct Splitting(pub(super) Arc<dyn ReplicaCapability>);

#[async_trait]
impl ReplicaCapability for Splitting {
    async fn apply(&self, batch: Batch) -> Result<Applied> {
        if let [first, _, ..] = &batch.changes[..] {
            let mut part = Batch::default();
            part.changes.push(first.clone());
            self.0.apply(part).await?;
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        self.0.apply(batch).await
    }

    fn copies(&self) -> Vec<(Table, u64)> {
        self.0.copies()
    }

    fn notes(&self, prefix: &str) -> Result<Vec<(String, String)>> {
        self.0.notes(prefix)
    }

    async fn scan(
        &self,
        table: &Table,
        after: Option<Key>,
        limit: usize,
        visitor: Box<dyn Visitor>,
    ) -> Result<Option<Key>> {
        self.0.scan(table, after, limit, visitor).await
    }

    async fn spool(&self, spool: Option<Handle>, changes: Vec<Change>) -> Result<Handle> {
        self.0.spool(spool, changes).await
    }

    async fn load(&self, table: Table, rows: BoxStream<'_, Result<Vec<Row>>>) -> Result<Handle> {
        self.0.load(table, rows).await
    }

    async fn flip(&self, loaded: Handle, batch: Batch) -> Result<Applied> {
        self.0.flip(loaded, batch).await
    }

    async fn alter(&self, table: Table) -> Result<()> {
        self.0.alter(table).await
    }

    async fn remove(&self, table: &str) -> Result<()> {
        self.0.remove(table).await
    }

    async fn persist(&self) -> Result<()> {
        self.0.persist().await
    }

    fn sort_options(&self) -> SortOptions {
        self.0.sort_options()
    }

    fn failure(&self) -> Option<String> {
        self.0.failure()
    }
}
