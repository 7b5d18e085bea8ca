//! Matching a type to a table, and listing all that keeps the two apart.

pub(super) mod local_tables;

use std::any::Any;
use std::sync::Arc;

use heck::ToSnakeCase;
use parking_lot::RwLock;

use super::model::{FieldModel, Fields, Model, Role, Values};
use crate::{
    Affinity, Column, Error, ErrorKind, Index, Join, Order, Reader, Result, Row, Table, Type, Value,
};

/// A type and the table that holds it.
pub(super) struct Binding {
    pub(super) model: &'static Model,
    pub(super) table: Table,
    /// Each field's position in the table.
    positions: Vec<usize>,
    /// Whether the table is the local store's own.
    pub(super) local: bool,
    /// The names of the SQLite columns whose fields are times.
    pub(super) times: Vec<String>,
    /// Tells the database that it belongs to from every other.
    pub(super) database: u128,
    /// The triggers with their registrations, oldest first.
    pub(super) triggers: RwLock<Vec<(u64, Arc<dyn Any + Send + Sync>)>>,
}

/// The table that the first alias names, or without any the type's name, exactly or in snake case.
fn find_table(model: &Model, reader: &dyn Reader) -> Result<Table> {
    let (snake, tables) = (model.name.to_snake_case(), reader.catalog().tables());
    let mut names: Vec<&str> = model.aliases.to_vec();
    if names.is_empty() {
        names.extend([model.name, &snake]);
        names.extend(
            tables
                .iter()
                .map(|table| table.name.as_str())
                .filter(|name| name.to_snake_case() == snake),
        );
    }
    let known = |found: &Result<Table>| {
        !found.as_ref().is_err_and(|error| error.kind() == ErrorKind::UnknownTable)
    };
    let missing = || {
        Err(ErrorKind::UnknownTable
            .because(format!("no table for {} is named any of {names:?}", model.name)))
    };
    names.iter().map(|name| reader.table(name)).find(known).unwrap_or_else(missing)
}

fn find_column(field: &FieldModel, table: &Table) -> Option<usize> {
    let name = &field.column.name;
    let alike = || {
        table.columns.iter().position(|column| column.name.to_snake_case() == name.to_snake_case())
    };
    match field.aliases {
        [] => table.position(name).ok().or_else(alike),
        aliases => aliases.iter().find_map(|alias| table.position(alias).ok()),
    }
}

fn holds(column: &Type, declared: &str, field: &Type) -> bool {
    use Type::*;
    match (field, column) {
        (Array(field), Array(column)) => holds(column, declared, field),
        (Array(_) | Map(..), _) => false,
        (_, Dynamic(Affinity::None)) | (Bytes, Dynamic(Affinity::Blob)) => true,
        (Bytes, Dynamic(_)) | (_, Dynamic(Affinity::Blob)) => false,
        (_, Dynamic(Affinity::Text)) => !matches!(field, Int | Bool | Float32 | Float64),
        (Int | Bool | Float32 | Float64 | Decimal, Dynamic(_)) => true,
        (_, Dynamic(affinity)) => {
            *affinity == Affinity::Numeric && !declared.to_lowercase().contains("int")
        }
        (Bool | Decimal, Int)
        | (Float64, Float32)
        | (Text, Enum | Other | Uuid)
        | (Uuid | Json, Text) => true,
        _ => field == column,
    }
}

fn is_time_in_sqlite(field: &FieldModel, column: &Column) -> bool {
    matches!(field.column.ty, Type::Date | Type::Timestamp | Type::TimestampTz)
        && matches!(column.ty, Type::Dynamic(_))
}

impl Binding {
    pub(super) fn local(
        model: &'static Model,
        repository: &dyn Reader,
        database: u128,
    ) -> Result<Self> {
        let table = repository.table(&model.local_name())?;
        let positions = model.fields.iter().map(|field| table.position(&field.column.name));
        Ok(Self {
            model,
            positions: positions.collect::<Result<_>>()?,
            table,
            local: true,
            times: Vec::new(),
            database,
            triggers: RwLock::default(),
        })
    }

    pub(super) fn on_master(
        model: &'static Model,
        repository: &dyn Reader,
        database: u128,
    ) -> Result<Self> {
        let table = find_table(model, repository)?;
        let (mut problems, mut positions) = (Vec::new(), Vec::new());
        for field in &model.fields {
            let found = find_column(field, &table);
            let of_field = found.map_or(vec!["there is no such column".into()], |at| {
                field_problems(field, &table, at)
            });
            problems
                .extend(of_field.iter().map(|problem| format!("{}: {problem}", field.column.name)));
            positions.push(found);
        }
        problems.extend(key_problems(model, &table, &positions));

        let columns =
            model.fields.iter().zip(positions.iter().flatten().map(|at| &table.columns[*at]));
        let times = columns.filter(|(field, column)| is_time_in_sqlite(field, column));
        let times = times.map(|(_, column)| column.name.clone()).collect();
        match positions.into_iter().collect() {
            Some(positions) if problems.is_empty() => Ok(Self {
                model,
                table,
                positions,
                local: false,
                times,
                database,
                triggers: RwLock::default(),
            }),
            _ => Err(Error::invalid(format!(
                "{} does not match it:\n  {}",
                model.name,
                problems.join("\n  ")
            ))
            .in_table(&table.name)),
        }
    }

