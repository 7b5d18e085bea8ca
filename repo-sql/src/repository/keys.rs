//! Checking that a key tells rows apart, where the master does not see to that.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt};
use nearcopy_core::cursor::{SortOptions, sort};
use nearcopy_core::{Error, ErrorKind, Key, Result, Row, Rows, Table, Value};

/// SQLite allows NULL in a key, and such rows could be neither told apart nor paged past.
pub(super) fn require_key(row: &Row) -> Result<()> {
    let table = row.table();
    match table.key.iter().any(|at| row.values()[*at].is_null()) {
        true if table.has_named_key => Err(no_key(table, "a row has NULL in it")),
        true => Err(Error::invalid("a row has NULL in its primary key; give it a value")
            .in_table(&table.name)),
        false => Ok(()),
    }
}

/// Fails if two of `rows`, which are of one table with a named key, have the same.
pub(super) fn require_distinct(rows: &[Row]) -> Result<()> {
    let mut seen = BTreeSet::new();
    let repeated = rows
        .iter()
        .filter(|row| row.table().has_named_key)
        .find(|row| !seen.insert(folded_key(row)));
    repeated.map_or(Ok(()), |row| Err(not_unique(row)))
}

/// The same for all of a table's `rows`, in bounded memory. They come back in another order.
pub(super) async fn distinct(table: &Table, rows: Rows) -> Result<Rows> {
    let keyed = rows.map_ok(|row| (folded_key(&row), row.into_values()));
    let by_key = |a: &(Key, Vec<Value>), b: &(Key, Vec<Value>)| a.0.cmp(&b.0);
    let sorted = sort(keyed, by_key, SortOptions::default()).await?;

    let table = table.clone();
    let mut last = None;
    let checked = sorted.map(move |keyed| {
        let (key, values) = keyed?;
        let row = Row::new(table.clone(), values)?;
        if last.as_ref() == Some(&key) {
            return Err(not_unique(&row));
        }
        last = Some(key);
        Ok(row)
    });
    Ok(checked.boxed())
}

/// The same for keys that the master takes for equal.
fn folded_key(row: &Row) -> Key {
    let key = row.key();
    row.table()
        .key_columns()
        .zip(key.iter())
        .map(|(column, part)| column.collation.fold(part).into_owned())
        .collect()
}

fn not_unique(row: &Row) -> Error {
    no_key(row.table(), &format!("several rows have {}", row.key()))
}

fn no_key(table: &Table, proof: &str) -> Error {
    let names = Vec::from_iter(table.key_columns().map(|column| column.name.as_str())).join(", ");
    ErrorKind::Ambiguous
        .because(format!("its key ({names}) is not unique: {proof}"))
        .in_table(&table.name)
}
