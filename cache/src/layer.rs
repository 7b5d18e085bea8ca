//! The cache as a repository, and its transactions.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_trait::async_trait;
use nearcopy_core::backend::{Bound, LargeColumns, ReplicaCapability, Sink, detached};
use nearcopy_core::capability::{
    CacheStatsCapability, CatalogCapability, DefineCapability, Request,
};
use nearcopy_core::{
    Aggregate, Catalog, Commit, Key, Plan, Query, Reader, Repository, RepositoryExt, Result, Row,
    Rows, Table, Transaction, TransactionOptions, Write, Written,
};
use parking_lot::Mutex;

use crate::CacheOptions;
use crate::guard::Guarded;
use crate::rows::RowCache;
use crate::stamps::Reach;

/// A transaction that writes more rows than this counts as writing all.
const MAX_REACH: usize = 10_000;

/// A repository with its rows cached. It never serves a row older than the store has, provided
/// that all writes pass through it.
pub struct Cached {
    inner: Arc<dyn Repository>,
    cache: Arc<RowCache>,
    large_columns: Arc<LargeColumns>,
}

impl Cached {
    /// Puts a cache over `inner`.
    pub fn new(inner: impl Repository, options: CacheOptions) -> Self {
        let large_columns = inner.capability().unwrap_or_default();
        Self { inner: Arc::new(inner), cache: Arc::new(RowCache::new(&options)), large_columns }
    }
}

#[async_trait]
impl Reader for Cached {
    fn catalog(&self) -> Arc<Catalog> {
        self.inner.catalog()
    }

    fn table(&self, name: &str) -> Result<Table> {
        self.inner.table(name)
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.cache.get(&*self.inner, table, key).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.cache.fetch(&*self.inner, query).await
    }

    async fn read_into(&self, query: &Bound<'_>, sink: &mut dyn Sink) -> Result<bool> {
        self.cache.read_into(&*self.inner, query, sink).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.inner.count(query).await
    }

    async fn aggregate(&self, aggregate: &Aggregate) -> Result<Rows> {
        self.inner.aggregate(aggregate).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.inner.explain(query).await
    }
}

#[async_trait]
impl Repository for Cached {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        let inner = self.inner.begin(options).await?;
        if options.read_only {
            return Ok(inner);
        }
        Ok(Box::new(CachedTransaction {
            inner,
            cache: self.cache.clone(),
            large_columns: self.large_columns.clone(),
            reach: Mutex::new(Some(Vec::new())),
            untold: AtomicUsize::new(0),
        }))
    }

    fn provide(&self, request: &mut Request) {
        request.offer::<dyn CacheStatsCapability>(self.cache.clone());
        // These change rows, so must not reach the store behind the cache's back.
        if let Some(inner) = self.inner.capability() {
            request.offer::<dyn ReplicaCapability>(Guarded::<dyn ReplicaCapability>::new(
                inner,
                &self.cache,
            ));
        }
        if let Some(inner) = self.inner.capability() {
            request.offer::<dyn DefineCapability>(Guarded::<dyn DefineCapability>::new(
                inner,
                &self.cache,
            ));
        }
        if let Some(inner) = self.inner.capability() {
            request.offer::<dyn CatalogCapability>(Guarded::<dyn CatalogCapability>::new(
                inner,
                &self.cache,
            ));
        }
        self.inner.provide(request);
    }
}

/// Reads from the store, which has the transaction's own writes, and notes what those reach.
struct CachedTransaction {
    inner: Box<dyn Transaction>,
    cache: Arc<RowCache>,
    large_columns: Arc<LargeColumns>,
    reach: Mutex<Reach>,
    /// How many calls have begun, and not told what they changed. One that is dropped never does.
    untold: AtomicUsize,
}

impl CachedTransaction {
    /// The parts of large objects are deleted with their row, and are not listed.
    fn note_objects(&self, released: &[i64]) {
        if !released.is_empty() {
            *self.reach.lock() = None;
        }
    }

    fn note<'a>(&self, rows: impl IntoIterator<Item = &'a Row>, may_cascade: bool) {
        let mut reach = self.reach.lock();
        for row in rows {
            let table = row.table();
            let spreads = table.has_triggers
                || (may_cascade && self.catalog().dependents(&table.name).next().is_some());
            match &mut *reach {
                Some(hashes) if !spreads && hashes.len() < MAX_REACH => {
                    hashes.extend(self.cache.reach(&table.name, &row.key()))
                }
                reach => return *reach = None,
            }
        }
    }
}

nearcopy_core::forward_reads!(CachedTransaction, inner);

#[async_trait]
impl Transaction for CachedTransaction {
    async fn write(&self, write: &Write) -> Result<Written> {
        self.untold.fetch_add(1, Relaxed);
        let written = self.inner.write(write).await;
        self.untold.fetch_sub(1, Relaxed);
        let written = written?;
        self.note(written.old.iter().chain(&written.new), written.old.is_some());
        self.note_objects(&self.large_columns.released(&written));
        Ok(written)
    }

    async fn write_together(&self, writes: &[Write]) -> Result<Option<Vec<Written>>> {
        self.untold.fetch_add(1, Relaxed);
        let results = self.inner.write_together(writes).await?;
        self.untold.fetch_sub(1, Relaxed);
        for written in results.iter().flatten() {
            self.note(written.old.iter().chain(&written.new), written.old.is_some());
        }
        Ok(results)
    }

    async fn delete_keys(&self, table: &str, keys: &[Key]) -> Result<Vec<Row>> {
        self.untold.fetch_add(1, Relaxed);
        let rows = self.inner.delete_keys(table, keys).await?;
        self.untold.fetch_sub(1, Relaxed);
        self.note(&rows, true);
        rows.iter().for_each(|row| self.note_objects(&self.large_columns.numbers(row)));
        Ok(rows)
    }

    async fn truncate(&self, table: &str) -> Result<u64> {
        *self.reach.lock() = None;
        self.inner.truncate(table).await
    }

    async fn next_value(&self, table: &str, sequence: &str) -> Result<i64> {
        self.inner.next_value(table, sequence).await
    }

    async fn savepoint(&self) -> Result<()> {
        self.inner.savepoint().await
    }

    async fn end_savepoint(&self, keep: bool) -> Result<()> {
        self.inner.end_savepoint(keep).await
    }

    async fn provide(&self, request: &mut Request) -> Result<()> {
        // Whoever is lent the store's own connection can write anything.
        *self.reach.lock() = None;
        self.inner.provide(request).await
    }

    fn token(&self) -> Option<String> {
        self.inner.token()
    }

    async fn lasting_token(&self) -> Result<Option<String>> {
        self.inner.lasting_token().await
    }

    async fn commit(self: Box<Self>) -> Result<Commit> {
        let Self { inner, cache, reach, untold, .. } = *self;
        let reach = reach.into_inner().filter(|_| untold.into_inner() == 0);
        detached(async move { cache.stamps.around(reach, inner.commit()).await }).await
    }
}
