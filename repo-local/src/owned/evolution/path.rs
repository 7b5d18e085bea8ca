//! Working out how a stored table becomes the one that a program declares.

use nearcopy_core::capability::{Evolution, Fields, MigrationStep};
use nearcopy_core::{Column, Error, Input, Result, Row, Table, TableSchema, Type, Value};

use crate::owned::mutate::admitted;
use crate::table::Stored;

/// The declared mutations that apply to one stored table, in order.
pub(super) struct Path {
    /// The table's name at the end, unless it is deleted.
    pub(super) name: Option<String>,
    steps: Vec<MigrationStep>,
}

impl Path {
    /// The mutations from the layout of `stored` up to that which `layout_of` gives for its name.
    pub(super) fn new(
        stored: &Stored,
        evolution: &Evolution,
        layout_of: impl Fn(&str) -> Option<u32>,
    ) -> Self {
        let mut pending: Vec<_> =
            evolution.migrations.iter().filter(|m| m.layout >= stored.table.layout).collect();
        pending.sort_by_key(|migration| migration.layout);
        let (mut name, mut steps) = (stored.table.name.clone(), Vec::new());
        // Within one layout a table may be called by its name before a renaming, or after.
        let mut renamed = None;
        for migration in pending {
            let known =
                migration.table == name || renamed == Some((migration.layout, &migration.table));
            if !known
                || layout_of(&name)
                    .is_some_and(|layout| renamed.is_none() && layout <= migration.layout)
            {
                continue;
            }
            match &migration.step {
                MigrationStep::DeleteTable => return Self { name: None, steps },
                MigrationStep::RenameTable(to) => {
                    (name, renamed) = (to.clone(), Some((migration.layout, &migration.table)))
                }
                step => steps.push(step.clone()),
            }
        }
        Self { name: Some(name), steps }
    }

    pub(super) fn converts(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, MigrationStep::Convert(..)))
    }

    /// Gives the columns of `new` their stored ids, and lists the changes that cannot be made.
    pub(super) fn compare(&self, stored: &Stored, new: &mut TableSchema) -> Vec<String> {
        let mut old: Vec<(Column, bool)> =
            stored.table.columns.iter().map(|column| (column.clone(), false)).collect();
        let mut whole_row = false;
        for step in &self.steps {
            for (column, converted) in &mut old {
                match step {
                    MigrationStep::RenameField(from, to) if column.name == *from => {
                        column.name.clone_from(to)
                    }
                    MigrationStep::Convert(Some(name), _) => *converted |= column.name == *name,
                    MigrationStep::Convert(None, _) => (whole_row, *converted) = (true, true),
                    _ => {}
                }
            }
        }
        let (mut problems, mut unused) = (Vec::new(), stored.layouts.unused_id()..);
        if new.layout < stored.table.layout {
            problems.push(format!(
                "it is stored in layout {}, which is newer than {}",
                stored.table.layout, new.layout
            ));
        }
        for column in &mut new.columns {
            let Some((before, converted)) =
                old.iter().find(|(before, _)| before.name == column.name)
            else {
                column.id = unused.next().unwrap_or_default();
                if !(column.nullable || column.default.is_some() || whole_row) {
                    problems.push(format!("{} is new, and has no default", column.name));
                }
                continue;
            };
            column.id = before.id;
            if !converted && !widens(before, column) {
                problems.push(format!(
                    "{} was {} and is now {}",
                    column.name, before.declared, column.declared
                ));
            }
            if !converted && before.nullable && !column.nullable {
                problems.push(format!("{} was nullable and is not now", column.name));
            }
        }
        let key = |schema: &TableSchema| {
            let part = |at: &usize| {
                (
                    schema.columns[*at].id,
                    schema.columns[*at].ty.clone(),
                    schema.descending.contains(at),
                )
            };
            schema.key.iter().map(part).collect::<Vec<_>>()
        };
        if key(&stored.table) != key(new) {
            problems
                .push("its primary key changed; copy the store into a new one to do that".into());
        }
        problems
    }

    /// A stored row's `fields`, taken through the mutations to a row of `table`.
    pub(super) fn convert(&self, mut fields: Fields, table: &Table) -> Result<Row> {
        for step in &self.steps {
            match step {
                MigrationStep::Convert(_, convert) => fields = convert(fields)?,
                MigrationStep::RenameField(from, to) => {
                    let moved = fields.remove(from);
                    fields.extend(moved.map(|value| (to.clone(), value)));
                }
                _ => {}
            }
        }
        let value = |column: &Column| match (fields.remove(&column.name), &column.default) {
            (Some(value), _) => column.parse(&value.into()),
            (None, Some(default)) => column.parse(&Input::Json(default.clone())),
            (None, None) => Ok(Value::Null),
        };
        let values = table.columns.iter().map(value).collect::<Result<_>>();
        admitted(table, values.map_err(|error: Error| error.in_table(&table.name))?)
    }
}

/// Whether `new` holds every value of `old` exactly.
fn widens(old: &Column, new: &Column) -> bool {
    let range = |column: &Column| column.range.unwrap_or((i64::MIN, u64::MAX));
    let ((least, most), (new_least, new_most)) = (range(old), range(new));
    let holds_integers = new_least <= least && most <= new_most;
    match (&old.ty, &new.ty) {
        (Type::Int, Type::Decimal) | (Type::Float32, Type::Float64) => true,
        (Type::Int, Type::Float64) => least >= -(1 << 53) && most <= 1 << 53,
        (old, new) => old == new && holds_integers,
    }
}
