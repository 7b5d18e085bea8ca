//! Inserts, updates and deletes.

use std::borrow::Borrow;
use std::collections::BTreeSet;

use nearcopy_core::backend::Expr;
use nearcopy_core::{Key, Result, Table, Value};

use super::writer::{MAIN, Writer};
use crate::connection::{Effect, Statement};

/// The columns that a write sets, each by its position.
pub(crate) type Assignments = Vec<(usize, Value)>;

fn assigned(row: &Assignments, position: usize) -> Option<&Value> {
    row.iter().find(|(at, _)| *at == position).map(|(_, value)| value)
}

impl Writer<'_> {
    fn returning(self, mut text: String, table: &Table, wanted: bool) -> Statement {
        if wanted {
            text += &format!(" RETURNING {}", self.dialect.returning_list(table));
        }
        self.finish(text, Some(table))
    }

    /// A column that only some of the `rows` set has its default in the others.
    pub(crate) fn insert(mut self, table: &Table, rows: &[Assignments]) -> Statement {
        self.effect = Effect::Write;
        let positions = BTreeSet::from_iter(rows.iter().flatten().map(|(at, _)| *at));
        let names =
            Vec::from_iter(positions.iter().map(|at| self.dialect.quote(&table.columns[*at].name)));

        let name = self.dialect.name(table);
        let text = match (names.as_slice(), rows) {
            ([], [_]) => format!("INSERT INTO {name} {}", self.dialect.no_values()),
            _ => {
                let source = self.by_columns(table, &positions, rows);
                let source = source.unwrap_or_else(|| self.by_rows(table, &positions, rows));
                format!("INSERT INTO {name} ({}) {source}", names.join(", "))
            }
        };
        let returning = self.dialect.abilities().insert_returning;
        self.returning(text, table, returning)
    }

    /// The values of `rows` column by column, if they are several and all set the same `positions`.
    fn by_columns(
        &mut self,
        table: &Table,
        positions: &BTreeSet<usize>,
        rows: &[Assignments],
    ) -> Option<String> {
        if rows.len() < 2 {
            return None;
        }
        let column = |at: &usize| {
            let values = rows.iter().map(|row| assigned(row, *at)).collect::<Option<_>>()?;
            Some((&table.columns[*at], values))
        };
        let columns = positions.iter().map(column).collect::<Option<Vec<_>>>()?;
        self.dialect.rows_from_columns(&columns, &mut self.parameters)
    }

    fn by_rows(
        &mut self,
        table: &Table,
        positions: &BTreeSet<usize>,
        rows: &[Assignments],
    ) -> String {
        let mut tuples = Vec::new();
        for row in rows {
            let given = |at: &usize| match assigned(row, *at) {
                Some(value) => self.value(&table.columns[*at], value),
                None => "DEFAULT".into(),
            };
            tuples.push(format!("({})", Vec::from_iter(positions.iter().map(given)).join(", ")));
        }
        format!("VALUES {}", tuples.join(", "))
    }

    /// Gives the row with each of `keys` its own values. All `rows` set the same columns, none of the key.
    pub(crate) fn update_each(
        mut self,
        table: &Table,
        keys: &[Key],
        rows: &[Assignments],
    ) -> Statement {
        self.effect = Effect::Write;
        let mut assignments = Vec::new();
        for (place, (at, first)) in rows.first().into_iter().flatten().enumerate() {
            let column = &table.columns[*at];
            let mut cases = String::new();
            for (key, row) in keys.iter().zip(rows).filter(|(_, row)| row[place].1 != *first) {
                let is_row = self.has_key(table, None, std::slice::from_ref(key));
                cases += &format!("WHEN {is_row} THEN {} ", self.value(column, &row[place].1));
            }

            let usual = self.value(column, first);
            let value =
                if cases.is_empty() { usual } else { format!("CASE {cases}ELSE {usual} END") };
            assignments.push(format!("{} = {value}", self.dialect.quote(&column.name)));
        }

        let keyed = self.has_key(table, None, keys);
        let text = format!(
            "UPDATE {} SET {} WHERE {keyed}",
            self.dialect.source(table),
            assignments.join(", ")
        );
        self.finish(text, None)
    }

    /// Sets `values` in the row with this key, provided that its columns have the `expected` ones.
    pub(crate) fn update(
        mut self,
        table: &Table,
        key: &Key,
        values: &[(usize, Value)],
        expected: &[(usize, Value)],
    ) -> Statement {
        self.effect = Effect::Write;
        let mut equals = |(at, value): &(usize, Value)| {
            let column = &table.columns[*at];
            format!("{} = {}", self.dialect.quote(&column.name), self.value(column, value))
        };
        let assignments: Vec<_> = values.iter().map(&mut equals).collect();
        let mut conditions: Vec<_> = expected.iter().map(equals).collect();
        conditions.push(self.has_key(table, None, std::slice::from_ref(key)));
        let text = format!(
            "UPDATE {} SET {} WHERE {}",
            self.dialect.source(table),
            assignments.join(", "),
            conditions.join(" AND ")
        );
        let returning = self.dialect.abilities().exact_returning;
        self.returning(text, table, returning)
    }

    pub(crate) fn delete(mut self, table: &Table, keys: &[Key]) -> Statement {
        self.effect = Effect::Write;
        let text = format!(
            "DELETE FROM {} WHERE {}",
            self.dialect.source(table),
            self.has_key(table, None, keys)
        );
        self.finish(text, None)
    }

    /// The same, returning the rows.
    pub(crate) fn delete_returning(self, table: &Table, keys: &[Key]) -> Statement {
        let list = self.dialect.returning_list(table);
        let delete = self.delete(table, keys);
        Statement {
            text: format!("{} RETURNING {list}", delete.text),
            returns: Some(table.clone()),
            ..delete
        }
    }

    /// The place in `values` of one that the master would round or cut, or null. There is no need
    /// to ask for most.
    pub(crate) fn first_rounded(
        mut self,
        table: &Table,
        values: &[impl Borrow<(usize, Value)>],
    ) -> Option<Statement> {
        let case = |(place, (at, value)): (usize, &(usize, Value))| {
            let is_whole =
                self.dialect.is_stored_whole(&table.columns[*at], value, &mut self.parameters)?;
            Some(format!("WHEN NOT ({is_whole}) THEN {place} "))
        };
        let cases =
            String::from_iter(values.iter().map(Borrow::borrow).enumerate().filter_map(case));
        (!cases.is_empty()).then(|| self.finish(format!("SELECT CASE {cases}END"), None))
    }

    /// One row of `values`, as the master spells them.
    pub(crate) fn echo(mut self, table: &Table, values: &[(usize, Value)]) -> Statement {
        let returned = table.project(&Vec::from_iter(values.iter().map(|(at, _)| *at)));
        let mut named = |(at, value): &(usize, Value)| {
            let column = &table.columns[*at];
            format!("{} AS {}", self.value(column, value), self.dialect.quote(&column.name))
        };
        let given = Vec::from_iter(values.iter().map(&mut named)).join(", ");
        let text = format!(
            "SELECT {} FROM (SELECT {given}) AS {MAIN}",
            self.dialect.select_list(&returned, "")
        );
        self.finish(text, Some(&returned))
    }

    /// Deletes the rows that pass the table's row filter. Unlike `TRUNCATE`, it can be rolled back
    /// on every server, and needs no further right.
    pub(crate) fn delete_all(mut self, table: &Table) -> Result<Statement> {
        self.effect = Effect::Write;
        // Not every server allows an alias here, and every one allows the table's own name.
        let alias = table
            .origin
            .get(1)
            .or(table.origin.first())
            .map_or(MAIN.into(), |name| self.dialect.quote(name));
        let condition = self.condition(table, &alias, &Expr::Const(true))?;
        let text = format!("DELETE FROM {} WHERE {condition}", self.dialect.source(table));
        Ok(self.finish(text, None))
    }
}
