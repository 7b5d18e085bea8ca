//! The statements of one write. An update or delete locks its row, checks it, and then writes.

use nearcopy_core::backend::{Action, Mutation};
use nearcopy_core::{Error, ErrorKind, Key, Result, Row, Table, Value, Written};

use super::fit::{blame_column, check_kept};
use crate::connection::Lease;
use crate::dialect::Dialect;
use crate::statement::{Writer, key_batches};

/// Writes rows on a connection that is in a transaction.
pub(super) struct Mutator<'a> {
    pub(super) dialect: &'a dyn Dialect,
    pub(super) lease: &'a mut Lease,
}

impl<'a> Mutator<'a> {
    pub(super) async fn apply(&mut self, mutation: &Mutation) -> Result<Written> {
        let written = match &mutation.action {
            Action::Insert => self.insert(mutation).await,
            Action::Update(key) => self.update(mutation, key).await,
            Action::Delete(key) => self.delete(mutation, key).await,
        };
        let written = written.map_err(|error| blame_column(error, mutation))?;

        check_kept(self.dialect, mutation, &written)?;
        mutation.check_generated(&written)?;
        Ok(written)
    }

    /// Deletes those of `keys` that exist, and returns their rows.
    pub(super) async fn delete_keys(&mut self, table: &Table, keys: &[Key]) -> Result<Vec<Row>> {
        let mut deleted = Vec::new();
        for keys in key_batches(keys) {
            let mut rows = self.lease.rows(&self.writer().by_keys(table, keys, true)).await?;
            rows.retain(|row| table.admits(row));
            if !rows.is_empty() {
                let keys: Vec<_> = rows.iter().map(Row::key).collect();
                self.lease.execute(self.writer().delete(table, &keys)).await?;
            }
            deleted.extend(rows);
        }
        Ok(deleted)
    }

    async fn insert(&mut self, mutation: &Mutation) -> Result<Written> {
        let table = &mutation.table;
        let statement = self.writer().insert(table, &mutation.insertion());
        let new = if self.dialect.abilities().insert_returning {
            let returned = self.lease.rows(&statement).await?.pop();
            self.stored(table, returned, None).await?
        } else {
            let number = self.lease.execute(statement).await?.inserted_id;
            self.stored(table, None, Some(inserted_key(mutation, number)?)).await?
        };
        Ok(Written::new(None, Some(new)))
    }

    async fn update(&mut self, mutation: &Mutation, key: &Key) -> Result<Written> {
        let table = &mutation.table;
        let old = self.lock_and_check(mutation, key).await?;
        let values = mutation.assignments(&old)?;
        if values.is_empty() {
            return Ok(Written::new(Some(old.clone()), Some(old)));
        }

        let statement = self.writer().update(table, &old.key(), &values, &[]);
        let returned = self.lease.rows(&statement).await?.pop();

        let part = |at: &usize| {
            let assigned = values.iter().find(|(set, _)| set == at);
            assigned.map_or(&old.values()[*at], |(_, value)| value).clone()
        };
        let key = (!self.dialect.abilities().exact_returning)
            .then(|| table.key.iter().map(part).collect());
        let new = self.stored(table, returned, key).await?;
        Ok(Written::new(Some(old), Some(new)))
    }

    async fn delete(&mut self, mutation: &Mutation, key: &Key) -> Result<Written> {
        let old = self.lock_and_check(mutation, key).await?;
        let statement = self.writer().delete(&mutation.table, &[old.key()]);
        match self.lease.execute(statement).await?.rows {
            0 => Err(ErrorKind::Constraint
                .because("a trigger, rule or policy on the master kept the row")),
            _ => Ok(Written::new(Some(old), None)),
        }
    }

    /// The row that `mutation` is to change, if it is there and is as the caller expects.
    async fn lock_and_check(&mut self, mutation: &Mutation, key: &Key) -> Result<Row> {
        let found = self.lock(&mutation.table, key).await?;
        mutation.check(key, found.filter(|row| mutation.table.admits(row)))
    }

    async fn lock(&mut self, table: &Table, key: &Key) -> Result<Option<Row>> {
        let statement = self.writer().by_keys(table, std::slice::from_ref(key), true);
        Ok(self.lease.rows(&statement).await?.pop())
    }

    /// The row as it is stored after a write, which `returned` it or else put it under `key`.
    async fn stored(
        &mut self,
        table: &Table,
        returned: Option<Row>,
        key: Option<Key>,
    ) -> Result<Row> {
        let final_already = self.dialect.abilities().exact_returning && !table.has_triggers;
        let row = match (returned, key) {
            (Some(row), _) if final_already => Some(row),
            (Some(row), _) if row.key().contains(&Value::Null) => {
                return Err(ErrorKind::Constraint.because("the key needs a value"));
            }
            (Some(row), _) => self.lock(table, &row.key()).await?,
            (None, Some(key)) => self.lock(table, &key).await?,
            (None, None) => None,
        };
        row.ok_or_else(|| {
            ErrorKind::Constraint
                .because("a trigger, rule or policy on the master kept the row from being stored")
        })
    }

    fn writer(&self) -> Writer<'a> {
        Writer::new(self.dialect)
    }
}

/// The key of a row that was inserted without `RETURNING`, and got `number` if that is not zero.
fn inserted_key(mutation: &Mutation, number: u64) -> Result<Key> {
    let table = &mutation.table;
    let part = |at: &usize| match mutation.value(*at).filter(|value| !value.is_null()) {
        Some(value) => Ok(value.clone()),
        None if table.columns[*at].automatic && number != 0 => Ok(number.into()),
        None => Err(Error::invalid(format!(
            "give {}: this master cannot return a key that it made",
            table.columns[*at].name
        ))),
    };
    table.key.iter().map(part).collect()
}
