//! The parts that all statements are written from.

use nearcopy_core::{Column, Key, Table, Value};

use crate::connection::{Effect, Statement};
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

    /// The condition that a row has one of `keys`. Without an `alias`, columns are bare.
    pub(super) fn has_key(&mut self, table: &Table, alias: Option<&str>, keys: &[Key]) -> String {
        let name = |column: &Column| {
            alias.map_or(self.dialect.quote(&column.name), |alias| self.column(alias, column))
        };
        let names: Vec<_> = table.key_columns().map(name).collect();
        let mut values = |key: &Key| -> Vec<_> {
            table
                .key_columns()
                .zip(key.iter())
                .map(|(column, value)| self.value(column, value))
                .collect()
        };
        if let ([name], [_, _, ..]) = (names.as_slice(), keys) {
            return format!(
                "{name} IN ({})",
                keys.iter().flat_map(values).collect::<Vec<_>>().join(", ")
            );
        }
        let equal = |key| {
            names
                .iter()
                .zip(values(key))
                .map(|(name, value)| format!("{name} = {value}"))
                .collect::<Vec<_>>()
                .join(" AND ")
        };
        format!("({})", keys.iter().map(equal).collect::<Vec<_>>().join(" OR "))
    }
}
