//! A transaction on a master, in which the parts of an object go with the row that owns it.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::{LargeColumns, MASTER_PARTS, Release, Releases};
use crate::backend::Action;
use crate::capability::Request;
use crate::query::cascade::{cascades_to, changes_among, reach};
use crate::{Commit, Filter, Key, Query, Result, Row, Transaction, Write, Written};

/// How many objects one statement asks for.
const OBJECTS_PER_STEP: usize = 500;

pub(super) struct Tending {
    pub(super) inner: Box<dyn Transaction>,
    pub(super) columns: Arc<LargeColumns>,
    pub(super) releases: Mutex<Releases>,
}

impl Tending {
    fn cascades_to_objects(&self, table: &str) -> bool {
        !self.columns.is_empty()
            && cascades_to(&self.inner.catalog(), table, |table| self.columns.has(table))
    }

    /// The rows with objects, and those on the way, that deleting the row with `key` may take along.
    async fn reach(&self, table: &str, key: &Key) -> Result<Vec<Row>> {
        let row = self.inner.get(table, key).await?;
        reach(&*self.inner, row, |table| self.columns.has(table)).await
    }

    /// Takes note of these `changes`, and of what has become of the `reached` rows.
    async fn note(&self, mut changes: Vec<Written>, reached: Vec<Row>) -> Result<()> {
        changes.extend(changes_among(&*self.inner, reached).await?);
        for Written { old, new } in &changes {
            let [old, new] =
                [old, new].map(|row| row.as_ref().map(|row| self.columns.numbers(row)));
            self.releases.lock().note(&old.unwrap_or_default(), new.as_deref());
        }
        Ok(())
    }

    /// Deletes those of the `released` objects that no row has.
    async fn discard(&self, released: &[Release]) -> Result<()> {
        let mut numbers = BTreeSet::from_iter(released.iter().map(|release| release.number));
        let doubtful =
            Vec::from_iter(released.iter().filter(|it| it.may_have_moved).map(|it| it.number));
        for (table, column) in self.columns.all().into_iter().filter(|_| !doubtful.is_empty()) {
            let has_one = Filter::column(&column).is_in(doubtful.iter().copied());
            let mut owners =
                self.inner.fetch(&Query::new(table).and(has_one).select([column])).await?;
            while let Some(owner) = owners.try_next().await? {
                numbers.retain(|number| owner.values()[0].as_i64() != Some(*number));
            }
        }
        let parts = Query::new(MASTER_PARTS).and(Filter::column("lob").is_in(numbers));
        parts.delete_in(&*self.inner).await.map(drop)
    }
}

crate::forward_reads!(Tending, inner);

#[async_trait]
impl Transaction for Tending {
    async fn write(&self, write: &Write) -> Result<Written> {
        let mut reached = Vec::new();
        // If it is invalid, the write itself will say why.
        if self.cascades_to_objects(write.table())
            && let Ok(mutation) =
                self.inner.table(write.table()).and_then(|it| write.resolve_in(&it))
            && let Action::Delete(key) = &mutation.action
        {
            reached = self.reach(write.table(), key).await?;
        }

        let written = self.inner.write(write).await?;
        if self.columns.has(write.table()) || !reached.is_empty() {
            self.note(vec![written.clone()], reached).await?;
        }
        Ok(written)
    }

    async fn write_together(&self, writes: &[Write]) -> Result<Option<Vec<Written>>> {
        match writes.iter().any(|write| self.columns.is_set_by(write)) {
            true => Ok(None),
            false => self.inner.write_together(writes).await,
        }
    }

    async fn delete_keys(&self, table: &str, keys: &[Key]) -> Result<Vec<Row>> {
        let cascades = self.cascades_to_objects(table);
        if !cascades && !self.columns.has(table) {
            return self.inner.delete_keys(table, keys).await;
        }

        // Each row may take many along, which are held in memory.
        let mut deleted = Vec::new();
        for keys in keys.chunks(if cascades { 1 } else { OBJECTS_PER_STEP }) {
            let reached = if cascades { self.reach(table, &keys[0]).await? } else { Vec::new() };
            let rows = self.inner.delete_keys(table, keys).await?;
            let changes = rows.iter().map(|row| Written::new(Some(row.clone()), None));
            self.note(changes.collect(), reached).await?;
            deleted.extend(rows);
        }
        Ok(deleted)
    }

    async fn truncate(&self, table: &str) -> Result<u64> {
        match self.columns.has(table) || self.cascades_to_objects(table) {
            true => Query::new(table).delete_in(self).await,
            false => self.inner.truncate(table).await,
        }
    }

    async fn next_value(&self, table: &str, sequence: &str) -> Result<i64> {
        self.inner.next_value(table, sequence).await
    }

    async fn savepoint(&self) -> Result<()> {
        self.inner.savepoint().await.map(|()| self.releases.lock().savepoint())
    }

    async fn end_savepoint(&self, keep: bool) -> Result<()> {
        self.inner.end_savepoint(keep).await.map(|()| self.releases.lock().end_savepoint(keep))
    }

    async fn provide(&self, request: &mut Request) -> Result<()> {
        self.inner.provide(request).await
    }

    fn token(&self) -> Option<String> {
        self.inner.token()
    }

    async fn lasting_token(&self) -> Result<Option<String>> {
        self.inner.lasting_token().await
    }

    async fn commit(self: Box<Self>) -> Result<Commit> {
        let released = self.releases.lock().take();
        for released in released.chunks(OBJECTS_PER_STEP) {
            self.discard(released).await?;
        }
        self.inner.commit().await
    }
}
