//! Naming rows, and sets of them that know what they weigh.

use std::collections::BTreeSet;

use nearcopy_core::backend::Change;
use nearcopy_core::{Key, Row, Written};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RowId {
    pub(crate) table: String,
    pub(crate) key: Key,
}

impl RowId {
    pub(crate) fn new(table: &str, key: Key) -> Self {
        Self { table: table.to_owned(), key }
    }

    pub(crate) fn of(row: &Row) -> Self {
        Self::new(&row.table().name, row.key())
    }

    /// The rows that `change` touches. A truncation lists none.
    pub(crate) fn all_of(change: &Change) -> impl Iterator<Item = Self> {
        change.keys().into_iter().flatten().map(|key| Self::new(&change.table().name, key))
    }

    /// About how many bytes it takes as a member of a set.
    pub(crate) fn weight(&self) -> usize {
        2 * size_of::<Self>() + self.table.len() + self.key.weight()
    }
}

/// About how many bytes of memory `written` takes.
pub(crate) fn weight_of(written: &Written) -> usize {
    size_of::<Written>() + written.old.iter().chain(&written.new).map(Row::weight).sum::<usize>()
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RowSet {
    rows: BTreeSet<RowId>,
    weight: usize,
}

impl RowSet {
    /// Whether `row` is new to the set.
    pub(crate) fn insert(&mut self, row: RowId) -> bool {
        let weight = row.weight();
        let is_new = self.rows.insert(row);
        self.weight += if is_new { weight } else { 0 };
        is_new
    }

    /// Whether `row` was in the set.
    pub(crate) fn remove(&mut self, row: &RowId) -> bool {
        let removed = self.rows.take(row);
        self.weight -= removed.as_ref().map_or(0, RowId::weight);
        removed.is_some()
    }

    pub(crate) fn remove_table(&mut self, table: &str) {
        self.rows.retain(|row| row.table != table);
        self.weight = self.rows.iter().map(RowId::weight).sum();
    }

    pub(crate) fn rows(&self) -> &BTreeSet<RowId> {
        &self.rows
    }

    pub(crate) fn into_rows(self) -> BTreeSet<RowId> {
        self.rows
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub(crate) fn weight(&self) -> usize {
        self.weight
    }
}
