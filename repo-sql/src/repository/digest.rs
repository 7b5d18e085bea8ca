//! Sums of row hashes, computed on the master.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{Digests, Expr, Summary};
use nearcopy_core::{Column, ErrorKind, Key, Result, Row, Table, Type, Value};

use super::database::Database;
use crate::connection::Cells;
use crate::dialect::Hashing;
use crate::statement::MAIN;

/// A power of two. Each changed row costs the keys and hashes of one group.
const GROUPS: usize = 8192;
/// The most bytes in the keys of one stretch, all of which may be asked for as members at once.
const STRETCH_BYTES: u64 = 16 << 20;

pub(super) struct TableDigests {
    database: Arc<Database>,
    table: Table,
    hashing: Box<dyn Hashing>,
    /// Whether the key is one integer, which is its own hash.
    numbered: bool,
    group: String,
    hash: String,
}

impl TableDigests {
    pub(super) fn new(database: Arc<Database>, table: Table, hashing: Box<dyn Hashing>) -> Self {
        let (key, prefix) = (Vec::from_iter(table.key_columns()), format!("{MAIN}."));
        let numbered = matches!(key.as_slice(), [column] if column.ty == Type::Int);
        let key_hash = match numbered {
            true => format!("{prefix}{}", database.dialect().quote(&key[0].name)),
            false => hashing.expression(&key, &prefix),
        };
        let group = format!("({key_hash} & {})", GROUPS - 1);
        let hash = hashing.expression(&Vec::from_iter(&table.columns), &prefix);
        Self { database, table, hashing, numbered, group, hash }
    }

    /// The key of the `rows`th row after `after`, if there are so many.
    async fn nth_key(&self, after: Option<&Key>, rows: usize) -> Result<Option<Key>> {
        let tables = (&self.table, &self.table.project(&self.table.key));
        let statement =
            self.database.writer().page(tables, &Expr::Const(true), after, rows - 1, 1)?;
        Ok(self
            .database
            .pools
            .background
            .lease()
            .await?
            .rows(&statement)
            .await?
            .pop()
            .map(|row| row.key()))
    }

    /// How many of a stretch's rows to take instead, if its keys are too long.
    async fn shortened(&self, after: Option<&Key>, last: Option<&Key>) -> Result<Option<usize>> {
        let length = |column: &Column| {
            format!("octet_length(concat({MAIN}.{}))", self.database.dialect().quote(&column.name))
        };
        let varying = self.table.key_columns().filter(|column| !is_always_short(&column.ty));
        let lengths: Vec<_> = varying.map(length).collect();
        if lengths.is_empty() {
            return Ok(None);
        }

        let mut writer = self.database.writer();
        let stretch = writer.stretch(&self.table, &Expr::Const(true), after, last)?;
        let text = format!("SELECT count(*), sum({}) {stretch}", lengths.join(" + "));
        let found =
            self.database.pools.background.lease().await?.one(writer.finish(text, None)).await?;
        let rows: u64 = found.number(0).unwrap_or(0);
        let bytes: u64 = found.number(1).unwrap_or(0);

        // Aiming below the limit, so that keys of uneven length seldom need a third try.
        Ok((bytes > STRETCH_BYTES).then(|| (rows * (STRETCH_BYTES / 4 * 3) / bytes) as usize))
    }
}

fn is_always_short(ty: &Type) -> bool {
    use Type::*;
    matches!(ty, Bool | Int | Float32 | Float64 | Date | Timestamp | TimestampTz | Uuid | Enum)
}

#[async_trait]
impl Digests for TableDigests {
    fn groups(&self) -> usize {
        GROUPS
    }

    fn group(&self, key: &Key) -> usize {
        let hash = match key.first() {
            Some(Value::Int(number)) if self.numbered => *number as u64,
            _ => self.hashing.hash(&mut self.table.key_columns().zip(key.iter())),
        };
        hash as usize % GROUPS
    }

    fn hash(&self, row: &Row) -> u64 {
        self.hashing.hash(&mut self.table.columns.iter().zip(row.values()))
    }

    async fn stretch(&self, after: Option<&Key>, rows: usize) -> Result<Option<Key>> {
        let mut rows = rows.max(1);
        loop {
            let last = self.nth_key(after, rows).await?;
            match self.shortened(after, last.as_ref()).await? {
                Some(fewer) if rows > 1 => rows = fewer.clamp(1, rows - 1),
                _ => return Ok(last),
            }
        }
    }

    async fn sums(
        &self,
        after: Option<&Key>,
        last: Option<&Key>,
    ) -> Result<Vec<(usize, u64, u64)>> {
        let mut writer = self.database.writer();
        let stretch = writer.stretch(&self.table, &Expr::Const(true), after, last)?;
        let sums = format!(
            "SELECT {} AS g, count(*) AS n, sum({}) AS s {stretch} GROUP BY 1",
            self.group, self.hash
        );
        // One cell, and the sum cut to 64 bits, halve the bytes that are sent.
        let text = format!(
            "SELECT concat(g, ' ', n, ' ', mod(s, 18446744073709551616)) FROM ({sums}) AS sums"
        );
        let sum = |cells: &Cells| {
            let numbers: Vec<i128> = cells
                .text(0)
                .split(' ')
                .map(|number| number.parse().ok())
                .collect::<Option<_>>()?;
            let [group, rows, sum] = numbers.try_into().ok()?;
            Some((group as usize % GROUPS, rows as u64, sum as u64))
        };
        // A group that cannot be read is left out, so it differs and is compared row by row.
        Ok(self
            .database
            .pools
            .background
            .query(writer.finish(text, None))
            .await?
            .iter()
            .filter_map(sum)
            .collect())
    }

    async fn members(
        &self,
        groups: &[usize],
        after: Option<&Key>,
        last: Option<&Key>,
    ) -> Result<Vec<Summary>> {
        let mut writer = self.database.writer();
        let stretch = writer.stretch(&self.table, &Expr::Const(true), after, last)?;
        let mut schema = (*self.table.project(&self.table.key)).clone();
        let names: Vec<_> = schema
            .columns
            .iter()
            .map(|c| format!("{MAIN}.{}", self.database.dialect().quote(&c.name)))
            .collect();
        schema.columns.push(Column::new("nearcopy hash", Type::Int));
        let returned = Table::new(schema)?;
        let groups: Vec<_> = groups.iter().map(usize::to_string).collect();
        let text = format!(
            "SELECT {} FROM (SELECT {}, {} AS {} {stretch} AND {} IN ({})) AS hashed",
            self.database.dialect().select_list(&returned, ""),
            names.join(", "),
            self.hash,
            self.database.dialect().quote("nearcopy hash"),
            self.group,
            groups.join(","),
        );
        let statement = writer.finish(text, Some(&returned));
        let summary = |row: Row| match row.values().last() {
            Some(Value::Int(hash)) => {
                Ok(Summary { key: row.key(), hash: Some((*hash as u64).into()) })
            }
            Some(Value::Null) => Ok(Summary { key: row.key(), hash: None }),
            _ => Err(ErrorKind::Internal.because("a digest is no number")),
        };
        self.database
            .pools
            .background
            .lease()
            .await?
            .rows(&statement)
            .await?
            .into_iter()
            .map(summary)
            .collect()
    }
}
