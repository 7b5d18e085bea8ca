//! The store as the holder of a master's tables.

mod alter;
mod batch;
pub(crate) mod carrying;
mod listing;
mod spool;

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{
    Applied, Batch, Change, Handle, ReplicaCapability, Visitor, blocking,
};
use nearcopy_core::cursor::SortOptions;
use nearcopy_core::{Error, ErrorKind, Key, Result, Row, Table, Type};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use self::spool::Spool;
use crate::Local;
use crate::codec::key;
use crate::storage::{Tree, View};
use crate::table::{Builder, Built, Edit};

const NOTES: &str = "note/";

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
                if index + 1 >= limit || visitor.is_full() {
                    return key_of(&place).map(Some);
                }
            }
            Ok(None)
        })
        .await
    }

    async fn apply(&self, batch: Batch) -> Result<Applied> {
        if let Some(applied) = batch::try_apply(self.engine(), &batch)? {
            return Ok(applied);
        }
        let engine = self.engine().clone();
        blocking(move || batch::apply(&engine, None, &batch)).await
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

    fn unspool(&self, spool: Handle) -> BoxStream<'static, Result<Vec<Change>>> {
        let (sender, mut receiver) = mpsc::channel(1);
        let read = blocking(move || {
            let send = |changes| {
                let unwanted = |_| ErrorKind::Internal.because("a spool is no longer wanted");
                sender.blocking_send(Ok(changes)).map_err(unwanted)
            };
            downcast::<Mutex<Spool>>(&spool)?.lock().replay_in_parts(send)
        });

        let failure = stream::once(read).filter_map(|read| ready(read.err().map(Err)));
        stream::select(stream::poll_fn(move |context| receiver.poll_recv(context)), failure).boxed()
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
        let engine = self.engine().clone();
        blocking(move || batch::apply(&engine, Some(&downcast::<Built>(&loaded)?.stored), &batch))
            .await
    }

    async fn alter(&self, table: Table) -> Result<()> {
        let engine = self.engine().clone();
        blocking(move || alter::alter(&engine, table)).await
    }

    async fn remove(&self, table: &str) -> Result<()> {
        let engine = self.engine().clone();
        let name = table.to_owned();
        blocking(move || {
            let _lock = engine.locks.lock(vec![name.clone()]);
            let mut edit = Edit::new(&engine, engine.state());
            let is_shelved = engine.state().is_shelved(&name);
            if is_shelved || edit.find(&name).is_some_and(|stored| stored.copy) {
                edit.remove_table(&name);
            }
            edit.commit()?;
            if is_shelved {
                engine.writer().discard_shelved(&name);
            }
            Ok(())
        })
        .await
    }

    async fn shelve(&self, table: &str) -> Result<()> {
        let engine = self.engine().clone();
        let name = table.to_owned();
        blocking(move || {
            let _lock = engine.locks.lock(vec![name.clone()]);
            engine.writer().shelve(&name);
            Ok(())
        })
        .await
    }

    async fn persist(&self) -> Result<()> {
        let engine = self.engine().clone();
        blocking(move || engine.sync()).await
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
