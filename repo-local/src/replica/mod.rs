//! The store as the holder of a master's tables.

mod batch;
mod spool;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use nearcopy_core::backend::{
    Applied, Batch, Change, Handle, ReplicaCapability, Visitor, blocking,
};
use nearcopy_core::cursor::SortOptions;
use nearcopy_core::{Error, ErrorKind, Key, Result, Row, Table, Type};
use parking_lot::Mutex;

use self::batch::Staged;
use self::spool::Spool;
use crate::Local;
use crate::codec::key;
use crate::storage::{Tree, View};
use crate::table::{Builder, Built, Edit};

const NOTES: &str = "note/";
/// A batch up to this weight is applied on the caller's thread if the store is idle.
const SMALL_BATCH: usize = 16 << 10;

#[async_trait]
impl ReplicaCapability for Local {
    fn copies(&self) -> Vec<(Table, u64)> {
        let state = self.engine().state();
        let copies = state.tables.values().filter(|stored| stored.copy);
        copies.map(|stored| (stored.table.clone(), stored.count.load(Relaxed))).collect()
    }

    fn notes(&self, prefix: &str) -> Result<Vec<(String, String)>> {
        let (engine, text) =
            (self.engine(), |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned());
        let entries = View::new(engine.state())
            .prefix(&engine.meta, &engine.meta.key(format!("{NOTES}{prefix}")));
        entries
            .map(|e| {
                e.map(|(key, value)| (text(&key[Tree::PREFIX + NOTES.len()..]), text(&value[1..])))
            })
            .collect()
    }

    async fn scan(
        &self,
        table: &Table,
        after: Option<Key>,
        limit: usize,
        mut visitor: Box<dyn Visitor>,
    ) -> Result<Option<Key>> {
        let view = View::new(self.engine().state());
        let stored = view.state.stored(&table.name)?.clone();
        if stored.table.shape() != table.shape() {
            return Err(reshaped(table));
        }
        blocking(move || {
            // Other keys decode only to equal values: a decimal loses its scale.
            let exact_keys = stored
                .table
                .key_columns()
                .all(|column| matches!(column.ty, Type::Int | Type::Text | Type::Uuid));
            let all = stored.rows.prefix();
            let start = after.map_or(all.clone(), |after| key::successor(&stored.locate(&after)));
            let key_of = |place: &[u8]| {
                let values = key::decode(&place[Tree::PREFIX..]).map(Key::from_iter);
                values.ok_or_else(|| ErrorKind::Storage.because("a stored key is damaged"))
            };
            for (index, entry) in
                view.range(&stored.rows, start..key::successor(&all), false).enumerate()
            {
                let (place, bytes) = entry?;
                if !exact_keys || visitor.wants(&key_of(&place)?) {
                    match stored.decode(&bytes) {
                        Ok(row) => visitor.visit(Ok(&row)),
                        Err(_) => visitor.visit(Err(key_of(&place)?)),
                    }
                }
                // On a busy machine, reads would otherwise wait out this thread's whole time slice.
                if index % 128 == 127 {
                    std::thread::yield_now();
                }
                if index + 1 >= limit {
                    return key_of(&place).map(Some);
                }
            }
            Ok(None)
        })
        .await
    }

    async fn apply(&self, batch: Batch) -> Result<Applied> {
        let engine = self.engine();
        let small = batch.spool.is_none()
            && batch.changes.len() <= 16
            && batch.changes.iter().map(Change::weight).sum::<usize>() <= SMALL_BATCH
            && batch.changes.iter().all(|change| !matches!(change, Change::Truncate(_)));
        if small && let Some(mut writer) = engine.idle_writer() {
            let staged = Staged::new(engine, None, &batch)?;
            if !staged.edit.met_damage() {
                return staged.commit(&mut writer);
            }
        }
        self.as_writer(move |engine, writer| Staged::new(engine, None, &batch)?.commit(writer))
            .await
    }

    async fn spool(&self, spool: Option<Handle>, changes: Vec<Change>) -> Result<Handle> {
        let engine = self.engine().clone();
        blocking(move || {
            let handle = match spool {
                Some(handle) => handle,
                None => Arc::new(Mutex::new(Spool::new(&engine.directory.path)?)),
            };
            downcast::<Mutex<Spool>>(&handle)?.lock().append(&changes)?;
            Ok(handle)
        })
        .await
    }

    async fn load(
        &self,
        table: Table,
        mut rows: BoxStream<'_, Result<Vec<Row>>>,
    ) -> Result<Handle> {
        let mut builder = Builder::new(self.engine(), table, true)?;
        let mut page = rows.try_next().await?;
        while let Some(current) = page {
            let building = blocking(move || {
                current.iter().try_for_each(|row| builder.push(row.values()))?;
                Ok(builder)
            });
            (builder, page) = futures::try_join!(building, rows.try_next())?;
        }
        blocking(move || Ok(Arc::new(builder.finish()?) as Handle)).await
    }

    async fn flip(&self, loaded: Handle, batch: Batch) -> Result<Applied> {
        self.as_writer(move |engine, writer| {
            let stored = downcast::<Built>(&loaded)?.stored.clone();
            if engine.state().tables.get(&stored.table.name).is_some_and(|old| !old.copy) {
                return Err(
                    Error::invalid("a local-only table has this name").in_table(&stored.table.name)
                );
            }
            // The published snapshot may be from before the load.
            writer.publish(None);
            Staged::new(engine, Some(stored), &batch)?.commit(writer)
        })
        .await
    }

    async fn alter(&self, table: Table) -> Result<()> {
        self.as_writer(move |engine, writer| {
            let mut edit = Edit::new(engine, engine.state());
            let old =
                edit.find(&table.name).filter(|old| old.copy && old.table.shape() == table.shape());
            let built =
                Builder::alter(engine, &edit.view, &*old.ok_or_else(|| reshaped(&table))?, table)?;
            edit.replace(built.stored.clone())?;
            edit.commit(writer)
        })
        .await
    }

    async fn remove(&self, table: &str) -> Result<()> {
        let name = table.to_owned();
        self.as_writer(move |engine, writer| {
            let mut edit = Edit::new(engine, engine.state());
            if edit.find(&name).is_some_and(|stored| stored.copy) {
                edit.remove_table(&name);
            }
            edit.commit(writer)
        })
        .await
    }

    async fn persist(&self) -> Result<()> {
        self.as_writer(|_, writer| writer.persist()).await
    }

    fn sort_options(&self) -> SortOptions {
        self.engine().sort_options()
    }

    fn failure(&self) -> Option<String> {
        self.engine().failure()
    }
}

fn downcast<T: 'static>(handle: &Handle) -> Result<&T> {
    handle
        .downcast_ref()
        .ok_or_else(|| ErrorKind::Internal.because("a handle is not of this store"))
}

fn reshaped(table: &Table) -> Error {
    ErrorKind::SchemaChanged.because("the copy has other columns").in_table(&table.name)
}
