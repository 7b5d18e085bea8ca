//! FROM clauses, and the columns that they bring into scope.

use rand::Rng;
use rand::seq::IndexedRandom;

use super::Draft;
use crate::front::differential::schema::{Column, Link, Table};

/// A table in a FROM clause.
#[derive(Clone)]
pub(super) struct Source<'a> {
    pub(super) table: &'a Table,
    pub(super) name: String,
    /// The sampled row that most values come from, so that several conditions can hold at once.
    row: usize,
}

/// A column of a source.
#[derive(Clone)]
pub(super) struct Field<'a> {
    pub(super) sql: String,
    pub(super) column: &'a Column,
    pub(super) row: usize,
}

pub(super) struct Scope<'a> {
    pub(super) sources: Vec<Source<'a>>,
    pub(super) from: String,
    /// What the WHERE clause must have.
    pub(super) conditions: Vec<String>,
    /// Whether other tables are as near, so that a column's name alone may be ambiguous.
    is_partial: bool,
}

/// A foreign key, followed in either direction.
#[derive(Clone, Copy)]
pub(super) struct Step<'a> {
    pub(super) near_column: &'a str,
    pub(super) far_table: &'a Table,
    pub(super) far_column: &'a str,
    pub(super) is_to_one: bool,
    pub(super) is_indexed: bool,
}

impl<'a> Draft<'a> {
    /// A scope of `table` alone.
    pub(super) fn scope(&mut self, table: &'a Table) -> Scope<'a> {
        let mut from = format!("{}{}", self.maybe(0.1, "public."), self.identifier(&table.name));
        let mut name = table.name.clone();
        // Only the first table may go without an alias, since it can come again.
        if self.aliases_given > 0 || self.chance(0.5) {
            name = format!("t{}", self.aliases_given);
            from = format!("{from} {}{}", self.maybe(0.5, "AS "), self.identifier(&name));
        }
        self.aliases_given += 1;

        let row = self.values.random_range(0..table.columns[0].values.len());
        Scope {
            sources: vec![Source { table, name, row }],
            from,
            conditions: Vec::new(),
            is_partial: false,
        }
    }

    /// Joins one more table, if a foreign key leads to any.
    pub(super) fn join(&mut self, scope: &mut Scope<'a>) {
        let near = scope.sources.last().unwrap().clone();
        // A second step to many rows would multiply the result.
        let is_first = scope.sources.len() == 1;
        let Some(step) = self.step(&near, |step| step.is_to_one || is_first) else { return };
        let far = Scope { is_partial: true, ..self.scope(step.far_table) };
        let mut on = self.equality(&near, step, &far.sources[0]);

        let kind = match self.strays(0.2) {
            true => self.pick(&["RIGHT JOIN", "FULL JOIN"]),
            false => self.pick(&["JOIN", "INNER JOIN", "LEFT JOIN", "LEFT OUTER JOIN"]),
        };
        scope.from += &if self.chance(0.15) {
            scope.conditions.push(on);
            format!(", {}", far.from)
        } else if is_first && step.near_column == step.far_column && self.chance(0.4) {
            format!(" {kind} {} USING ({})", far.from, step.far_column)
        } else {
            if self.chance(0.25) {
                on = format!("({on} AND {})", self.comparison(&far));
            }
            format!(" {kind} {} ON {on}", far.from)
        };
        scope.sources.extend(far.sources);
    }

    pub(super) fn step(
        &mut self,
        near: &Source<'a>,
        suits: impl Fn(&Step) -> bool,
    ) -> Option<Step<'a>> {
        let mut steps = Vec::new();
        for Link { child, child_column, parent, parent_column, is_indexed } in &self.schema.links {
            let step = |near_column, far, far_column, is_to_one| Step {
                near_column,
                far_table: self.schema.table(far),
                far_column,
                is_to_one,
                is_indexed: is_to_one || *is_indexed,
            };
            if *child == near.table.name {
                steps.push(step(child_column, parent, parent_column, true));
            }
            if *parent == near.table.name {
                steps.push(step(parent_column, child, child_column, false));
            }
        }
        steps.retain(suits);
        steps.choose(&mut self.shape).copied()
    }

    pub(super) fn equality(&mut self, near: &Source, step: Step, far: &Source) -> String {
        let (near, far) =
            (self.qualified(near, step.near_column), self.qualified(far, step.far_column));
        if self.chance(0.5) { format!("{near} = {far}") } else { format!("{far} = {near}") }
    }

    pub(super) fn qualified(&mut self, source: &Source, column: &str) -> String {
        format!("{}.{}", self.identifier(&source.name), self.identifier(column))
    }

    /// The fields of `scope` that suit.
    pub(super) fn fields(
        &mut self,
        scope: &Scope<'a>,
        suits: impl Fn(&Column) -> bool,
    ) -> Vec<Field<'a>> {
        let columns = || scope.sources.iter().flat_map(|source| &source.table.columns);
        let mut fields = Vec::new();
        for source in &scope.sources {
            for column in source.table.columns.iter().filter(|column| suits(column)) {
                let is_unique = columns().filter(|other| other.name == column.name).count() == 1;
                let sql = match is_unique && !scope.is_partial && self.chance(0.5) {
                    true => self.identifier(&column.name),
                    false => self.qualified(source, &column.name),
                };
                fields.push(Field { sql, column, row: source.row });
            }
        }
        fields
    }

    pub(super) fn try_field(
        &mut self,
        scope: &Scope<'a>,
        suits: impl Fn(&Column) -> bool,
    ) -> Option<Field<'a>> {
        self.fields(scope, suits).choose(&mut self.shape).cloned()
    }

    /// For a demand that an integer key meets, which every table has.
    pub(super) fn field(
        &mut self,
        scope: &Scope<'a>,
        suits: impl Fn(&Column) -> bool,
    ) -> Field<'a> {
        self.try_field(scope, suits).unwrap()
    }
}
