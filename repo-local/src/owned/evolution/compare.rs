//! Working out what becomes of each column, as a stored table becomes the one that a program declares.

use std::sync::atomic::Ordering::Relaxed;

use nearcopy_core::backend::unknown;
use nearcopy_core::{Column, TableSchema, Type};

use super::path::{Action, Path, Step};
use crate::table::{Dormant, Stored};

#[derive(Default)]
pub(super) struct Comparison {
    /// The changes that cannot be made.
    pub(super) problems: Vec<String>,
    /// The stored columns that the new table lacks.
    pub(super) dormant: Vec<Dormant>,
    /// Whether each row must be written again.
    pub(super) converts: bool,
    /// The numbers whose type has changed, and that only a conversion of whole rows may attend to.
    pub(super) may_be_rounded: Vec<String>,
    /// Whether a mutation makes whole rows, and so can give any field any value.
    makes_rows: bool,
}

/// A stored column, as the mutations leave it.
struct Held<'a> {
    column: Column,
    was_dormant: bool,
    /// Whether its values are no longer known to be of its type.
    is_converted: bool,
    /// The mutation that gave it its name.
    renamed_by: Option<&'a Step>,
}

impl Comparison {
    /// Also gives the columns of `new` their stored ids.
    pub(super) fn new(stored: &Stored, path: &Path, new: &mut TableSchema) -> Self {
        let mut this = Self { converts: path.converts(), ..Self::default() };
        if new.layout < stored.table.layout {
            this.problems.push(format!(
                "it is stored in layout {}, which is newer than {}",
                stored.table.layout, new.layout
            ));
        }

        let mut held = held_columns(stored);
        path.steps.iter().for_each(|step| this.follow(step, &mut held, new));

        let mut unused_ids = stored.layouts.unused_id()..;
        for column in &mut new.columns {
            match held.iter().position(|held| held.column.name == column.name) {
                Some(at) => {
                    let before = held.remove(at);
                    column.id = before.column.id;
                    this.carry_over(&before, column);
                }
                None => {
                    column.id = unused_ids.next().unwrap_or_default();
                    this.add(column);
                }
            }
        }
        held.into_iter().for_each(|dropped| this.keep(dropped, new));
        if stored.count.load(Relaxed) == 0 {
            this.dormant.clear();
        }

        if key_of(&stored.table) != key_of(new) {
            let advice = "its primary key changed; copy the store into a new one to do that";
            this.problems.push(advice.into());
        }
        this
    }

    /// Once a mutation has made whole rows, only they can tell whether a later one is mistaken.
    fn follow<'a>(&mut self, step: &'a Step, held: &mut Vec<Held<'a>>, new: &TableSchema) {
        let find = |held: &[Held<'_>], name| held.iter().position(|it| it.column.name == name);
        let Some(field) = step.field() else {
            self.makes_rows = true;
            return;
        };
        let Some(at) = find(held, field) else {
            let names = Vec::from_iter(held.iter().map(|held| held.column.name.as_str()));
            self.problems.extend(step.unmatched(&names, new).filter(|_| !self.makes_rows));
            return;
        };

        match &step.action {
            Action::Rename { to, .. } => {
                let in_the_way = find(held, to).filter(|other| *other != at);
                held[at].column.name.clone_from(to);
                held[at].renamed_by = Some(step);
                if let Some(other) = in_the_way {
                    held.remove(other);
                    self.problems.extend((!self.makes_rows).then(|| step.overwrites(to)));
                }
            }
            Action::Delete(_) => drop(held.remove(at)),
            Action::ConvertField(..) | Action::ConvertRow(_) => held[at].is_converted = true,
        }
    }

    fn carry_over(&mut self, before: &Held<'_>, column: &Column) {
        let Held { column: old, was_dormant, is_converted, .. } = before;
        // Rows that were added while it was dormant may have nothing for it.
        let may_lack = !column.nullable && (old.default.is_none() || column.default.is_none());
        let is_required_again = old.is_loosened() && !column.is_loosened();
        self.converts |= *is_converted || (*was_dormant && may_lack) || is_required_again;
        if *is_converted {
            return;
        }
        if self.makes_rows {
            let is_number = matches!(column.ty, Type::Int | Type::Float32 | Type::Float64);
            self.may_be_rounded
                .extend((is_number && old.ty != column.ty).then(|| column.name.clone()));
            return;
        }

        let name = &column.name;
        let advice = match was_dormant {
            true => "; its values were kept when it was dropped, until delete_field or evolve",
            false => "",
        };
        if !widens(old, column) {
            let (old, new) = (&old.declared, &column.declared);
            self.problems.push(format!("{name} was {old} and is now {new}{advice}"));
        }
        if old.nullable && !column.nullable && !is_required_again {
            self.problems.push(format!("{name} was nullable and is not now{advice}"));
        }
    }

    fn add(&mut self, column: &Column) {
        let may_be_null = column.nullable && !column.is_loosened();
        if !(may_be_null || column.default.is_some() || self.makes_rows) {
            self.problems.push(format!("{} is new, and has no default", column.name));
        }
    }

    fn keep(&mut self, dropped: Held<'_>, new: &TableSchema) {
        let Held { column, is_converted, renamed_by, .. } = dropped;
        if let Some(step) = renamed_by.filter(|step| step.is_last(new.layout) && !self.makes_rows) {
            let names = new.columns.iter().map(|column| column.name.as_str());
            let absence = unknown("field", &column.name, names);
            self.problems.push(format!("{step} leads nowhere: {absence}"));
        }
        self.dormant.push(Dormant { column, is_converted });
    }
}

fn held_columns<'a>(stored: &Stored) -> Vec<Held<'a>> {
    let held = |column: &Column, was_dormant, is_converted| Held {
        column: column.clone(),
        was_dormant,
        is_converted,
        renamed_by: None,
    };
    let current = stored.table.columns.iter().map(|column| held(column, false, false));
    let dormant = stored.layouts.dormant.iter().map(|it| held(&it.column, true, it.is_converted));
    current.chain(dormant).collect()
}

/// Each part's id and type, and whether it is descending.
fn key_of(schema: &TableSchema) -> Vec<(u32, &Type, bool)> {
    let part = |at: &usize| {
        (schema.columns[*at].id, &schema.columns[*at].ty, schema.descending.contains(at))
    };
    schema.key.iter().map(part).collect()
}

/// Whether `new` holds every value of `old` exactly.
fn widens(old: &Column, new: &Column) -> bool {
    let range = |column: &Column| column.range.unwrap_or((i64::MIN, u64::MAX));
    let ((least, most), (new_least, new_most)) = (range(old), range(new));
    let holds_integers = new_least <= least && most <= new_most;
    match (&old.ty, &new.ty) {
        _ if old.is_large() != new.is_large() => false,
        (Type::Int, Type::Decimal) | (Type::Float32, Type::Float64) => true,
        (Type::Int, Type::Float64) => least >= -(1 << 53) && most <= 1 << 53,
        (old, new) => old == new && holds_integers,
    }
}
