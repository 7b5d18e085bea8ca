//! Which of a program's mutations apply to one stored table.

use std::sync::Arc;

use nearcopy_core::backend::{nearest, unknown};
use nearcopy_core::capability::{Evolution, Fields, Migration, MigrationStep};
use nearcopy_core::{Result, TableSchema};

use crate::table::Stored;

type Conversion = Arc<dyn Fn(Fields) -> Result<Fields> + Send + Sync>;

/// The declared mutations that apply to one stored table, in order.
pub(super) struct Path {
    /// The table's name at the end, unless it is deleted.
    pub(super) name: Option<String>,
    pub(super) steps: Vec<Step>,
}

/// A mutation of a table's fields.
pub(super) struct Step {
    /// The layout that it starts from.
    pub(super) layout: u32,
    /// Whether that is the stored one, so that the fields which it can name are known.
    is_first: bool,
    pub(super) action: Action,
}

pub(super) enum Action {
    Rename { from: String, to: String },
    Delete(String),
    ConvertField(String, Conversion),
    ConvertRow(Conversion),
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
        let mut last_renaming: Option<&Migration> = None;
        for migration in pending {
            // Within one layout a table may be called by its name before a renaming, or after.
            let renaming = last_renaming.filter(|renaming| renaming.layout == migration.layout);
            let is_its = migration.table == name
                || renaming.is_some_and(|renaming| renaming.table == migration.table);
            let is_ahead = renaming.is_none()
                && layout_of(&name).is_some_and(|layout| layout <= migration.layout);
            if !is_its || is_ahead {
                continue;
            }

            let action = match migration.step.clone() {
                MigrationStep::DeleteTable => return Self { name: None, steps },
                MigrationStep::RenameTable(to) => {
                    (name, last_renaming) = (to, Some(migration));
                    continue;
                }
                MigrationStep::RenameField(from, to) => Action::Rename { from, to },
                MigrationStep::Convert(Some(field), _) if migration.deletes_field => {
                    Action::Delete(field)
                }
                MigrationStep::Convert(Some(field), convert) => {
                    Action::ConvertField(field, convert)
                }
                MigrationStep::Convert(None, convert) => Action::ConvertRow(convert),
            };
            let is_first = migration.layout == stored.table.layout;
            steps.push(Step { layout: migration.layout, is_first, action });
        }
        Self { name: Some(name), steps }
    }

    /// Whether it takes more than new names, so that each row must be written again.
    pub(super) fn converts(&self) -> bool {
        self.steps.iter().any(|step| !matches!(step.action, Action::Rename { .. }))
    }
}

impl Step {
    /// The field that it is about, unless that is the whole row.
    pub(super) fn field(&self) -> Option<&str> {
        match &self.action {
            Action::Rename { from: field, .. }
            | Action::Delete(field)
            | Action::ConvertField(field, _) => Some(field),
            Action::ConvertRow(_) => None,
        }
    }

    /// Whether it leads to the very layout that the program has, whose fields are known too.
    pub(super) fn is_last(&self, layout: u32) -> bool {
        self.layout.saturating_add(1) >= layout
    }

    /// The mistake, if it is one, that its field is none of those that the table has by then.
    ///
    /// A store that has skipped a layout may lack a field that came with it. So there, only a name
    /// counts that is like a stored one, which the step could be for, given the `new` table.
    pub(super) fn unmatched(&self, fields: &[&str], new: &TableSchema) -> Option<String> {
        let field = self.field()?;
        let converts = matches!(self.action, Action::ConvertField(..));
        let candidates =
            fields.iter().copied().filter(|name| converts || new.position(name).is_err());
        (self.is_first || nearest(field, candidates).is_some()).then(|| {
            format!("{self} matches nothing: {}", unknown("field", field, fields.iter().copied()))
        })
    }

    pub(super) fn overwrites(&self, field: &str) -> String {
        format!("{self} would overwrite {field}; rename or delete that first")
    }
}

impl std::fmt::Display for Step {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = match self.action {
            Action::Rename { .. } => "rename_field",
            Action::Delete(_) => "delete_field",
            Action::ConvertField(..) => "convert_field",
            Action::ConvertRow(_) => "convert_row",
        };
        write!(f, "{name} from layout {}", self.layout)
    }
}
