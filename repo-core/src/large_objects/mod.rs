//! How large objects are kept: a row holds an object's number, and the bytes are rows of a table of
//! parts. An object belongs to one row, and goes with it.
//!
//! The local store knows such columns from its own tables. A master does not, so a type tells the
//! outermost layer that writes to it, by way of [`LargeColumns`].

mod releases;
mod transaction;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::RwLock;

pub use self::releases::{Release, Releases};
use crate::{Column, Result, Row, Table, Transaction, Type, Write, Written};

/// The table of parts on a master.
pub(crate) const MASTER_PARTS: &str = "nearcopy_lob";
/// The table of parts in the local store.
pub const LOCAL_PARTS: &str = "nearcopy_local_lob";

/// The description of [`LOCAL_PARTS`].
pub fn local_parts() -> Result<Table> {
    Table::builder(LOCAL_PARTS)
        .column(Column::new("lob", Type::Int))
        .column(Column::new("part", Type::Int))
        .column(Column::new("bytes", Type::Bytes))
        .key(["lob", "part"])
        .build()
}

/// A number for a new object. Numbers are random, so that writers need not agree on the next.
pub fn new_object_number() -> i64 {
    rand::random_range(1..=i64::MAX)
}

/// The columns of a master that hold the numbers of large objects, by table. It is a capability.
#[derive(Default)]
pub struct LargeColumns(RwLock<BTreeMap<String, BTreeSet<String>>>);

impl LargeColumns {
    pub(crate) fn add(&self, table: &str, column: &str) {
        self.0.write().entry(table.to_owned()).or_default().insert(column.to_owned());
    }

    /// `inner`, made to delete the parts of each object that a row lets go of.
    pub fn tend(self: &Arc<Self>, inner: Box<dyn Transaction>) -> Box<dyn Transaction> {
        Box::new(transaction::Tending {
            inner,
            columns: self.clone(),
            releases: Default::default(),
        })
    }

    /// Whether `write` puts a number into a row, or takes one out.
    pub fn is_set_by(&self, write: &Write) -> bool {
        let columns = self.0.read();
        columns.get(write.table()).is_some_and(|large| write.columns().any(|it| large.contains(it)))
    }

    /// The numbers that the row had before it was `written`, and has no longer.
    pub fn released(&self, written: &Written) -> Vec<i64> {
        let mut numbers = written.old.as_ref().map(|old| self.numbers(old)).unwrap_or_default();
        if let Some(new) = written.new.as_ref().filter(|_| !numbers.is_empty()) {
            let kept = self.numbers(new);
            numbers.retain(|number| !kept.contains(number));
        }
        numbers
    }

    /// The objects of `row`, which may also be of the local store's own.
    pub fn numbers(&self, row: &Row) -> Vec<i64> {
        let columns = self.0.read();
        let declared = columns.get(&row.table().name);
        let is_large = |column: &Column| {
            column.is_large() || declared.is_some_and(|large| large.contains(&column.name))
        };
        let values = row.table().columns.iter().zip(row.values());
        values.filter(|(column, _)| is_large(column)).filter_map(|(_, it)| it.as_i64()).collect()
    }

    fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    fn has(&self, table: &str) -> bool {
        self.0.read().contains_key(table)
    }

    /// Each column, after its table.
    fn all(&self) -> Vec<(String, String)> {
        let columns = self.0.read();
        let each =
            columns.iter().flat_map(|(table, large)| large.iter().map(move |it| (table, it)));
        each.map(|(table, column)| (table.clone(), column.clone())).collect()
    }
}
