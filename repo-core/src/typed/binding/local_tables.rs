//! The tables that the local store is asked to keep for some types.

use crate::capability::Evolution;
use crate::large_objects::local_parts;
use crate::typed::model::embedded::Optional;
use crate::typed::model::{FieldModel, fit};
use crate::typed::{Model, lob};
use crate::{Column, Result, Row, Table, TableSchema, Value};

/// The tables of the `new` types. Where one of those that are `bound` shares a table with them, it
/// keeps what that type needs as well.
pub(crate) fn tables(new: &[&'static Model], bound: &[&'static Model]) -> Result<Vec<Table>> {
    let mut tables: Vec<Table> = Vec::new();
    let is_shared = |old: &&&Model| {
        new.iter().any(|model| model.local_name() == old.local_name() && model.layout == old.layout)
    };
    for model in bound.iter().filter(is_shared).chain(new) {
        let table = model.table()?;
        match tables.iter_mut().find(|earlier| earlier.name == table.name) {
            Some(earlier) if earlier.layout == table.layout => *earlier = merge(earlier, &table)?,
            Some(earlier) => *earlier = table,
            None => tables.push(table),
        }
    }
    for table in &mut tables {
        *table = loosen(table, new)?;
    }
    if new.iter().any(|model| lob::is_used(model)) {
        tables.push(local_parts()?);
    }
    Ok(tables)
}

/// All that either has. Where they differ, `later` counts.
fn merge(earlier: &Table, later: &Table) -> Result<Table> {
    let mut merged = TableSchema::clone(earlier);
    for column in &later.columns {
        match earlier.position(&column.name) {
            Ok(at) => merged.columns[at] = Column { id: merged.columns[at].id, ..column.clone() },
            Err(_) => {
                let id = merged.columns.len() as u32 + 1;
                merged.columns.push(Column { id, ..column.clone() });
            }
        }
    }

    let moved = |at: &usize| merged.position(&later.columns[*at].name);
    let key = later.key.iter().map(moved).collect::<Result<_>>()?;
    let descending = later.descending.iter().map(moved).collect::<Result<_>>()?;
    let version = later.version.map(|(at, by)| Result::<_>::Ok((moved(&at)?, by))).transpose()?;
    (merged.key, merged.descending, merged.version) =
        (key, descending, version.or(earlier.version));

    let indexes = later.indexes.iter().filter(|index| !earlier.indexes.contains(index));
    merged.indexes.extend(indexes.cloned());
    for reference in &later.foreign_keys {
        match merged.foreign_keys.iter_mut().find(|other| other.columns == reference.columns) {
            Some(other) => other.clone_from(reference),
            None => merged.foreign_keys.push(reference.clone()),
        }
    }
    Table::new(merged)
}

/// Lets those of the `new` types that lack a required column insert rows without it.
fn loosen(table: &Table, new: &[&'static Model]) -> Result<Table> {
    let mut schema = TableSchema::clone(table);
    let sharing =
        || new.iter().filter(|it| it.local_name() == table.name && it.layout == table.layout);
    for (at, column) in schema.columns.iter_mut().enumerate() {
        let is_version = table.version.is_some_and(|(version, _)| version == at);
        let is_required = !column.nullable && !column.automatic && column.default.is_none();
        if is_required && !is_version && sharing().any(|it| it.position(&column.name).is_err()) {
            column.loosen();
        }
    }
    Table::new(schema)
}

/// `evolution`, with the demand that each field can hold what is stored for it.
pub(crate) fn checking_types(evolution: &Evolution, models: &[&'static Model]) -> Evolution {
    let mut evolution = evolution.clone();
    for model in models {
        let table = model.local_name();
        for field in &model.fields {
            evolution.require_fit(&table, &field.column.name, |row| holds(field, row));
        }
        for Optional { fields, check, .. } in &model.optional {
            let fields = &model.fields[fields.clone()];
            let holds_all = move |row: &Row| {
                let values = fields.iter().map(|field| row.get(&field.column.name).cloned());
                check(values.collect::<Result<_>>()?)
            };
            fields.iter().for_each(|it| evolution.require_fit(&table, &it.column.name, holds_all));
        }
    }
    evolution
}

fn holds(field: &FieldModel, row: &Row) -> Result<()> {
    let at = row.table().position(&field.column.name)?;
    match &row.values()[at] {
        Value::Null if row.table().columns[at].nullable => Ok(()),
        value => fit::check(value, field.reload),
    }
}
