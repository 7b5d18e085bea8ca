//! A layer between the cache and the store that makes its calls take time, or fail, and shows the
//! checker each commit.

use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use nearcopy_core::backend::{Applied, Batch, Change, Handle, ReplicaCapability, Visitor};
use nearcopy_core::capability::Request;
use nearcopy_core::cursor::SortOptions;
use nearcopy_core::{
    Catalog, ErrorKind, Key, Plan, Query, Reader, Repository, Result, Row, Rows, Table,
    Transaction, TransactionOptions,
};
use nearcopy_local::Local;
use parking_lot::Mutex;

use crate::executor::{below, one_in, sleep_millis};
use crate::scenario::{Fault, Feature, Sabotage};
use crate::schema::{KINDS, Kind, Place};
use crate::store::Store;
use crate::world::World;

#[derive(Clone)]
pub(crate) struct Disk {
    world: Arc<World>,
    store: Arc<Mutex<Store>>,
    local: Local,
}

async fn pause() {
    if one_in(4) {
        sleep_millis(if one_in(8) { below(15) } else { 1 }).await;
    }
}

impl Disk {
    pub(crate) fn new(world: &Arc<World>, store: &Arc<Mutex<Store>>) -> Self {
        Self { world: world.clone(), store: store.clone(), local: store.lock().local() }
    }

    async fn before_write(&self) -> Result<()> {
        pause().await;
        match self.world.strikes(Fault::StoreWriteFails, 40) {
            true => Err(ErrorKind::Storage.because("the disk is full")),
            false => Ok(()),
        }
    }

    async fn before_long_write(&self) -> Result<()> {
        if self.world.scenario.has(Feature::SlowStore) && !self.world.is_calm() && one_in(4) {
            let millis = 600 + below(600);
            self.world.checker.lock().feed_is_held_up(millis);
            sleep_millis(millis).await;
        }
        self.before_write().await
    }

    fn after_commit(&self, tables: &[Kind], notes: Vec<(String, Option<String>)>) {
        let image = {
            let mut store = self.store.lock();
            store.committed(tables, notes);
            store.image()
        };
        let server = self.world.server.lock();
        self.world.checker.lock().store_committed(&server, &image, tables);
    }

    async fn commit(&self, batch: Batch) -> Result<Applied> {
        let mut tables = match batch.spool {
            Some(_) => KINDS.to_vec(),
            None => batch.changes.iter().map(|change| Kind::named(&change.table().name)).collect(),
        };
        tables.sort();
        tables.dedup();

        self.world.record(format_args!("store applies {batch:?}"));
        let notes = batch.notes.clone();
        let applied = self.local.apply(batch).await?;
        if !tables.is_empty() && notes.iter().any(|(name, _)| name == "feed/position") {
            let place = |(table, key): &(Table, Key)| Place::of_key(Kind::named(&table.name), key);
            let incomplete = applied.incomplete.iter().map(place);
            self.world.checker.lock().step_was_applied(incomplete.collect());
        }
        self.after_commit(&tables, notes);
        pause().await;
        Ok(applied)
    }
}

#[async_trait]
impl Reader for Disk {
    fn catalog(&self) -> Arc<Catalog> {
        self.local.catalog()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        let row = self.local.get(table, key).await;
        pause().await;
        row
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        let rows = self.local.fetch(query).await;
        pause().await;
        rows
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.local.count(query).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.local.explain(query).await
    }
}

#[async_trait]
impl Repository for Disk {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        self.local.begin(options).await
    }

    fn provide(&self, request: &mut Request) {
        request.offer::<dyn ReplicaCapability>(Arc::new(self.clone()));
    }
}

#[async_trait]
impl ReplicaCapability for Disk {
    fn copies(&self) -> Vec<(Table, u64)> {
        let mut copies = self.local.copies();
        copies.sort_by(|a, b| a.0.name.cmp(&b.0.name));
        copies
    }

    fn notes(&self, prefix: &str) -> Result<Vec<(String, String)>> {
        self.local.notes(prefix)
    }

    async fn scan(
        &self,
        table: &Table,
        after: Option<Key>,
        limit: usize,
        visitor: Box<dyn Visitor>,
    ) -> Result<Option<Key>> {
        pause().await;
        self.local.scan(table, after, limit.min(3), visitor).await
    }

    async fn apply(&self, mut batch: Batch) -> Result<Applied> {
        match batch.spool {
            Some(_) => self.before_long_write().await?,
            None => self.before_write().await?,
        }
        if self.world.scenario.sabotage == Some(Sabotage::SplitBatches) && batch.changes.len() > 1 {
            let mut first = Batch::default();
            first.changes.push(batch.changes.remove(0));
            self.commit(first).await?;
        }
        self.commit(batch).await
    }

    async fn spool(&self, spool: Option<Handle>, changes: Vec<Change>) -> Result<Handle> {
        self.before_write().await?;
        self.world.record(format_args!("store spools {changes:?}"));
        self.local.spool(spool, changes).await
    }

    fn unspool(&self, spool: Handle) -> BoxStream<'static, Result<Vec<Change>>> {
        self.local.unspool(spool)
    }

    async fn load(&self, table: Table, rows: BoxStream<'_, Result<Vec<Row>>>) -> Result<Handle> {
        self.before_write().await?;
        self.world.record(format_args!("store loads {table:?}"));
        let kind = Kind::named(&table.name);
        let loaded = self.local.load(table, rows).await?;
        Ok(Arc::new(Loaded { kind, loaded }))
    }

    async fn flip(&self, loaded: Handle, batch: Batch) -> Result<Applied> {
        self.before_long_write().await?;
        let Loaded { kind, loaded } = loaded.downcast_ref().unwrap();
        self.world.record(format_args!("store flips {kind:?} with {batch:?}"));

        let notes = batch.notes.clone();
        let applied = self.local.flip(loaded.clone(), batch).await?;
        let commits = self.world.server.lock().log.len();
        self.world.checker.lock().copy_was_replaced(*kind, commits);
        self.after_commit(&[*kind], notes);
        pause().await;
        Ok(applied)
    }

    async fn alter(&self, table: Table) -> Result<()> {
        self.before_long_write().await?;
        let kind = Kind::named(&table.name);
        self.local.alter(table).await?;
        self.after_commit(&[kind], Vec::new());
        Ok(())
    }

    async fn remove(&self, table: &str) -> Result<()> {
        self.before_write().await?;
        self.world.record(format_args!("store removes {table}"));
        self.local.remove(table).await?;
        self.after_commit(&[Kind::named(table)], Vec::new());
        pause().await;
        Ok(())
    }

    async fn shelve(&self, table: &str) -> Result<()> {
        self.local.shelve(table).await
    }

    async fn persist(&self) -> Result<()> {
        self.before_write().await?;
        if self.world.scenario.sabotage != Some(Sabotage::NoSync) {
            self.store.lock().synced();
        }
        pause().await;
        Ok(())
    }

    fn sort_options(&self) -> SortOptions {
        self.local.sort_options()
    }

    fn failure(&self) -> Option<String> {
        self.local.failure()
    }
}

/// A new copy that is not in place yet.
struct Loaded {
    kind: Kind,
    loaded: Handle,
}
