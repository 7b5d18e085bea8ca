//! Sums of row hashes, computed on the master.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{Digests, Expr, Summary};
use nearcopy_core::{ErrorKind, Key, Result, Row, Table, Value};

use super::database::Database;
use crate::connection::{Cells, Statement};
use crate::dialect::Hashing;
use crate::statement::{GROUPS, Hashed, Stretch};

/// The most bytes in the keys of one stretch, all of which may be asked for as members at once.
const STRETCH_BYTES: u64 = 16 << 20;

pub(super) struct TableDigests {
    database: Arc<Database>,
    hashing: Box<dyn Hashing>,
    hashed: Hashed,
}

impl TableDigests {
    pub(super) fn new(database: Arc<Database>, table: Table, hashing: Box<dyn Hashing>) -> Self {
        let hashed = Hashed::new(table, database.dialect(), &*hashing);
        Self { database, hashing, hashed }
    }

    async fn rows(&self, statement: &Statement) -> Result<Vec<Row>> {
        let pool = &self.database.pools.background;
        pool.patiently(|mut lease| async move { lease.rows(statement).await }).await
    }

    async fn cells(&self, statement: &Statement) -> Result<Vec<Cells>> {
        let pool = &self.database.pools.background;
        pool.patiently(|mut lease| async move { lease.query(statement.clone()).await }).await
    }

    /// The key of the `rows`th row after `after`, if there are so many.
    async fn nth_key(&self, after: Option<&Key>, rows: usize) -> Result<Option<Key>> {
        let table = &self.hashed.table;
        let keys = table.project(&table.key);
        let statement =
            self.database.writer().page((table, &keys), &Expr::Const(true), after, rows - 1, 1)?;
        Ok(self.rows(&statement).await?.pop().map(|row| row.key()))
    }

    /// How many of a stretch's rows to take instead, if its keys are too long.
    async fn shortened(&self, stretch: Stretch<'_>) -> Result<Option<usize>> {
        let Some(statement) = self.database.writer().key_bytes(&self.hashed.table, stretch)? else {
            return Ok(None);
        };
        let Some(found) = self.cells(&statement).await?.pop() else { return Ok(None) };
        let rows: u64 = found.number(0).unwrap_or(0);
        let bytes: u64 = found.number(1).unwrap_or(0);

        // Aiming below the limit, so that keys of uneven length seldom need a third try.
        Ok((bytes > STRETCH_BYTES).then(|| (rows * (STRETCH_BYTES / 4 * 3) / bytes) as usize))
    }
}

#[async_trait]
impl Digests for TableDigests {
    fn groups(&self) -> usize {
        GROUPS
    }

    fn group(&self, key: &Key) -> usize {
        let hash = match key.first() {
            Some(Value::Int(number)) if self.hashed.is_numbered => *number as u64,
            _ => self.hashing.hash(&mut self.hashed.table.key_columns().zip(key.iter())),
        };
        hash as usize % GROUPS
    }

    fn hash(&self, row: &Row) -> u64 {
        self.hashing.hash(&mut self.hashed.table.columns.iter().zip(row.values()))
    }

    async fn stretch(&self, after: Option<&Key>, rows: usize) -> Result<Option<Key>> {
        let mut rows = rows.max(1);
        loop {
            let last = self.nth_key(after, rows).await?;
            match self.shortened(Stretch { after, last: last.as_ref() }).await? {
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
        let statement = self.database.writer().sums(&self.hashed, Stretch { after, last })?;
        let found = self.cells(&statement).await?;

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
        Ok(found.iter().filter_map(sum).collect())
    }

    async fn members(
        &self,
        groups: &[usize],
        after: Option<&Key>,
        last: Option<&Key>,
    ) -> Result<Vec<Summary>> {
        let statement =
            self.database.writer().members(&self.hashed, groups, Stretch { after, last })?;
        let found = self.rows(&statement).await?;

        let summary = |row: Row| match row.values().last() {
            Some(Value::Int(hash)) => {
                Ok(Summary { key: row.key(), hash: Some((*hash as u64).into()) })
            }
            Some(Value::Null) => Ok(Summary { key: row.key(), hash: None }),
            _ => Err(ErrorKind::Internal.because("a digest is no number")),
        };
        found.into_iter().map(summary).collect()
    }
}
