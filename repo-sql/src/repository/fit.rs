//! Values that do not fit their columns, in ways that only the master can tell.

use nearcopy_core::backend::Mutation;
use nearcopy_core::{Column, Error, ErrorKind, Result, Value, Written};

use crate::dialect::Dialect;

pub(super) fn given(mutation: &Mutation) -> impl Iterator<Item = (&Column, &Value)> {
    let columns = mutation.table.columns.iter().enumerate();
    columns.filter_map(|(at, column)| Some((column, mutation.value(at)?)))
}

/// Names the columns that a refusal may concern, where the master has named only a type.
pub(super) fn blame_column(error: Error, mutation: &Mutation) -> Error {
    let message = error.message();
    if error.kind() != ErrorKind::Invalid || message.to_lowercase().contains("column") {
        return error;
    }
    let suspected = |(column, value): &(&Column, &Value)| {
        let text = value.to_string();
        let kind = column.declared.split('(').next().unwrap_or_default();
        message.contains(&format!("\"{text}\"")) || message.contains(kind) || text.contains('\0')
    };
    let names: Vec<_> =
        given(mutation).filter(suspected).map(|(column, _)| &*column.name).collect();
    if names.is_empty() {
        error
    } else {
        error.context(format_args!("column {}", names.join(" or ")))
    }
}

/// Refuses a write in which the master took a text for another, without a word.
pub(super) fn check_kept(
    dialect: &dyn Dialect,
    mutation: &Mutation,
    written: &Written,
) -> Result<()> {
    let Some(row) = written.new.as_ref().filter(|row| !row.table().has_triggers) else {
        return Ok(());
    };
    // The members of a set come back in the column's order.
    let members = |value: &Value| -> std::collections::BTreeSet<_> {
        value.to_string().split(',').map(str::to_owned).collect()
    };
    for (column, value) in
        given(mutation).filter(|(column, value)| dialect.may_alter(column, value))
    {
        let stored = row.get(&column.name)?;
        if members(stored) != members(value) {
            return Err(Error::invalid(format!(
                "column {}: the master would store `{stored}` for `{value}`",
                column.name
            )));
        }
    }
    Ok(())
}
