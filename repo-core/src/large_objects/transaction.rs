//! A transaction on a master, in which the parts of an object go with the row that owns it.

use std::sync::Arc;

use async_trait::async_trait;

use super::{LargeColumns, MASTER_PARTS};
use crate::backend::Action;
use crate::capability::Request;
use crate::query::cascade::{cascades_to, changes_among, reach};
use crate::{Commit, Filter, Key, Query, Result, Row, Transaction, Write, Written};

/// How many objects one statement asks for.
const OBJECTS_PER_STEP: usize = 500;

pub(super) struct Tending {
    pub(super) inner: Box<dyn Transaction>,
    pub(super) columns: Arc<LargeColumns>,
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

    /// Deletes the objects that these `changes` have let go of, with those of the `reached` rows.
    async fn discard(&self, mut changes: Vec<Written>, reached: Vec<Row>) -> Result<()> {
        changes.extend(changes_among(&*self.inner, reached).await?);

        let mut numbers = Vec::new();
        for written in &changes {
            for number in self.columns.released(written) {
                if written.new.is_none() || !self.has_moved(number).await? {
                    numbers.push(number);
                }
            }
        }
        for numbers in numbers.chunks(OBJECTS_PER_STEP) {
            let parts = Filter::column("lob").is_in(numbers.iter().copied());
            Query::new(MASTER_PARTS).and(parts).delete_in(&*self.inner).await?;
        }
        Ok(())
    }

    /// Whether another row has been given the object, before an update took it from its own.
    async fn has_moved(&self, number: i64) -> Result<bool> {
        for (table, column) in self.columns.all() {
            let owners = Query::new(table).and(Filter::column(column).eq(number));
            if owners.exists(&*self.inner).await? {
                return Ok(true);
            }
        }
        Ok(false)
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
            self.discard(vec![written.clone()], reached).await?;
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
            self.discard(changes.collect(), reached).await?;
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
        self.inner.savepoint().await
    }

    async fn end_savepoint(&self, keep: bool) -> Result<()> {
        self.inner.end_savepoint(keep).await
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
        self.inner.commit().await
    }
}
