//! Mutations that apply to no stored table, although they were plainly meant to.
//!
//! Most that do not apply are no mistake: they have been applied, or their table was never made in
//! this store. So it takes a stored table that the mutation would have fitted.

use nearcopy_core::backend::nearest;
use nearcopy_core::capability::{Evolution, Migration, MigrationStep};
use nearcopy_core::{Table, TableSchema};

use super::path::{Action, Path};

pub(super) struct Strays<'a> {
    pub(super) evolution: &'a Evolution,
    pub(super) stored: &'a [Table],
    pub(super) wanted: &'a [Table],
}

impl Strays<'_> {
    /// Those that were meant for `old`, which takes `path` to become `new`.
    pub(super) fn meant_for(&self, old: &Table, path: &Path, new: &TableSchema) -> Vec<String> {
        let mistake = |migration: &Migration| {
            let Migration { table, layout, .. } = migration;
            let is_due = (old.layout..new.layout).contains(layout);
            // One that is due and names the table is on the path, which tells of its mistakes.
            if is_due && [&old.name, &new.name].contains(&table) {
                return None;
            }
            let fits = fits_renaming(migration, old, path, new);
            if self.is_unknown(table) && (fits || (is_due && is_misspelling(table, &old.name))) {
                return Some(format!("a mutation names the table {table:?}; is it for this one?"));
            }

            if ![&old.name, &new.name].contains(&table) {
                return None;
            }
            let passed_over = format!(
                "a mutation from layout {layout} does not apply, since it is stored in layout {} \
                 and the type has `layout = {}`",
                old.layout, new.layout
            );
            // The layout was raised for something, and nothing else leads there.
            let is_off_by_one = *layout == new.layout
                && old.layout < new.layout
                && old.name == new.name
                && !path.steps.iter().any(|step| step.is_last(new.layout));
            if *layout >= new.layout && !fits && !is_off_by_one {
                tracing::warn!(table, "{passed_over}");
            }
            (fits || is_off_by_one).then_some(passed_over)
        };
        let of_fields = |migration: &&Migration| {
            matches!(migration.step, MigrationStep::RenameField(..) | MigrationStep::Convert(..))
        };
        self.evolution.migrations.iter().filter(of_fields).filter_map(mistake).collect()
    }

    /// Those that were meant to give a table `name`, which would start empty instead.
    pub(super) fn meant_to_make(&self, name: &str) -> Vec<String> {
        let mistake = |migration: &Migration| {
            let Migration { table, layout, step, .. } = migration;
            let MigrationStep::RenameTable(to) = step else { return None };
            if to != name {
                let applies =
                    self.stored.iter().any(|old| old.name == *table && old.layout <= *layout);
                let is_used = self.wanted.iter().any(|wanted| wanted.name == *to)
                    || self.evolution.migrations.iter().any(|later| later.table == *to);
                return (applies && !is_used && is_misspelling(to, name)).then(|| {
                    format!("rename_table gives {table:?} the name {to:?}; is it for this one?")
                });
            }
            let is_meant = |old: &&Table| {
                !self.wanted.iter().any(|wanted| wanted.name == old.name)
                    && match self.is_unknown(table) {
                        true => old.layout <= *layout && is_misspelling(table, &old.name),
                        false => old.name == *table,
                    }
            };
            let old = self.stored.iter().find(is_meant)?;
            Some(format!(
                "rename_table of {table:?} from layout {layout} matches nothing; the store has {:?} \
                 in layout {}",
                old.name, old.layout
            ))
        };
        self.evolution.migrations.iter().filter_map(mistake).collect()
    }

    fn is_unknown(&self, name: &str) -> bool {
        let gives_name = |migration: &Migration| matches!(&migration.step, MigrationStep::RenameTable(to) if to == name);
        self.stored.iter().chain(self.wanted).all(|table| table.name != name)
            && !self.evolution.migrations.iter().any(gives_name)
    }
}

/// Whether `migration` renames a field that would be left behind to one that would start empty.
fn fits_renaming(migration: &Migration, old: &Table, path: &Path, new: &TableSchema) -> bool {
    let MigrationStep::RenameField(from, to) = &migration.step else { return false };
    let left_behind =
        old.columns.iter().map(|it| it.name.as_str()).filter(|it| new.position(it).is_err());
    let Some(from) = nearest(from, left_behind) else { return false };
    let has = |table: &TableSchema, name| table.position(name).is_ok();
    let is_dealt_with = path.steps.iter().any(|step| match &step.action {
        Action::ConvertRow(_) => true,
        Action::Rename { from: field, to: name } => field == from || name == to,
        Action::Delete(field) => field == from,
        Action::ConvertField(..) => false,
    });
    has(new, to) && !has(old, to) && !is_dealt_with
}

/// Names of tables often share a stem, as `order` and `order_line` do, so this takes one slip.
fn is_misspelling(given: &str, name: &str) -> bool {
    let plain = |name: &str| name.to_lowercase().replace('_', "");
    strsim::damerau_levenshtein(&plain(given), &plain(name)) <= 1
}
