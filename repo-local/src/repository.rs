//! The local store as a repository.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::backend::{
    Bound, ReceiptCapability, ReplicaCapability, Sink, Snapshot, SnapshotCapability, blocking,
};
use nearcopy_core::capability::{
    BackupCapability, CatalogCapability, DefineCapability, IndexInfo, IndexInfoCapability, Request,
    ShutdownCapability,
};
use nearcopy_core::{
    Aggregate, Catalog, Key, Plan, Query, Reader, Repository, Result, Row, Rows, Table,
    Transaction, TransactionOptions,
};

use crate::LocalOptions;
use crate::owned::{LocalTransaction, Sequences, WriteLocks};
use crate::query::Executor;
use crate::receipts::Receipts;
use crate::replica::carrying::Carrier;
use crate::storage::{Directory, Engine, View};
use crate::table::StoredIndex;

/// A store of tables in a directory. Clones share it, and it closes when the last is dropped.
///
/// ```
/// # use nearcopy_core::*;
/// # use nearcopy_local::*;
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// # let directory = tempfile::tempdir()?;
/// let store = Local::open(LocalOptions::new(directory.path())).await?;
/// store.define(Table::builder("tag").column(Column::new("name", Type::Text)).key(["name"]).build()?).await?;
/// store.write(&Write::insert("tag").set("name", "new")).await?;
/// assert!(store.get("tag", &"new".into()).await?.is_some());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Local(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) executor: Executor,
    pub(crate) locks: WriteLocks,
    pub(crate) sequences: Sequences,
    receipts: Arc<Receipts>,
    upkeep: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Local {
    /// Opens the store, creating it if need be.
    pub async fn open(options: LocalOptions) -> Result<Self> {
        let engine = blocking(|| Engine::open(options)).await?;
        let (stop, stopped) = mpsc::channel();
        let swept = engine.clone();
        let receipts = Arc::new(Receipts::new(engine.clone()));
        let expiring = receipts.clone();
        let thread =
            std::thread::Builder::new().name("nearcopy-upkeep".into()).spawn(move || {
                let mut carrier = Carrier::new(swept.clone());
                while stopped.recv_timeout(Duration::from_secs(1))
                    == Err(mpsc::RecvTimeoutError::Timeout)
                {
                    if let Err(error) = swept.sweep().and_then(|()| expiring.expire()) {
                        tracing::warn!(%error, "cannot remove unused data; the next start will");
                    }
                    carrier.tend();
                }
            })?;
        let (locks, sequences) =
            (WriteLocks::new(engine.options.lock_timeout), Sequences::default());
        let (executor, upkeep) = (Executor::new(engine), Some((stop, thread)));
        Ok(Self(Arc::new(Shared { executor, locks, sequences, receipts, upkeep })))
    }

    /// Fails if `directory` cannot hold a store. It blocks, and changes nothing.
    #[doc(hidden)]
    pub fn check_directory(directory: &Path) -> Result<()> {
        Directory::check(directory)
    }

    /// Creates `table`, or applies compatible changes to it.
    pub async fn define(&self, table: Table) -> Result<()> {
        DefineCapability::define(self, vec![table], &Default::default()).await
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.0.executor.engine
    }

    fn view(&self) -> View {
        View::new(self.engine().state())
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // The directory must be free again when the last handle is gone.
        if let Some((stop, thread)) = self.upkeep.take() {
            drop(stop);
            if thread.join().is_err() {
                tracing::error!("the local store's upkeep had stopped");
            }
        }
    }
}

impl std::fmt::Debug for Local {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Local({})", self.engine().directory.path.display())
    }
}

#[async_trait]
impl Reader for Local {
    fn catalog(&self) -> Arc<Catalog> {
        self.engine().published.load().catalog.clone()
    }

    fn table(&self, name: &str) -> Result<Table> {
        Ok(self.engine().published.load().stored(name)?.table.clone())
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        {
            let state = self.engine().published.load();
            let stored = state.stored(table)?;
            match state.get(&stored.rows, &stored.locate(&*stored.table.coerce_key(key)?))? {
                Some(bytes) => return stored.decode(&bytes).map(Some),
                None if !stored.table.key_folds() => return Ok(None),
                None => {}
            }
        }
        self.0.executor.get(&self.view(), table, key)
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.0.executor.fetch(self.view(), query)
    }

    async fn read_into(&self, query: &Bound<'_>, sink: &mut dyn Sink) -> Result<bool> {
        self.0.executor.read_into(self.view(), query, sink).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.0.executor.count(self.view(), query).await
    }

    async fn aggregate(&self, aggregate: &Aggregate) -> Result<Rows> {
        self.0.executor.aggregate(self.view(), aggregate)
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.0.executor.explain(&self.view(), query)
    }
}

#[async_trait]
impl Repository for Local {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        Ok(Box::new(LocalTransaction::begin(self.clone(), options).await?))
    }

    fn provide(&self, request: &mut Request) {
        let this = Arc::new(self.clone());
        request
            .offer::<dyn ReplicaCapability>(this.clone())
            .offer::<dyn ReceiptCapability>(self.0.receipts.clone())
            .offer::<dyn DefineCapability>(this.clone())
            .offer::<dyn CatalogCapability>(this.clone())
            .offer::<dyn IndexInfoCapability>(this.clone())
            .offer::<dyn SnapshotCapability>(this.clone())
            .offer::<dyn BackupCapability>(this.clone())
            .offer::<dyn ShutdownCapability>(this);
    }
}

#[async_trait]
impl CatalogCapability for Local {
    async fn refresh(&self) -> Result<Arc<Catalog>> {
        Ok(self.catalog())
    }
}

impl SnapshotCapability for Local {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.0.executor.snapshot(self.view())
    }

    fn bytes_written(&self) -> u64 {
        self.engine().buffered.load(Relaxed)
    }
}

impl IndexInfoCapability for Local {
    fn indexes(&self, table: &str) -> Result<Vec<IndexInfo>> {
        let state = self.engine().state();
        let stored = state.stored(table)?;
        let info = |index: &StoredIndex| {
            let mut info = index.spec.info(&stored.table);
            info.carries_rows = index.carries;
            info
        };
        Ok(stored.indexes.iter().map(info).collect())
    }

    fn rows_examined(&self) -> u64 {
        self.engine().examined.load(Relaxed)
    }
}

#[async_trait]
impl BackupCapability for Local {
    async fn backup(&self, directory: &Path) -> Result<()> {
        let (engine, directory) = (self.engine().clone(), directory.to_owned());
        blocking(move || engine.backup(&directory)).await
    }
}

#[async_trait]
impl ShutdownCapability for Local {
    async fn shutdown(&self) -> Result<()> {
        self.persist().await
    }
}
