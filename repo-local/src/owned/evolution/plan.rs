//! Deciding how each table changes, or listing all that keeps them from it. Nothing is written here.

use std::collections::BTreeMap;
use std::sync::Arc;

use nearcopy_core::capability::Evolution;
use nearcopy_core::{Column, Error, Index, Members, OnDelete, Order, Result, Table, TableSchema};

use super::compare::Comparison;
use super::path::Path;
use super::strays::Strays;
use crate::owned::large_objects::has_objects;
use crate::owned::references::enforced;
use crate::storage::Tables;
use crate::table::Stored;

const MAX_NAME: usize = 1000;

pub(super) struct Plan {
    /// The stored tables that are deleted, or get another name.
    pub(super) removed: Vec<Arc<Stored>>,
    /// The tables that are new, or differ from what is stored.
    pub(super) changes: Vec<Change>,
}

pub(super) struct Change {
    pub(super) table: Table,
    pub(super) source: Option<Source>,
}

/// The stored table that one is made from.
pub(super) struct Source {
    pub(super) stored: Arc<Stored>,
    pub(super) path: Path,
    pub(super) comparison: Comparison,
}

struct Planner<'a> {
    existing: &'a Tables,
    evolution: &'a Evolution,
    strays: Strays<'a>,
    wanted: BTreeMap<String, TableSchema>,
    /// By the name of the table that is wanted.
    sources: BTreeMap<String, Source>,
    removed: Vec<Arc<Stored>>,
    problems: Vec<String>,
}

impl Plan {
    pub(super) fn new(existing: &Tables, tables: &[Table], evolution: &Evolution) -> Result<Self> {
        let own = || existing.values().filter(|stored| !stored.copy);
        let stored = Vec::from_iter(own().map(|stored| stored.table.clone()));
        let mut planner = Planner {
            existing,
            evolution,
            strays: Strays { evolution, stored: &stored, wanted: tables },
            wanted: tables.iter().map(|table| (table.name.clone(), (**table).clone())).collect(),
            sources: BTreeMap::new(),
            removed: Vec::new(),
            problems: Vec::new(),
        };

        own().for_each(|stored| planner.follow(stored));
        let is_kept = |table: &&Table| planner.removed.iter().all(|it| it.table.name != table.name);
        let outcome = stored.iter().filter(is_kept).chain(tables);
        planner.check(&outcome.map(|table| (table.name.clone(), table.clone())).collect());
        planner.finish()
    }

    /// Whether it may take large objects from their rows, or the rows from their objects.
    pub(super) fn may_drop_objects(&self) -> bool {
        let sources = self.changes.iter().filter_map(|change| change.source.as_ref());
        let converted = sources.filter(|it| it.comparison.converts).map(|it| &it.stored);
        converted.chain(&self.removed).any(|stored| has_objects(stored))
    }

    /// The stored tables whose rows it reads or replaces.
    pub(super) fn concerned(&self) -> Vec<&str> {
        let sources = self.changes.iter().filter_map(|change| change.source.as_ref());
        let replaced = sources.map(|source| &source.stored).chain(&self.removed);
        let relinked = self.changes.iter().filter(|change| change.may_break_references());
        let targets = relinked.flat_map(|change| &change.table.foreign_keys);
        let names = replaced.map(|stored| &stored.table.name).chain(targets.map(|to| &to.table));
        names.map(String::as_str).collect()
    }
}

impl Change {
    /// Whether `column` may have values that the program's type for it has never been tried on.
    pub(super) fn is_untried(&self, column: &Column) -> bool {
        self.source.as_ref().is_some_and(|Source { stored, comparison, .. }| {
            // A store that has recorded no type is taken to be of the program that wrote it.
            let is_same = |old: &Column| {
                old.id == column.id && (old.native == column.native || old.native.is_empty())
            };
            let had_it = column.id < stored.layouts.unused_id();
            comparison.converts
                || stored.table.layout != self.table.layout
                || (had_it && !stored.table.columns.iter().any(is_same))
        })
    }

    /// Whether its rows may refer to some that do not exist.
    pub(super) fn may_break_references(&self) -> bool {
        self.source.as_ref().is_some_and(|Source { stored, comparison, .. }| {
            comparison.converts || stored.table.foreign_keys != self.table.foreign_keys
        })
    }
}

