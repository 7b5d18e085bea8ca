//! The statements of a delete, which needs no right that a plain `DELETE` does not.

use std::collections::BTreeSet;
use std::slice;

use nearcopy_core::backend::Mutation;
use nearcopy_core::{Error, ErrorKind, Key, Result, Row, Table, Written};

use super::mutate::{Lock, Mutator, at_most_one};
use crate::connection::Statement;
use crate::statement::key_batches;

impl Mutator<'_> {
    /// Deletes those of `keys` that exist, and returns the rows that the master did not keep.
    pub(super) async fn delete_keys(&mut self, table: &Table, keys: &[Key]) -> Result<Vec<Row>> {
        let mut deleted = Vec::new();
        for keys in key_batches(keys) {
            let mut rows =
                self.lease.rows(&self.writer().by_keys(table, keys, !table.cannot_lock)).await?;
            rows.retain(|row| table.admits(row));
            if !rows.is_empty() {
                deleted.extend(self.delete_rows(table, rows).await?);
            }
        }
        Ok(deleted)
    }

    async fn delete_rows(&mut self, table: &Table, mut rows: Vec<Row>) -> Result<Vec<Row>> {
        let keys = Vec::from_iter(rows.iter().map(Row::key));
        if table.cannot_lock {
            let deleted = self.lease.rows(&self.writer().delete_returning(table, &keys)).await?;
            let has_left = deleted.iter().any(|row| !table.admits(row));
            let changed =
                || ErrorKind::Busy.because("a row changed while it was deleted; try again");
            return if has_left { Err(changed()) } else { Ok(deleted) };
        }

        // A rule can make the count that of another statement.
        let count = self.lease.execute(self.writer().delete(table, &keys)).await?.rows;
        if count != keys.len() as u64 || table.has_triggers {
            let kept = self.lease.rows(&self.writer().by_keys(table, &keys, true)).await?;
            let kept = BTreeSet::from_iter(kept.iter().map(Row::key));
            rows.retain(|row| !kept.contains(&row.key()));
        }
        Ok(rows)
    }

    pub(super) async fn delete(&mut self, mutation: &Mutation, key: &Key) -> Result<Written> {
        let table = &mutation.table;
        if table.cannot_lock {
            return self.delete_without_lock(mutation, key).await;
        }

        let old = self.find_and_check(mutation, key, Lock::Take).await?;
        let count = self.lease.execute(self.writer().delete(table, &[old.key()])).await?.rows;
        if at_most_one(count)? { Ok(Written::new(Some(old), None)) } else { Err(kept()) }
    }

    /// The row that was deleted is checked once more, and put back if it had changed meanwhile.
    async fn delete_without_lock(&mut self, mutation: &Mutation, key: &Key) -> Result<Written> {
        let table = &mutation.table;
        let stored_key = self.find_and_check(mutation, key, Lock::None).await?.key();

        self.lease.execute("SAVEPOINT nearcopy_delete").await?;
        let statement = self.writer().delete_returning(table, slice::from_ref(&stored_key));
        let deleted = self.lease.rows(&statement).await?.pop();
        if deleted.is_none() && self.find(table, &stored_key, Lock::None).await?.is_some() {
            return Err(kept());
        }

        let checked = mutation.check(key, deleted.filter(|row| table.admits(row)));
        if checked.is_err() {
            self.lease
                .execute(Statement::verbatim("ROLLBACK TO SAVEPOINT nearcopy_delete"))
                .await?;
        }
        self.lease.execute("RELEASE SAVEPOINT nearcopy_delete").await?;
        Ok(Written::new(Some(checked?), None))
    }
}

fn kept() -> Error {
    ErrorKind::Constraint.because("a trigger, rule or policy on the master kept the row")
}
