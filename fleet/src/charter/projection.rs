//! Turning the fleet's rows into a member's, which may have fewer columns.

use std::collections::HashMap;

use nearcopy_core::backend::Change;
use nearcopy_core::{Catalog, Result, Row, Table, Value};

use crate::format::{Block, Directory, Listed, RowChange, damaged};

/// By the table's name.
pub(crate) type Projections = HashMap<String, Projection>;

#[derive(Clone)]
pub(crate) struct Projection {
    /// The fleet's number for its own columns.
    pub(crate) shape: u64,
    pub(crate) table: Table,
    pub(crate) has_all_rows: bool,
    /// For each of the fleet's columns, whether the member has it. Both have the master's order.
    is_kept: Vec<bool>,
}

impl Projection {
    pub(crate) fn all(directory: &Directory, own: &Catalog) -> Projections {
        let project = |Listed { shape, schema }: &Listed| {
            let table = own.get(&schema.name)?.clone();
            let is_kept = schema.columns.iter().map(|c| table.position(&c.name).is_ok()).collect();
            let has_all_rows = table.row_filter == schema.row_filter;
            Some((schema.name.clone(), Self { shape: *shape, table, has_all_rows, is_kept }))
        };
        directory.tables.iter().filter_map(project).collect()
    }

    fn row(&self, mut values: Vec<Value>) -> Result<Row> {
        if values.len() != self.table.columns.len() {
            let mut is_kept = self.is_kept.iter();
            values.retain(|_| is_kept.next() != Some(&false));
        }
        Row::new(self.table.clone(), values).map_err(damaged)
    }

    /// The store itself removes a row that has left the table's filter.
    pub(crate) fn changes(&self, block: Block<'_>) -> Result<Vec<Change>> {
        let table = || self.table.clone();
        let change = |change| {
            Ok(match change {
                RowChange::Put(values) => Change::Put(self.row(values.into_owned())?),
                RowChange::Delete(key) => {
                    Change::Delete(table(), key.into_owned().into_iter().collect())
                }
                RowChange::Truncate => Change::Truncate(table()),
            })
        };
        block.changes.into_iter().map(change).collect()
    }

    /// Those of a snapshot's rows that the member copies.
    pub(crate) fn rows(&self, block: Block<'_>) -> Result<Vec<Row>> {
        let mut rows = Vec::with_capacity(block.changes.len());
        for change in block.changes {
            let RowChange::Put(values) = change else { return Err(damaged("it is no row")) };
            let row = self.row(values.into_owned())?;
            rows.extend((self.has_all_rows || self.table.admits(&row)).then_some(row));
        }
        Ok(rows)
    }
}
