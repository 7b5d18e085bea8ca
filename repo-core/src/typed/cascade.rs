//! The rows that refer to a row, and what a write means for their listeners and large objects.

use std::collections::HashSet;

use futures::{StreamExt, TryStreamExt, stream};

use super::{Context, Database, Storable, Storage, Tx, listener, lob};
use crate::{
    Catalog, Column, ErrorKind, Filter, Key, Members, Query, Result, Row, Rows, Table, Value,
    Written,
};

const MAX_REACH: usize = 100_000;

/// The rows whose column `to`, called `name`, goes with `value` of a column `from`. Either of the
/// two may be a collection of references.
pub(super) fn matching(name: &str, to: &Column, value: &Value, from: &Column) -> Filter {
    let (column, is_collection) =
        (Filter::column(name), |column: &Column| column.ty.member(Members::Values).is_some());
    match (is_collection(from), is_collection(to)) {
        (true, _) => column.is_in(Members::Values.of(value, &from.ty).cloned()),
        (false, true) => column.contains(value.clone()),
        (false, false) => column.refers_to(value.clone()),
    }
}

/// The rows of `table` that lead to `row`, by pairs of a column there and a column of the row.
pub(super) fn leading_to(table: &Table, pairs: &[(String, String)], row: &Row) -> Result<Query> {
    pairs.iter().try_fold(Query::new(&table.name), |query, (here, there)| {
        let (to, from) = (
            &table.columns[table.position(here)?],
            &row.table().columns[row.table().position(there)?],
        );
        Ok(query.and(matching(here, to, row.get(there)?, from)))
    })
}

fn has_listener(database: &Database, table: &str) -> bool {
    database.0.listeners.read().iter().any(|listener| listener.table == table)
}

fn needs_rows(database: &Database, table: &str) -> bool {
    has_listener(database, table)
        || database
            .0
            .bindings
            .read()
            .iter()
            .any(|binding| binding.table.name == table && lob::is_used(binding.model))
}

fn cascades_to_watched(database: &Database, catalog: &Catalog, table: &str) -> bool {
    let (mut pending, mut seen) = (vec![table], HashSet::new());
    while let Some(table) = pending.pop() {
        pending.extend(
            catalog
                .dependents(table)
                .map(|(child, _)| child.name.as_str())
                .filter(|child| seen.insert(*child)),
        );
    }
    seen.iter().any(|table| needs_rows(database, table))
}

/// Whether a write to `table` concerns a listener or a large object.
pub(super) fn is_watched(database: &Database, table: &str, operation: super::Operation) -> bool {
    if operation != super::Operation::Delete {
        return has_listener(database, table);
    }
    needs_rows(database, table)
        || cascades_to_watched(database, &database.repository().catalog(), table)
}

/// The rows that deleting `row` may cascade to, if anything has to know of them.
pub(super) async fn reach(transaction: &Tx<'_>, row: Option<Row>) -> Result<Vec<Row>> {
    let (database, reader) = (transaction.database(), transaction.untyped().await?);
    let (catalog, mut reached) = (reader.catalog(), Vec::new());
    let id = |row: &Row| (row.table().name.clone(), row.key());
    let (mut seen, mut pending): (HashSet<_>, Vec<_>) =
        row.into_iter().map(|row| (id(&row), row)).unzip();
    while let Some(parent) = pending.pop() {
        if !cascades_to_watched(database, &catalog, &parent.table().name) {
            continue;
        }
        let queries: Vec<_> = catalog
            .dependents(&parent.table().name)
            .map(|(child, reference)| leading_to(child, &reference.columns, &parent))
            .collect();
        for query in queries {
            let rows = query?.for_update().limit(MAX_REACH as u64 + 1).all(reader).await?;
            for row in rows.into_iter().filter(|row| seen.insert(id(row))) {
                pending.push(row.clone());
                reached.push(row);
            }
            if reached.len() > MAX_REACH {
                return Err(ErrorKind::TooLarge.because(format!(
                    "a delete may cascade to {MAX_REACH} rows that have listeners or large objects"
                )));
            }
        }
    }
    Ok(reached)
}

/// Deals with a write, and with those of the `reached` rows that it changed.
pub(super) async fn conclude(
    transaction: &Tx<'_>,
    written: Written,
    reached: Vec<Row>,
) -> Result<()> {
    let mut changes = vec![written];
    for old in reached {
        let new = transaction.untyped().await?.get(&old.table().name, &old.key()).await?;
        changes.extend((new.as_ref() != Some(&old)).then(|| Written::new(Some(old), new)));
    }
    for written in &changes {
        listener::notify(transaction, written).await?;
        if let (Some(deleted), None) = (&written.old, &written.new) {
            lob::discard(transaction, deleted).await?;
        }
    }
    Ok(())
}

impl<S: Storable, C: Context> Storage<S, C> {
    /// The rows, of any table, that refer to the row with this key: once for each field that does.
    pub async fn referrers(&self, key: impl Into<Key>) -> Result<Rows> {
        let (key, reader, mut found) = (key.into(), self.reader().await?, Vec::new());
        let row = self.row(&key).await?.ok_or_else(|| self.missing(key))?;
        for child in reader.catalog().tables() {
            for reference in &child.foreign_keys {
                if reference.table == self.table() {
                    found.push(Result::<_>::Ok(
                        reader.fetch(&leading_to(&child, &reference.columns, &row)?).await?,
                    ));
                }
            }
        }
        Ok(stream::iter(found).try_flatten().boxed())
    }
}
