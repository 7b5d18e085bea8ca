//! Tests that hold long work at a checkpoint, or need to see inside the store.

mod bounds;
mod carrying;
mod index_builds;
mod one_thread;
mod redo;
mod stalls;

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use futures::{StreamExt, stream};
use nearcopy_core::backend::{Batch, Change, Handle, ReplicaCapability};
use nearcopy_core::{Column, ErrorKind, Index, Query, Reader, Result, Row, Table, Type};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::task::JoinHandle;

use crate::storage::{Checkpoint, View};
use crate::{Local, LocalOptions};

/// The rows of a batch that spills, and whose redo has several pieces.
const LARGE: i64 = 4000;

/// A table with an index on each of the `indexed` columns.
fn table(name: &str, indexed: &[&str]) -> Table {
    let plain = Table::builder(name)
        .column(Column::new("id", Type::Int))
        .column(Column::new("n", Type::Int))
        .column(Column::new("text", Type::Text))
        .key(["id"]);
    indexed.iter().fold(plain, |table, column| table.index(Index::on([*column]))).build().unwrap()
}

fn row(table: &Table, id: i64, n: i64) -> Row {
    Row::new(table.clone(), vec![id.into(), n.into(), format!("{n:0200}").into()]).unwrap()
}

fn puts(table: &Table, ids: Range<i64>, n: i64) -> Vec<Change> {
    ids.map(|id| Change::Put(row(table, id, n))).collect()
}

fn batch(changes: Vec<Change>) -> Batch {
    let mut batch = Batch::default();
    batch.changes = changes;
    batch
}

fn with_note(mut batch: Batch, value: &str) -> Batch {
    batch.notes.push(("position".into(), Some(value.into())));
    batch
}

/// Fails a test that would otherwise hang. No test that passes waits for it.
async fn unstalled<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), work).await.expect("it is stalled")
}

/// A store with little memory, so that a few thousand rows are long work.
struct Store {
    local: Local,
    directory: tempfile::TempDir,
}

impl Store {
    async fn new() -> Self {
        Self::open(tempfile::tempdir().unwrap()).await
    }

    async fn open(directory: tempfile::TempDir) -> Self {
        let local = Local::open(LocalOptions::new(directory.path()).memory(4 << 20)).await.unwrap();
        Self { local, directory }
    }

    async fn reopen(self) -> Self {
        drop(self.local);
        Self::open(self.directory).await
    }

    async fn load(&self, table: &Table, rows: i64) -> Handle {
        let page = (0..rows).map(|id| row(table, id, 0)).collect();
        self.local.load(table.clone(), stream::iter([Ok(page)]).boxed()).await.unwrap()
    }

    /// Makes a copy whose rows all have `n = 0`.
    async fn fill(&self, table: Table, rows: i64) -> Table {
        self.local.flip(self.load(&table, rows).await, Batch::default()).await.unwrap();
        table
    }

    async fn spooled(&self, changes: Vec<Change>) -> Batch {
        let mut batch = Batch::default();
        batch.spool = Some(self.local.spool(None, changes).await.unwrap());
        batch
    }

    async fn apply(&self, batch: Batch) {
        unstalled(self.local.apply(batch)).await.unwrap();
    }

    fn start_apply(&self, batch: Batch) -> JoinHandle<Result<()>> {
        let local = self.local.clone();
        tokio::spawn(async move { local.apply(batch).await.map(drop) })
    }

    fn start_alter(&self, table: Table) -> JoinHandle<Result<()>> {
        let local = self.local.clone();
        tokio::spawn(async move { local.alter(table).await })
    }

    /// How many rows have this `n`.
    async fn count(&self, table: &str, n: i64) -> i64 {
        let query = Query::parse(table, "n = ?").unwrap().bind([n]).unwrap();
        self.local.count(&query).await.unwrap() as i64
    }

    fn note(&self) -> String {
        self.local.notes("position").unwrap().remove(0).1
    }

    fn view(&self) -> View {
        View::new(self.local.engine().state())
    }

    /// Stops all work that comes to one of `checkpoints`, until the result is dropped.
    fn stop_at(&self, checkpoints: &'static [Checkpoint]) -> Stops {
        let (arrive, arrivals) = unbounded_channel();
        *self.local.engine().hook.lock() = Some(Arc::new(move |checkpoint| {
            // Upkeep syncs whenever it likes, and must not be taken for the work under test.
            let is_upkeep = std::thread::current().name() == Some("nearcopy-upkeep");
            if is_upkeep || !checkpoints.contains(&checkpoint) {
                return Ok(());
            }
            let (outcome, told) = mpsc::channel();
            drop(arrive.send(Held { checkpoint, outcome }));
            told.recv().unwrap_or(Ok(()))
        }));
        Stops(arrivals)
    }
}

struct Stops(UnboundedReceiver<Held>);

impl Stops {
    async fn next(&mut self) -> Held {
        unstalled(self.0.recv()).await.unwrap()
    }

    /// Holds the first work to arrive, and lets all other pass.
    async fn first(mut self) -> Held {
        self.next().await
    }
}

/// Work that stands at a checkpoint, and goes on when this is dropped.
struct Held {
    checkpoint: Checkpoint,
    outcome: mpsc::Sender<Result<()>>,
}

impl Held {
    fn fail(self) {
        self.outcome.send(Err(ErrorKind::Storage.because("injected"))).unwrap();
    }
}
