//! Reading from the master what a logged change does not tell.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use nearcopy_core::backend::Change;
use nearcopy_core::{Error, ErrorKind, Key, Result, Row, Table};

use crate::link::{Found, Link};

/// The most keys of one read. Fewer are asked for if their rows are large.
const MAX_KEYS: usize = 2000;
/// A read that takes this long may be waiting for a lock, and all tables wait with it.
const SLOW_READ: Duration = Duration::from_secs(1);
/// A table that then gives no single row for this long is taken off the feed.
const LOCK_WAIT: Duration = Duration::from_secs(4);

/// What came of reading some rows.
pub(super) enum Reading {
    /// The rows for this many of the keys, from the first on.
    Found { keys: usize, rows: Found },
    /// This table is locked, or cannot be read in the shape that the feed has for it.
    Unreadable(String, Error),
}

/// Reads rows by key, in reads that stay within a size.
pub(super) struct RowReader<'a> {
    link: &'a Link,
    max_bytes: usize,
    max_keys: usize,
}

impl<'a> RowReader<'a> {
    pub(super) fn new(link: &'a Link, max_bytes: usize) -> Self {
        Self { link, max_bytes, max_keys: MAX_KEYS }
    }

    /// The most keys that the next read takes.
    pub(super) fn max_keys(&self) -> usize {
        self.max_keys
    }

    /// Reads as many of `rows`, from the first on, as fit.
    pub(super) async fn read(&mut self, rows: &[(Table, Key)]) -> Result<Reading> {
        loop {
            let keys = rows.len().min(self.max_keys);
            let by_table = group(&rows[..keys]);
            let read = tokio::select! {
                biased;
                read = self.link.read_keys(&by_table, self.max_bytes) => read,
                locked = self.await_locked(&by_table) => return Ok(locked),
            };

            match read {
                Ok(Some(rows)) => {
                    self.max_keys = (self.max_keys + self.max_keys.div_ceil(8)).min(MAX_KEYS);
                    return Ok(Reading::Found { keys, rows });
                }
                Err(error) if error.is_retryable() && error.kind() != ErrorKind::SchemaChanged => {
                    return Err(error);
                }
                Err(error) if by_table.len() == 1 => {
                    return Ok(Reading::Unreadable(by_table[0].0.name.clone(), error));
                }
                Ok(None) if keys == 1 => {
                    let error = ErrorKind::TooLarge.because("one key finds too many rows");
                    return Ok(Reading::Unreadable(rows[0].0.name.clone(), error));
                }
                // Fewer keys have smaller rows, and in the end are all of one table.
                Ok(None) | Err(_) => self.max_keys = keys.div_ceil(2),
            }
        }
    }

    /// Ends once one of the tables is found to be locked on the master.
    async fn await_locked(&self, by_table: &[(Table, Vec<Key>)]) -> Reading {
        loop {
            tokio::time::sleep(SLOW_READ).await;
            for (table, keys) in by_table {
                // Any other trouble ends the read itself, which reports it.
                if let Ok(true) = self.link.is_locked(table, &keys[0], LOCK_WAIT).await {
                    let error = ErrorKind::Busy.because("the table is locked on the master");
                    return Reading::Unreadable(table.name.clone(), error);
                }
            }
        }
    }
}

fn group(rows: &[(Table, Key)]) -> Vec<(Table, Vec<Key>)> {
    let mut by_table = BTreeMap::new();
    for (table, key) in rows {
        let (_, keys) = by_table.entry(&table.name).or_insert_with(|| (table.clone(), Vec::new()));
        keys.push(key.clone());
    }

    let mut by_table = Vec::from_iter(by_table.into_values());
    for (_, keys) in &mut by_table {
        keys.sort();
        keys.dedup();
    }
    by_table
}

/// The tables whose incomplete rows are read. It is fixed for a run of changes, so that a table
/// which leaves the feed meanwhile cannot put the changes and the rows read out of step.
pub(super) struct Wanted(BTreeSet<String>);

impl Wanted {
    pub(super) fn among(changes: &[Change], is_on_feed: impl Fn(&str) -> bool) -> Self {
        let tables = changes.iter().filter_map(incomplete_row).map(|row| &row.table().name);
        let tables = BTreeSet::from_iter(tables).into_iter();
        Self(tables.filter(|table| is_on_feed(table)).cloned().collect())
    }

    /// The row of `change`, if that must be read.
    pub(super) fn row_of<'c>(&self, change: &'c Change) -> Option<&'c Row> {
        incomplete_row(change).filter(|row| self.0.contains(&row.table().name))
    }

    /// The first `limit` rows that must be read for `changes`.
    pub(super) fn keys(&self, changes: &[Change], limit: usize) -> Vec<(Table, Key)> {
        let rows = changes.iter().filter_map(|change| self.row_of(change));
        rows.take(limit).map(|row| (row.table().clone(), row.key())).collect()
    }

    /// How many of `changes` need no rows but the first `rows` of those.
    pub(super) fn prefix_with(&self, changes: &[Change], rows: usize) -> usize {
        let mut incomplete = (0..changes.len()).filter(|at| self.row_of(&changes[*at]).is_some());
        incomplete.nth(rows).unwrap_or(changes.len())
    }
}

/// The row of a change that lacks a value which the log never has, such as a generated column's.
fn incomplete_row(change: &Change) -> Option<&Row> {
    let Change::Patch { row, kept, .. } = change else { return None };
    kept.iter().any(|at| row.table().columns[*at].unlogged).then_some(row)
}

/// Whether the master's row `current` is still what `change` made it, as far as the log tells.
pub(super) fn is_current(change: &Change, current: &Row) -> bool {
    let Change::Patch { row, kept, .. } = change else { return true };
    let mut pairs = row.values().iter().zip(current.values()).enumerate();
    pairs.all(|(at, (logged, now))| kept.contains(&at) || logged == now)
}

/// `change`, with its unlogged values taken from `current`.
pub(super) fn complete(change: Change, current: &Row) -> Result<Vec<Change>> {
    let Change::Patch { row, mut kept, from } = change else { return Ok(vec![change]) };
    let table = row.table().clone();

    let mut values = row.into_values();
    for at in kept.extract_if(.., |at| table.columns[*at].unlogged) {
        values[at] = current.values()[at].clone();
    }
    let row = Row::new(table.clone(), values)?;

    Ok(if !kept.is_empty() {
        vec![Change::Patch { row, kept, from }]
    } else if row.key() == from {
        vec![Change::Put(row)]
    } else {
        vec![Change::Delete(table, from), Change::Put(row)]
    })
}
