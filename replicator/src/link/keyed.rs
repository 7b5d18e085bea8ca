//! Reading rows from the master by key.

use std::collections::BTreeMap;
use std::time::Duration;

use nearcopy_core::{Key, Result, Row, Table};

use super::master::Link;
use crate::order::RowId;

/// The rows that were found, each under its own key, which may be spelled unlike the one asked for.
pub(crate) type Found = BTreeMap<RowId, Row>;

impl Link {
    /// Reads rows from one snapshot, which is no older than anything that the feed has delivered.
    /// Gives up with `None` if several are found that together weigh more than `max_bytes`.
    pub(crate) async fn read_keys(
        &self,
        keys: &[(Table, Vec<Key>)],
        max_bytes: usize,
    ) -> Result<Option<Found>> {
        self.await_visible().await?;
        let rows = self.guard(self.source.read(keys, max_bytes)).await?;
        Ok(rows.map(|rows| rows.into_iter().map(|row| (RowId::of(&row), row)).collect()))
    }

    /// Whether the master answers other calls, but not a read of this one row within `limit`.
    pub(crate) async fn is_locked(
        &self,
        table: &Table,
        key: &Key,
        limit: Duration,
    ) -> Result<bool> {
        let row = [(table.clone(), vec![key.clone()])];
        let answers_others = async {
            tokio::time::sleep(limit).await;
            self.barrier().await
        };
        tokio::select! {
            biased;
            read = self.guard(self.source.read(&row, usize::MAX)) => read.map(|_| false),
            answered = answers_others => answered.map(|_| true),
        }
    }
}
