//! Changing a copy that still has a table's earlier columns, until a new one is whole.

use nearcopy_core::backend::Change;
use nearcopy_core::{Column, Row, Table, Value};

/// Whether changes to the master's `table` can be told to `copy`: the key is the same.
pub(crate) fn is_adaptable(table: &Table, copy: &Table) -> bool {
    let same = |(a, b): (&Column, &Column)| a.ty == b.ty && (a.name == b.name || a.id == b.id);
    table.key.len() == copy.key.len() && table.key_columns().zip(copy.key_columns()).all(same)
}

/// An observed `change`, in the columns of `copy`.
pub(super) fn adapt(change: Change, copy: &Table) -> Option<Change> {
    match change {
        change if change.table().shape() == copy.shape() => Some(change),
        change if !is_adaptable(change.table(), copy) => None,
        Change::Put(row) => {
            let values = copy.columns.iter().map(|column| value_for(column, copy, &row));
            Row::new(copy.clone(), values.collect()).ok().map(Change::Put)
        }
        Change::Delete(_, key) => Some(Change::Delete(copy.clone(), key)),
        Change::Patch { .. } | Change::Truncate(_) => None,
    }
}

fn value_for(old: &Column, copy: &Table, row: &Row) -> Value {
    let columns = || row.table().columns.iter().zip(row.values());
    let renamed =
        || columns().find(|(new, _)| new.id == old.id && copy.position(&new.name).is_err());

    match columns().find(|(new, _)| new.name == old.name).or_else(renamed) {
        Some((_, value)) => old.ty.coerce(value.clone()).unwrap_or_else(|_| value.clone()),
        None => Value::Null,
    }
}
