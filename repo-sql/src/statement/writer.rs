//! The parts that all statements are written from.

use nearcopy_core::{Column, Key, Table, Value};

use crate::connection::{Effect, Form, Statement};
use crate::dialect::Dialect;

/// The alias of the table that a statement is about.
pub(super) const MAIN: &str = "t0";

/// Writes one statement. Parameters are numbered, so its parts can be written in any order.
pub(crate) struct Writer<'a> {
    pub(super) dialect: &'a dyn Dialect,
    pub(super) parameters: Vec<Value>,
    pub(super) aliases: usize,
    pub(super) effect: Effect,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(dialect: &'a dyn Dialect) -> Self {
        Self { dialect, parameters: Vec::new(), aliases: 0, effect: Effect::Other }
    }

    pub(super) fn finish(self, text: String, returns: Option<&Table>) -> Statement {
        Statement {
            effect: self.effect,
            text,
            parameters: self.parameters,
            returns: returns.cloned(),
            form: Form::Usual,
        }
    }

    pub(super) fn column(&self, alias: &str, column: &Column) -> String {
        format!("{alias}.{}", self.dialect.quote(&column.name))
    }

    pub(super) fn value(&mut self, column: &Column, value: &Value) -> String {
        match self.effect {
            Effect::Write => self.dialect.written_value(column, value, &mut self.parameters),
            _ => self.dialect.value(column, value, &mut self.parameters),
        }
    }

    pub(super) fn from(&self, table: &Table) -> String {
        format!("{} AS {MAIN}", self.dialect.source(table))
    }

    /// Compares `left`, a value of `column`, as the column's index does.
    pub(super) fn compare(&self, column: &Column, left: &str, symbol: &str, right: &str) -> String {
        let operator = self.dialect.own_operator(column, symbol);
        format!("{left} {} {right}", operator.as_deref().unwrap_or(symbol))
    }

    pub(super) fn is_among(&self, column: &Column, left: &str, list: &[String]) -> String {
        match self.dialect.own_operator(column, "=") {
            Some(equals) => format!("{left} {equals} ANY (ARRAY[{}])", list.join(", ")),
            None => format!("{left} IN ({})", list.join(", ")),
        }
    }

    /// The condition that a row has one of `keys`. Without an `alias`, columns are bare.
    pub(super) fn has_key(&mut self, table: &Table, alias: Option<&str>, keys: &[Key]) -> String {
        let columns = Vec::from_iter(table.key_columns());
        let name = |column: &&Column| {
            let name =
                alias.map_or(self.dialect.quote(&column.name), |alias| self.column(alias, column));
            self.dialect.operand(column, &name)
        };
        let names = Vec::from_iter(columns.iter().map(name));

        let mut conditions = Vec::new();
        let mut listed = Vec::new();
        for key in keys {
            let mut parts = Vec::new();
            for ((column, name), value) in columns.iter().zip(&names).zip(key.iter()) {
                let given = self.value(column, value);
                match self.dialect.has_key_part(column, name, value, &given) {
                    Some(part) => parts.push(part),
                    None if columns.len() == 1 && keys.len() > 1 => listed.push(given),
                    None => parts.push(self.compare(column, name, "=", &given)),
                }
            }
            conditions.extend((!parts.is_empty()).then(|| parts.join(" AND ")));
        }

        conditions
            .extend((!listed.is_empty()).then(|| self.is_among(columns[0], &names[0], &listed)));
        format!("({})", conditions.join(" OR "))
    }
}