impl Planner<'_> {
    /// Finds what becomes of a stored table. One that is not asked for stays, unless it is deleted.
    fn follow(&mut self, stored: &Arc<Stored>) {
        let old = &stored.table;
        let layout_of = |name: &str| self.wanted.get(name).map(|schema| schema.layout);
        let path = Path::new(stored, self.evolution, layout_of);
        let new = path.name.as_ref().and_then(|name| self.wanted.get_mut(name));
        if path.name.is_some() && new.is_none() {
            return;
        }

        let mut problems = Vec::new();
        let mut is_changed = path.name.as_ref() != Some(&old.name);
        self.removed.extend(is_changed.then(|| stored.clone()));
        if let Some(new) = new {
            let mut comparison = Comparison::new(stored, &path, new);
            problems.append(&mut comparison.problems);
            problems.extend(self.strays.meant_for(old, &path, new));
            is_changed |= !has_same_layout(old, new);

            let source = Source { stored: stored.clone(), path, comparison };
            if self.sources.insert(new.name.clone(), source).is_some() {
                problems.push("two stored tables would get one name".into());
            }
        }
        if is_changed && self.evolution.frozen {
            problems.push("its layout changed, and layouts are frozen".into());
        }
        self.problems.extend(problems.iter().map(|problem| format!("{}: {problem}", old.name)));
    }

    /// Checks that the application's tables fit together in the `outcome`.
    fn check(&mut self, outcome: &BTreeMap<String, Table>) {
        for table in outcome.values().filter(|table| !self.wanted.contains_key(&table.name)) {
            let dangling = enforced(table).filter(|(_, to, _)| !outcome.contains_key(&to.table));
            self.problems.extend(dangling.map(|(_, to, _)| {
                format!("{}: it refers to {}, which would be gone", table.name, to.table)
            }));
        }

        for (name, schema) in &mut self.wanted {
            let mut problems = link(schema, outcome);
            if self.existing.get(name).is_some_and(|stored| stored.copy) {
                problems.push("a copied table has this name".into());
            }
            if name.len() > MAX_NAME {
                problems.push(format!("the name is longer than {MAX_NAME} bytes"));
            }
            if !self.sources.contains_key(name) {
                problems.extend(self.strays.meant_to_make(name));
            }
            self.problems.extend(problems.iter().map(|problem| format!("{name}: {problem}")));
        }
    }

    fn finish(mut self) -> Result<Plan> {
        if !self.problems.is_empty() {
            self.problems.sort();
            return Err(Error::invalid(format!(
                "the store cannot take these tables:\n  {}",
                self.problems.join("\n  ")
            )));
        }

        let mut changes = Vec::new();
        for (name, schema) in self.wanted {
            let (table, source) = (Table::new(schema)?, self.sources.remove(&name));
            let is_same = |it: &Source| it.stored.table == table && !it.comparison.converts;
            if !source.as_ref().is_some_and(is_same) {
                changes.push(Change { table, source });
            }
        }
        Ok(Plan { removed: self.removed, changes })
    }
}

fn has_same_layout(old: &TableSchema, new: &TableSchema) -> bool {
    let columns = |schema: &TableSchema| {
        let columns = schema.columns.iter();
        Vec::from_iter(columns.map(|c| (c.id, c.name.clone(), c.ty.clone(), c.range, c.nullable)))
    };
    old.layout == new.layout && columns(old) == columns(new)
}

/// Completes each reference with its target's key and an index, and lists those that cannot work.
fn link(schema: &mut TableSchema, tables: &BTreeMap<String, Table>) -> Vec<String> {
    let mut problems = Vec::new();
    for reference in schema.foreign_keys.iter_mut().filter(|key| key.on_delete.is_some()) {
        let [(here, there)] = reference.columns.as_mut_slice() else { continue };
        let Some(column) = schema.columns.iter().find(|column| column.name == *here) else {
            problems.push(format!("there is no column {here} to refer with"));
            continue;
        };
        let member = column.ty.member(Members::Values);
        let key: Vec<_> =
            tables.get(&reference.table).iter().flat_map(|table| table.key_columns()).collect();
        match key.as_slice() {
            [key] if key.ty == *member.unwrap_or(&column.ty) && key.collation.is_exact() => {
                there.clone_from(&key.name)
            }
            [] => problems
                .push(format!("{here} refers to {}, which is no local table", reference.table)),
            _ => problems
                .push(format!("{here} does not have the type of the key of {}", reference.table)),
        }
        if reference.on_delete == Some(OnDelete::Nullify) && member.is_none() && !column.nullable {
            problems.push(format!("{here} cannot be nullified, since it is not nullable"));
        }
        schema.indexes.push(match member {
            Some(_) => Index::on_members(&*here, Members::Values),
            None => Index::on([Order::ascending(&*here)]),
        });
    }
    problems
}
