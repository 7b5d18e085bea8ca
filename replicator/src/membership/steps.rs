//! A mirror's work in progress: a step of the log, and a new copy of a table.

use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{Change, LogPoint, MirrorLoad, MirrorStep, Standing};
use nearcopy_core::{Result, Row, Table};

use crate::parts::Parts;
use crate::tables::Work;
use crate::writer::{Snapshot, Staged};

pub(super) struct Step {
    parts: Arc<Parts>,
    staged: Staged,
}

impl Step {
    pub(super) fn new(parts: Arc<Parts>) -> Self {
        Self { parts, staged: Staged::default() }
    }
}

#[async_trait]
impl MirrorStep for Step {
    async fn add(&mut self, mut changes: Vec<Change>) -> Result<()> {
        changes.retain(|change| self.parts.tables.is_followed(&change.table().name));
        self.parts.writer.stage(&mut self.staged, changes).await
    }

    fn pass(&mut self, standing: &Standing) {
        self.staged.pass(standing);
    }

    async fn commit(&mut self, at: &LogPoint) -> Result<bool> {
        let staged = std::mem::take(&mut self.staged);
        let held = self.parts.writer.commit_mirrored(staged, at.clone()).await?;
        Ok(held.map(|held| self.staged = held).is_none())
    }
}

/// Has the status show a table as being loaded, for as long as it lives.
struct Loading {
    parts: Arc<Parts>,
    table: String,
}

impl Loading {
    fn add_rows(&self, rows: usize) {
        self.parts.tables.update(&self.table, |record| {
            record.work = Work::Loading(record.work.rows_loaded().unwrap_or(0) + rows as u64);
        });
    }
}

impl Drop for Loading {
    fn drop(&mut self) {
        self.parts.tables.update(&self.table, |record| record.work = Work::None);
    }
}

pub(super) struct Load {
    loading: Loading,
    snapshot: Arc<Snapshot>,
    staged: Staged,
}

impl Load {
    pub(super) async fn run(
        parts: &Arc<Parts>,
        table: &Table,
        epoch: Option<u64>,
        pages: BoxStream<'_, Result<Vec<Row>>>,
    ) -> Result<Self> {
        let loading = Loading { parts: parts.clone(), table: table.name.clone() };
        loading.add_rows(0);
        let pages = pages.inspect_ok(|page| loading.add_rows(page.len()));
        let rows = parts.writer.load(table, pages.boxed()).await?;

        let snapshot = Arc::new(Snapshot { table: table.clone(), rows, epoch });
        Ok(Self { loading, snapshot, staged: Staged::default() })
    }
}

#[async_trait]
impl MirrorLoad for Load {
    async fn add(&mut self, changes: Vec<Change>) -> Result<()> {
        self.loading.parts.writer.stage(&mut self.staged, changes).await
    }

    async fn finish(&mut self) -> Result<bool> {
        let Loading { parts, table } = &self.loading;
        let staged = std::mem::take(&mut self.staged);
        if let Some(held) = parts.writer.flip_mirrored(self.snapshot.clone(), staged).await? {
            self.staged = held;
            return Ok(false);
        }

        tracing::info!(table, "copied from the fleet");
        parts.tables.check_ready();
        Ok(true)
    }
}
