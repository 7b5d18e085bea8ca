//! What the log tells.

use std::borrow::Cow;

use nearcopy_core::backend::{Change, Standing, Stretch, Waypoint};
use nearcopy_core::{ErrorKind, Result, Row, Table, Value};
use serde::{Deserialize, Serialize};

/// One part of a group. Those that must find the copy at rest come before the group's changes.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Record<'a> {
    Changes(Block<'a>),
    Waypoint(Waypoint),
    Standing(Standing),
    Replaced {
        table: String,
        goes_back: bool,
    },
    Restated {
        ask: u64,
        block: Block<'a>,
    },
    /// The places, in the request, of the rows that the relay does not have.
    Absent {
        ask: u64,
        rows: Vec<u32>,
    },
    Audit {
        shape: u64,
        stretch: Stretch,
    },
    /// Its JSON text. It is alone in its group.
    Directory(String),
}

/// Changes to one table.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Block<'a> {
    pub(crate) table: Cow<'a, str>,
    /// The number that the directory lists the table's columns under.
    pub(crate) shape: u64,
    pub(crate) changes: Vec<RowChange<'a>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum RowChange<'a> {
    Put(Cow<'a, [Value]>),
    Delete(Cow<'a, [Value]>),
    Truncate,
}

impl<'a> Block<'a> {
    fn new(table: &'a Table, changes: Vec<RowChange<'a>>) -> Self {
        Self { table: Cow::Borrowed(&table.name), shape: table.shape(), changes }
    }

    pub(crate) fn of_rows(table: &'a Table, rows: &'a [Row]) -> Self {
        Self::new(table, rows.iter().map(|row| RowChange::Put(row.values().into())).collect())
    }

    /// The first of `changes` that are to one table and weigh about `max_weight`, if there are any.
    pub(crate) fn take(changes: &mut &'a [Change], max_weight: usize) -> Result<Option<Self>> {
        let Some(table) = changes.first().map(Change::table) else { return Ok(None) };
        let mut block = Self::new(table, Vec::new());
        let mut weight = 0;
        while let Some((change, rest)) = changes.split_first()
            && change.table().shape() == block.shape
            && weight < max_weight
        {
            block.changes.push(match change {
                Change::Put(row) => RowChange::Put(row.values().into()),
                Change::Delete(_, key) => RowChange::Delete(Cow::Borrowed(key)),
                Change::Truncate(_) => RowChange::Truncate,
                Change::Patch { .. } => {
                    return Err(ErrorKind::Internal.because("a row is not whole"));
                }
            });
            weight += change.weight();
            *changes = rest;
        }
        Ok(Some(block))
    }
}
