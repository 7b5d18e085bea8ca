//! Finding the rows that refer to a row, and those that its deletion may cascade to.

use std::collections::HashSet;

use crate::{
    Catalog, Column, ErrorKind, Filter, Members, Query, Reader, Result, Row, Table, Value, Written,
};

const MAX_REACH: usize = 100_000;

/// The rows whose column `to`, called `name`, goes with `value` of a column `from`. Either of the
/// two may be a collection of references.
pub(crate) fn matching(name: &str, to: &Column, value: &Value, from: &Column) -> Filter {
    let (column, is_collection) =
        (Filter::column(name), |column: &Column| column.ty.member(Members::Values).is_some());
    match (is_collection(from), is_collection(to)) {
        (true, _) => column.is_in(Members::Values.of(value, &from.ty).cloned()),
        (false, true) => column.contains(value.clone()),
        (false, false) => column.refers_to(value.clone()),
    }
}

/// The rows of `table` that lead to `row`, by pairs of a column there and a column of the row.
pub(crate) fn leading_to(table: &Table, pairs: &[(String, String)], row: &Row) -> Result<Query> {
    pairs.iter().try_fold(Query::new(&table.name), |query, (here, there)| {
        let (to, from) = (
            &table.columns[table.position(here)?],
            &row.table().columns[row.table().position(there)?],
        );
        Ok(query.and(matching(here, to, row.get(there)?, from)))
    })
}

/// Whether a deletion in `table` may cascade to one that `is_wanted`.
pub(crate) fn cascades_to(
    catalog: &Catalog,
    table: &str,
    is_wanted: impl Fn(&str) -> bool,
) -> bool {
    let (mut pending, mut seen) = (vec![table], HashSet::new());
    while let Some(table) = pending.pop() {
        let children = catalog.dependents(table).map(|(child, _)| child.name.as_str());
        pending.extend(children.filter(|child| seen.insert(*child)));
    }
    seen.into_iter().any(is_wanted)
}

/// Locks and returns the rows that deleting `row` may cascade to, as far as they lead to a table
/// that `is_wanted`.
pub(crate) async fn reach(
    reader: &(impl Reader + ?Sized),
    row: Option<Row>,
    is_wanted: impl Fn(&str) -> bool,
) -> Result<Vec<Row>> {
    let (catalog, mut reached) = (reader.catalog(), Vec::new());
    let id = |row: &Row| (row.table().name.clone(), row.key());
    let mut seen = HashSet::<_>::from_iter(row.iter().map(id));
    let mut pending = Vec::from_iter(row);

    while let Some(parent) = pending.pop() {
        if !cascades_to(&catalog, &parent.table().name, &is_wanted) {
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

/// What has become of those of the `reached` rows that have changed since.
pub(crate) async fn changes_among(
    reader: &(impl Reader + ?Sized),
    reached: Vec<Row>,
) -> Result<Vec<Written>> {
    let mut changes = Vec::new();
    for old in reached {
        let new = reader.get(&old.table().name, &old.key()).await?;
        changes.extend((new.as_ref() != Some(&old)).then(|| Written::new(Some(old), new)));
    }
    Ok(changes)
}
