//! Deleting the rows that a query finds, in steps of bounded size.

use std::collections::BTreeSet;

use futures::stream::Fuse;
use futures::{StreamExt, TryStreamExt};

use super::Query;
use crate::{ErrorKind, Result, Row, Rows, Transaction};

/// The most rows, and about the most bytes of them, that are written in one step.
const STEP_ROWS: usize = 500;
pub(super) const STEP_BYTES: usize = 8 << 20;

/// The next rows to write; none at the end.
pub(super) async fn next_step(rows: &mut Fuse<Rows>) -> Result<Vec<Row>> {
    let mut step = Vec::new();
    let mut weight = 0;
    while step.len() < STEP_ROWS
        && weight < STEP_BYTES
        && let Some(row) = rows.try_next().await?
    {
        weight += row.weight();
        step.push(row);
    }
    Ok(step)
}

impl Query {
    /// Deletes every row that matches as part of `transaction`, and returns how many are gone.
    /// A master's policy or trigger may keep some.
    pub async fn delete_in(&self, transaction: &(impl Transaction + ?Sized)) -> Result<u64> {
        let table = transaction.table(&self.table)?;
        table.require_writable()?;
        if !table.cannot_lock {
            return self.select_all().for_update().delete_found(transaction).await;
        }
        transaction.savepoint().await?;
        let deleted = self.select_all().delete_found(transaction).await;
        transaction.end_savepoint(deleted.is_ok()).await.and(deleted)
    }

    async fn delete_found(&self, transaction: &(impl Transaction + ?Sized)) -> Result<u64> {
        // A fetch is not moved by later writes, so a deletion cannot change what else matches.
        // It reads whole rows, since only they tell how much `delete_keys` will return.
        let mut rows = transaction.fetch(self).await?.fuse();
        let mut gone = 0;
        loop {
            let step = next_step(&mut rows).await?;
            if step.is_empty() {
                return Ok(gone);
            }
            gone += self.delete_step(transaction, &step).await?;
        }
    }

    /// Deletes the rows that were `found`, and returns how many of them are gone.
    async fn delete_step(
        &self,
        transaction: &(impl Transaction + ?Sized),
        found: &[Row],
    ) -> Result<u64> {
        let keys = Vec::from_iter(found.iter().map(Row::key));
        let deleted = transaction.delete_keys(&self.table, &keys).await?;
        if !self.for_update {
            // With no lock, a row may have stopped matching before it was deleted.
            let filter = self.resolve(&transaction.catalog())?.filter;
            if !deleted.iter().all(|row| found.contains(row) || filter.matches_alone(row)) {
                return Err(
                    self.error(ErrorKind::Busy, "a row changed while it was deleted; try again")
                );
            }
            return Ok(deleted.len() as u64);
        }

        // One that was not deleted now was kept, or went with an earlier one by a cascade.
        let deleted = BTreeSet::from_iter(deleted.iter().map(Row::key));
        let mut gone = 0;
        for key in &keys {
            gone += u64::from(
                deleted.contains(key) || transaction.get(&self.table, key).await?.is_none(),
            );
        }
        Ok(gone)
    }
}
