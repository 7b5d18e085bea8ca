//! Capabilities of the store that change its rows, made to pass through the cache.

use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use nearcopy_core::backend::{
    Applied, Batch, Change, Handle, ReplicaCapability, Visitor, detached,
};
use nearcopy_core::capability::{CatalogCapability, DefineCapability, Evolution};
use nearcopy_core::cursor::SortOptions;
use nearcopy_core::{Catalog, Key, Result, Row, Table};

use crate::rows::RowCache;
use crate::stamps::Reach;

pub(crate) struct Guarded<C: ?Sized> {
    inner: Arc<C>,
    cache: Arc<RowCache>,
}

impl<C: ?Sized + Send + Sync + 'static> Guarded<C> {
    pub(crate) fn new(inner: Arc<C>, cache: &Arc<RowCache>) -> Arc<Self> {
        Arc::new(Self { inner, cache: cache.clone() })
    }

    async fn change<T, F>(&self, reach: Reach, write: impl FnOnce(Arc<C>) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (cache, write) = (self.cache.clone(), write(self.inner.clone()));
        detached(async move { cache.stamps.around(reach, write).await }).await
    }
}

#[async_trait]
impl ReplicaCapability for Guarded<dyn ReplicaCapability> {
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
        self.inner.scan(table, after, limit, visitor).await
    }

    async fn apply(&self, batch: Batch) -> Result<Applied> {
        let add = |mut hashes: Vec<u64>, change: &Change| {
            hashes.extend(
                change.keys()?.iter().flat_map(|key| self.cache.reach(&change.table().name, key)),
            );
            Some(hashes)
        };
        let reach =
            batch.changes.iter().try_fold(Vec::new(), add).filter(|_| batch.spool.is_none());
        self.change(reach, |inner| async move { inner.apply(batch).await }).await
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
        self.change(None, |inner| async move { inner.flip(loaded, batch).await }).await
    }

    async fn alter(&self, table: Table) -> Result<()> {
        let inner = self.inner.clone();
        let cache = self.cache.clone();
        detached(async move {
            // No value changes, so the cache stays in use while indexes are built. Its rows carry
            // the table's old description, though, and must not outlast the call.
            let altered = inner.alter(table).await;
            cache.stamps.around(None, std::future::ready(altered)).await
        })
        .await
    }

    async fn remove(&self, table: &str) -> Result<()> {
        let table = table.to_owned();
        self.change(None, |inner| async move { inner.remove(&table).await }).await
    }

    async fn shelve(&self, table: &str) -> Result<()> {
        let table = table.to_owned();
        self.change(None, |inner| async move { inner.shelve(&table).await }).await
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

#[async_trait]
impl DefineCapability for Guarded<dyn DefineCapability> {
    async fn define(&self, tables: Vec<Table>, evolution: &Evolution) -> Result<()> {
        let evolution = evolution.clone();
        self.change(None, |inner| async move { inner.define(tables, &evolution).await }).await
    }

    fn owns(&self, table: &str) -> bool {
        self.inner.owns(table)
    }

    async fn evolve(&self, evolution: &Evolution) -> Result<u64> {
        // No row that a query can see changes, but parts of large objects may have gone.
        let evolved = self.inner.evolve(evolution).await;
        self.cache.stamps.around(None, std::future::ready(evolved)).await
    }
}

#[async_trait]
impl CatalogCapability for Guarded<dyn CatalogCapability> {
    async fn refresh(&self) -> Result<Arc<Catalog>> {
        self.change(None, |inner| async move { inner.refresh().await }).await
    }
}
