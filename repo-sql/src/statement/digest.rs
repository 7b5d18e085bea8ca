//! The statements that compare a stretch of a table by hashes.

use nearcopy_core::backend::Expr;
use nearcopy_core::{Column, Key, Result, Table, Type};

use super::writer::{MAIN, Writer};
use crate::connection::Statement;
use crate::dialect::{Dialect, Hashing};

/// A power of two. Each changed row costs the keys and hashes of one group.
pub(crate) const GROUPS: usize = 8192;
const HASH_COLUMN: &str = "nearcopy hash";

/// The keys above `after` and up to `last`, in the master's order.
#[derive(Clone, Copy)]
pub(crate) struct Stretch<'a> {
    pub(crate) after: Option<&'a Key>,
    pub(crate) last: Option<&'a Key>,
}

/// A table, with the expressions for the group and the hash of its rows.
pub(crate) struct Hashed {
    pub(crate) table: Table,
    /// Whether the key is one integer, which is its own hash.
    pub(crate) is_numbered: bool,
    group: String,
    hash: String,
}

impl Hashed {
    pub(crate) fn new(table: Table, dialect: &dyn Dialect, hashing: &dyn Hashing) -> Self {
        let prefix = format!("{MAIN}.");
        let key = Vec::from_iter(table.key_columns());
        let is_numbered = matches!(key.as_slice(), [column] if column.ty == Type::Int);
        let key_hash = match is_numbered {
            true => format!("{prefix}{}", dialect.quote(&key[0].name)),
            false => hashing.expression(&key, &prefix),
        };

        let group = format!("({key_hash} & {})", GROUPS - 1);
        let hash = hashing.expression(&Vec::from_iter(&table.columns), &prefix);
        Self { table, is_numbered, group, hash }
    }
}

impl Writer<'_> {
    /// The count of rows and the bytes of their keys. There is no need if keys are always short.
    pub(crate) fn key_bytes(
        mut self,
        table: &Table,
        stretch: Stretch<'_>,
    ) -> Result<Option<Statement>> {
        let varying = table.key_columns().filter(|column| !is_always_short(&column.ty));
        let length = |column| format!("octet_length(concat({}))", self.column(MAIN, column));
        let lengths: Vec<_> = varying.map(length).collect();
        if lengths.is_empty() {
            return Ok(None);
        }

        let rows = self.stretch(table, &Expr::Const(true), stretch.after, stretch.last)?;
        let text = format!("SELECT count(*), sum({}) {rows}", lengths.join(" + "));
        Ok(Some(self.finish(text, None)))
    }

    /// For each group, one cell: its number, its count of rows and their sum, with spaces between.
    pub(crate) fn sums(mut self, hashed: &Hashed, stretch: Stretch<'_>) -> Result<Statement> {
        let Hashed { table, group, hash, .. } = hashed;
        let rows = self.stretch(table, &Expr::Const(true), stretch.after, stretch.last)?;
        let sums =
            format!("SELECT {group} AS g, count(*) AS n, sum({hash}) AS s {rows} GROUP BY 1");

        // One cell, and the sum cut to 64 bits, halve the bytes that are sent.
        let text = format!(
            "SELECT concat(g, ' ', n, ' ', mod(s, 18446744073709551616)) FROM ({sums}) AS sums"
        );
        Ok(self.finish(text, None))
    }

    /// For each row of `groups`, its key and then its hash.
    pub(crate) fn members(
        mut self,
        hashed: &Hashed,
        groups: &[usize],
        stretch: Stretch<'_>,
    ) -> Result<Statement> {
        let Hashed { table, group, hash, .. } = hashed;
        let mut schema = (*table.project(&table.key)).clone();
        let names: Vec<_> = schema.columns.iter().map(|column| self.column(MAIN, column)).collect();
        schema.columns.push(Column::new(HASH_COLUMN, Type::Int));
        let returned = Table::new(schema)?;

        let rows = self.stretch(table, &Expr::Const(true), stretch.after, stretch.last)?;
        let groups: Vec<_> = groups.iter().map(usize::to_string).collect();
        let text = format!(
            "SELECT {} FROM (SELECT {}, {hash} AS {} {rows} AND {group} IN ({})) AS hashed",
            self.dialect.select_list(&returned, ""),
            names.join(", "),
            self.dialect.quote(HASH_COLUMN),
            groups.join(","),
        );
        Ok(self.finish(text, Some(&returned)))
    }
}

fn is_always_short(ty: &Type) -> bool {
    use Type::*;
    matches!(ty, Bool | Int | Float32 | Float64 | Date | Timestamp | TimestampTz | Uuid | Enum)
}
