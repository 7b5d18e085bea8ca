//! Going through one table's keys on both sides, a page at a time, again and again.

use std::collections::BTreeSet;
use std::sync::Arc;

use nearcopy_core::backend::{Expr, Visitor};
use nearcopy_core::{Key, Result, Row, Table, TableSchema};
use parking_lot::Mutex;

use super::budget::Budget;
use crate::link::Pages;
use crate::parts::Parts;

const PAGE_BYTES: usize = 256 << 10;

/// One page of each side.
pub(super) struct Stretch {
    /// The master's rows, whether they pass the table's filter or not.
    pub(super) rows: Vec<Row>,
    /// Keys of the copy that are not among those.
    pub(super) other_keys: Vec<Key>,
    /// Whether the master's side has come to its end, and starts over.
    pub(super) is_last: bool,
}

pub(super) struct Sweep {
    table: Table,
    on_master: Pages,
    /// Whether a page of the master is a range of the copy, which can then keep in step with it.
    is_aligned: bool,
    copy_after: Option<Key>,
}

impl Sweep {
    pub(super) fn new(parts: &Parts, table: &Table) -> Result<Self> {
        // For one page of the rows that pass a filter, the master might have to read all the others.
        let mut unfiltered = TableSchema::clone(table);
        unfiltered.row_filter = None;

        Ok(Self {
            table: table.clone(),
            on_master: Pages::new(&Table::new(unfiltered)?, Expr::Const(true), PAGE_BYTES),
            is_aligned: table.row_filter.is_none() && parts.link.source.scans_in_key_order(table),
            copy_after: None,
        })
    }

    pub(super) fn is_of(&self, table: &Table) -> bool {
        self.table.shape() == table.shape()
    }

    /// The next stretch, whose rows and other keys together stay within the budget.
    pub(super) async fn next(&mut self, parts: &Parts, budget: &mut Budget) -> Result<Stretch> {
        let most = if self.is_aligned { budget.rows() - 1 } else { budget.rows() / 2 };
        let rows = budget.charge(self.on_master.next(&parts.link, most)).await?.unwrap_or_default();
        let is_last = self.on_master.has_ended();
        if is_last {
            self.on_master.rewind();
        }

        let mut other_keys = match self.is_aligned {
            true => self.keys_in_range(parts, &rows, is_last).await?,
            false => self.next_keys(parts, most).await?,
        };
        let compared = BTreeSet::from_iter(rows.iter().map(Row::key));
        other_keys.retain(|key| !compared.contains(key));
        other_keys.truncate(budget.rows() - rows.len().min(budget.rows()));

        budget.spend_rows(rows.len() + other_keys.len());
        Ok(Stretch { rows, other_keys, is_last })
    }

    /// Enough of the copy's keys in the range of `page` to show it if there is one too many.
    async fn keys_in_range(
        &mut self,
        parts: &Parts,
        page: &[Row],
        is_last: bool,
    ) -> Result<Vec<Key>> {
        let mut keys = self.next_keys(parts, page.len() + 1).await?;
        self.copy_after = page.last().filter(|_| !is_last).map(Row::key);
        keys.retain(|key| self.copy_after.as_ref().is_none_or(|last| key <= last));
        Ok(keys)
    }

    async fn next_keys(&mut self, parts: &Parts, limit: usize) -> Result<Vec<Key>> {
        let keys = Arc::default();
        // A page of the master can pass its size by a row, and this must not be the shorter.
        let room = if self.is_aligned { usize::MAX } else { PAGE_BYTES };
        let visitor = Box::new(KeyCollector { keys: Arc::clone(&keys), room });

        self.copy_after =
            parts.writer.scan(&self.table, self.copy_after.take(), limit, visitor).await?;
        Ok(std::mem::take(&mut *keys.lock()))
    }
}

struct KeyCollector {
    keys: Arc<Mutex<Vec<Key>>>,
    /// How much more the rows may weigh, since they may have to be read from the master.
    room: usize,
}

impl Visitor for KeyCollector {
    fn visit(&mut self, row: Result<&Row, Key>) {
        self.room = self.room.saturating_sub(row.as_ref().map_or(0, |row| row.weight()));
        self.keys.lock().push(row.map_or_else(|key| key, Row::key));
    }

    fn is_full(&self) -> bool {
        self.room == 0
    }
}
