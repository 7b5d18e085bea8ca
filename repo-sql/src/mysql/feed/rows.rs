//! Turning row events into changes.
//!
//! The log names no columns, so rows are read by the catalog as it is now, after a look at their types.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use mysql_async::binlog::events::{RowsEventData, TableMapEvent};
use mysql_async::binlog::row::BinlogRow;
use mysql_async::consts::ColumnType;
use nearcopy_core::backend::FeedEvent;
use nearcopy_core::{Catalog, Key, Table, TableSchema};

use super::transaction::Loss;
use super::value::{Cell, ColumnReader};

/// The copied tables, by the names that the log has for them.
pub(super) struct Readers {
    pub(super) catalog: Arc<Catalog>,
    /// Whether the server takes names that differ in letter case for the same.
    folds_case: bool,
    by_origin: HashMap<Vec<String>, TableReader>,
}

impl Readers {
    pub(super) fn new(catalog: Arc<Catalog>, folds_case: bool) -> Self {
        let mut readers = Self { catalog, folds_case, by_origin: HashMap::new() };
        for table in
            readers.catalog.tables().into_iter().filter(|table| table.unfollowable.is_none())
        {
            let origin = readers.key(table.origin.iter().map(String::as_str));
            readers.by_origin.insert(origin, TableReader::new(table));
        }
        readers
    }

    pub(super) fn get(&self, database: &str, table: &str) -> Option<&TableReader> {
        self.by_origin.get(&self.key([database, table]))
    }

    fn key<'a>(&self, origin: impl IntoIterator<Item = &'a str>) -> Vec<String> {
        let fold = |name: &str| if self.folds_case { name.to_lowercase() } else { name.to_owned() };
        origin.into_iter().map(fold).collect()
    }
}

pub(super) struct TableReader {
    pub(super) table: Table,
    /// The same for a row of which the log has only a part: any column but the key may be unlogged.
    ///
    /// What is left out need not be unchanged. It can be a default, or be computed, and `REPLACE`
    /// is logged as an update of only the columns that it names.
    partly_logged: Option<Table>,
    columns: Vec<ColumnReader>,
}

/// Where one side of a row event has each copied column, if it does.
type Places = Vec<Option<usize>>;

impl TableReader {
    fn new(table: Table) -> Self {
        let mut schema = TableSchema::clone(&table);
        for (at, column) in schema.columns.iter_mut().enumerate() {
            column.unlogged |= !table.key.contains(&at);
        }

        let columns = table.columns.iter().map(ColumnReader::new).collect();
        Self { partly_logged: Table::new(schema).ok(), columns, table }
    }

    pub(super) fn read(
        &self,
        rows: &RowsEventData<'_>,
        map: &TableMapEvent<'_>,
    ) -> Result<Vec<FeedEvent>, Loss> {
        if !self.columns.iter().all(|column| column.fits(map)) {
            return Err(Loss::Reshaped("the log has other columns for it"));
        }

        // The binlog crate indexes and subtracts without checking, where a row is not as it expects.
        let decode = || catch_unwind(AssertUnwindSafe(|| self.decode(rows, map))).ok().flatten();
        let events = is_parsable(map).then(decode).flatten();
        events.ok_or(Loss::Missed("the log has a row of it that cannot be read"))
    }

    fn decode(&self, rows: &RowsEventData<'_>, map: &TableMapEvent<'_>) -> Option<Vec<FeedEvent>> {
        // A row holds only the columns of its image, so each one's place is the count of those before.
        let [before, after] =
            [rows.columns_before_image(), rows.columns_after_image()].map(|image| {
                let place = |at: usize| {
                    image.and_then(|image| (*image.get(at)?).then(|| image[..at].count_ones()))
                };
                Places::from_iter(self.columns.iter().map(|column| place(column.place)))
            });

        let mut events = Vec::new();
        for pair in rows.rows(map) {
            let (old, new) = pair.ok()?;
            let from = match old {
                Some(old) => Some(self.key(&old, &before)?),
                None => None,
            };
            let cells = match new {
                Some(new) => Some(self.cells(&new, &after)?),
                None => None,
            };
            self.add_change(from, cells, &mut events)?;
        }
        Some(events)
    }

    fn add_change(
        &self,
        from: Option<Key>,
        cells: Option<Vec<Cell>>,
        out: &mut Vec<FeedEvent>,
    ) -> Option<()> {
        let is_surprise = |(at, cell): (usize, &Cell)| {
            matches!(cell, Cell::Unknown)
                && !self.table.columns[at].unlogged
                && !self.table.key.contains(&at)
        };
        let table = match cells.iter().flatten().enumerate().any(is_surprise) {
            true => self.partly_logged.as_ref()?,
            false => &self.table,
        };

        let values = cells.map(|cells| cells.into_iter().map(Cell::value).collect());
        crate::log::row_change(table, from, values, false, out)
    }

    fn key(&self, row: &BinlogRow, places: &Places) -> Option<Key> {
        self.table.key.iter().map(|at| self.cell(row, places, *at)?.value()).collect()
    }

    fn cells(&self, row: &BinlogRow, places: &Places) -> Option<Vec<Cell>> {
        (0..places.len()).map(|at| self.cell(row, places, at)).collect()
    }

    fn cell(&self, row: &BinlogRow, places: &Places, at: usize) -> Option<Cell> {
        match places[at] {
            Some(place) => self.columns[at].read(row.as_ref(place)?),
            None => Some(Cell::Unknown),
        }
    }
}

/// Whether the binlog crate can find where each value ends, in columns that are not copied too.
fn is_parsable(map: &TableMapEvent<'_>) -> bool {
    (0..map.columns_count() as usize).all(|at| match map.get_column_type(at) {
        Ok(Some(ColumnType::MYSQL_TYPE_TIME2)) => {
            !matches!(map.get_column_metadata(at), Some([1 | 2]))
        }
        Ok(Some(_)) => true,
        Ok(None) | Err(_) => false,
    })
}