    /// Whether another [`Database`](super::Database) has since given the table to a smaller type.
    pub(super) fn has_lost_columns(&self, reader: &dyn Reader) -> bool {
        reader.table(&self.table.name).is_ok_and(|now| {
            now.shape() != self.table.shape()
                && (0..self.positions.len()).any(|at| now.position(&self.column(at).name).is_err())
        })
    }

    pub(super) fn column(&self, at: usize) -> &Column {
        &self.table.columns[self.positions[at]]
    }

    pub(super) fn is_time(&self, column: &str) -> bool {
        self.times.iter().any(|time| time == column)
    }

    pub(super) fn column_of(&self, field: &str) -> Result<&str> {
        Ok(&self.column(self.model.position(field)?).name)
    }

    /// The version column and the indexes that the type adds to the master's table.
    pub(super) fn declarations(&self) -> Result<(Option<String>, Vec<Index>)> {
        let version = self.model.version();
        let part =
            |part: &Order| Ok(Order { column: self.column_of(&part.column)?.into(), ..*part });
        let plain = self.model.indexes.iter().filter(|index| !index.unique);
        let indexes = plain.map(|index| {
            Ok(Index { columns: index.columns.iter().map(part).collect::<Result<_>>()?, ..*index })
        });
        Ok((version.map(|at| self.column(at).name.clone()), indexes.collect::<Result<_>>()?))
    }

    /// The join, by the columns of both tables. A natural one matches a key to fields of its names.
    pub(super) fn join(&self, name: &str, on: &[(String, String)], target: &Self) -> Result<Join> {
        let natural = |keyed: &Model| {
            keyed
                .key
                .iter()
                .map(|part| (part.column.clone(), part.column.clone()))
                .collect::<Vec<_>>()
        };
        let by = |pairs: &[(String, String)]| {
            pairs.iter().try_fold(Join::new(name, &target.table.name), |join, (here, there)| {
                let there = target
                    .model
                    .key
                    .first()
                    .filter(|_| there.is_empty())
                    .map_or(there, |key| &key.column);
                Ok(join.on(self.column_of(here)?, target.column_of(there)?))
            })
        };
        let join: Result<_> = if on.is_empty() {
            by(&natural(target.model)).or_else(|_| by(&natural(self.model)))
        } else {
            by(on)
        };
        join.map_err(|error| error.context(format_args!("join {name}")))
    }

    /// The value of the field at `at`. The table may have changed shape since it was bound.
    pub(super) fn value<'a>(&self, row: &'a Row, at: usize) -> Result<&'a Value> {
        match row.table().shape() == self.table.shape() {
            true => Ok(&row.values()[self.positions[at]]),
            false => row.get(&self.column(at).name),
        }
    }

    pub(super) fn load<S: Fields>(&self, row: &Row) -> Result<S> {
        let loaded =
            S::load(&mut Values { model: self.model, value: &|at| self.value(row, at), next: 0 });
        loaded.map_err(|error| error.in_table(&self.table.name).at_key(row.key()))
    }
}

fn field_problems(field: &FieldModel, table: &Table, at: usize) -> Vec<String> {
    let (column, mut problems) = (&table.columns[at], Vec::new());
    if !holds(&column.ty, &column.declared, &field.column.ty) {
        problems.push(match &field.column.ty {
            _ if field.is_large() => {
                "a large object needs a bigint column for its number; a blob column is a Vec<u8>"
                    .into()
            }
            Type::Map(..) => "only the local store has maps; use the Json adapter".into(),
            _ => format!(
                "the column is {}, and the field {}",
                column.declared, field.column.declared
            ),
        });
    }
    if column.nullable
        && !field.column.nullable
        && !table.key.contains(&at)
        && field.role != Role::Automatic
    {
        problems.push("the column is nullable, and the field is no Option".into());
    }
    if field.role == Role::Version && table.version.is_some_and(|(version, _)| version != at) {
        problems.push("another column is set up as the version".into());
    }
    let enforced = |acts: bool| {
        table.foreign_keys.iter().any(|key| {
            key.acts_on_delete == acts && key.columns.iter().any(|(here, _)| *here == column.name)
        })
    };
    if field
        .reference
        .is_some_and(|(_, on_delete)| !enforced(on_delete != crate::OnDelete::Restrict))
    {
        problems.push("the master has no foreign key that enforces this reference".into());
    }
    problems
}

/// How the type's key and indexes differ from the table's. A field has no position if it has no column.
fn key_problems(model: &Model, table: &Table, positions: &[Option<usize>]) -> Vec<String> {
    let mut problems = Vec::new();
    let located = |parts: &[Order]| -> Option<Vec<usize>> {
        parts.iter().map(|part| positions[model.position(&part.column).ok()?]).collect()
    };
    if located(&model.key).is_some_and(|key| key != table.key) {
        let names: Vec<_> = table.key_columns().map(|column| column.name.as_str()).collect();
        problems.push(format!("the table's key is ({})", names.join(", ")));
    }
    for index in &model.indexes {
        let names =
            index.columns.iter().map(|part| part.column.as_str()).collect::<Vec<_>>().join(", ");
        let Some(wanted) = located(&index.columns) else { continue };
        let within = |other: &Index| {
            other.unique
                && other
                    .columns
                    .iter()
                    .all(|part| table.position(&part.column).is_ok_and(|at| wanted.contains(&at)))
        };
        if index.members.is_some() {
            problems.push(format!("{names}: only the local store can index a collection"));
        } else if index.unique
            && !table.indexes.iter().any(within)
            && !table.key.iter().all(|at| wanted.contains(at))
        {
            problems.push(format!("({names}) is not unique on the master"));
        }
    }
    problems
}
