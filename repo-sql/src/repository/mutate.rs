//! The statements of one write. An update locks its row, checks it, and then writes.

use std::borrow::Borrow;

use nearcopy_core::backend::{Action, Mutation};
use nearcopy_core::{Column, Error, ErrorKind, Key, Result, Row, Table, Value, Written};

use super::fit::{blame_column, check_kept};
use crate::connection::Lease;
use crate::dialect::Dialect;
use crate::statement::Writer;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lock {
    Take,
    None,
}

/// Writes rows on a connection that is in a transaction.
pub(super) struct Mutator<'a> {
    pub(super) dialect: &'a dyn Dialect,
    pub(super) lease: &'a mut Lease,
}

impl<'a> Mutator<'a> {
    pub(super) async fn apply(&mut self, mutation: &Mutation) -> Result<Written> {
        let written = match &mutation.action {
            Action::Insert => self.insert(mutation).await,
            Action::Update(key) if mutation.is_upsert() => self.upsert(mutation, key).await,
            Action::Update(key) => self.update(mutation, key).await,
            Action::Delete(key) => self.delete(mutation, key).await,
        };
        let written = written.map_err(|error| blame_column(error, mutation))?;

        check_kept(self.dialect, mutation, &written)?;
        mutation.check_generated(&written)?;
        Ok(written)
    }

    pub(super) async fn insert(&mut self, mutation: &Mutation) -> Result<Written> {
        let table = &mutation.table;
        let values = mutation.insertion();
        self.refuse_rounding(table, &values).await?;

        let statement = self.writer().insert(table, &[values]);
        let new = if self.dialect.abilities().insert_returning {
            let returned = self.lease.rows(&statement).await?.pop();
            self.as_stored(returned.ok_or_else(not_stored)?).await?
        } else {
            let number = self.lease.execute(statement).await?.inserted_id;
            self.find(table, &inserted_key(mutation, number)?, Lock::None).await?
        };
        Ok(Written::new(None, Some(new.ok_or_else(not_stored)?)))
    }

    pub(super) async fn update(&mut self, mutation: &Mutation, key: &Key) -> Result<Written> {
        let locked = self.lock_for_update(&mutation.table, key).await?;
        self.update_locked(mutation, key, locked).await
    }

    pub(super) async fn update_locked(
        &mut self,
        mutation: &Mutation,
        key: &Key,
        locked: Option<Row>,
    ) -> Result<Written> {
        let table = &mutation.table;
        let old = mutation.check(key, locked.filter(|row| table.admits(row)))?;
        let values = mutation.assignments(&old)?;
        if values.is_empty() {
            return Ok(Written::new(Some(old.clone()), Some(old)));
        }
        self.refuse_rounding(table, &values).await?;

        let statement = self.writer().update(table, &old.key(), &values, &[]);
        let new = if self.dialect.abilities().exact_returning {
            let mut returned = self.lease.rows(&statement).await?;
            at_most_one(returned.len() as u64)?;
            match returned.pop() {
                Some(row) => self.as_stored(row).await?,
                None => self.if_redundant(&old, &values).await?,
            }
        } else if at_most_one(self.lease.execute(statement).await?.rows)? {
            // Without the lock, MySQL could answer from a snapshot that is older than the row.
            self.find(table, &updated_key(&old, &values), Lock::Take).await?
        } else {
            self.if_redundant(&old, &values).await?
        };
        Ok(Written::new(Some(old), Some(new.ok_or_else(not_stored)?)))
    }

    /// The row with this key, whether it passes the table's filter or not.
    pub(super) async fn lock_for_update(
        &mut self,
        table: &Table,
        key: &Key,
    ) -> Result<Option<Row>> {
        let locked = self.find(table, key, Lock::Take).await?;
        if locked.is_none()
            && table.cannot_lock
            && self.find(table, key, Lock::None).await?.is_some_and(|row| table.admits(&row))
        {
            return Err(ErrorKind::Forbidden
                .because("a policy on the master keeps the row from being updated"));
        }
        Ok(locked)
    }

    /// The row that `mutation` is to change, if it is there and is as the caller expects.
    pub(super) async fn find_and_check(
        &mut self,
        mutation: &Mutation,
        key: &Key,
        lock: Lock,
    ) -> Result<Row> {
        let found = self.find(&mutation.table, key, lock).await?;
        mutation.check(key, found.filter(|row| mutation.table.admits(row)))
    }

    pub(super) async fn find(
        &mut self,
        table: &Table,
        key: &Key,
        lock: Lock,
    ) -> Result<Option<Row>> {
        let statement = self.writer().by_keys(table, std::slice::from_ref(key), lock == Lock::Take);
        Ok(self.lease.rows(&statement).await?.pop())
    }

    /// What is stored now of a row that a write has returned.
    async fn as_stored(&mut self, returned: Row) -> Result<Option<Row>> {
        if self.dialect.abilities().exact_returning && !returned.table().has_triggers {
            return Ok(Some(returned));
        }
        if returned.key().contains(&Value::Null) {
            return Err(ErrorKind::Constraint.because("the key needs a value"));
        }
        self.find(returned.table(), &returned.key(), Lock::None).await
    }

    /// The row that the master has passed over in an update, if it has `values` anyway.
    async fn if_redundant(&mut self, old: &Row, values: &[(usize, Value)]) -> Result<Option<Row>> {
        let table = old.table();
        let Some(now) = self.find(table, &old.key(), Lock::None).await? else { return Ok(None) };
        let spelled = self.lease.rows(&self.writer().echo(table, values)).await?;

        let mut pairs = values.iter().zip(spelled.iter().flat_map(Row::values));
        let has_all = pairs.all(|((at, _), value)| now.values()[*at].compare(value).is_eq());
        Ok(has_all.then_some(now))
    }

    pub(super) async fn refuse_rounding(
        &mut self,
        table: &Table,
        values: &[impl Borrow<(usize, Value)>],
    ) -> Result<()> {
        let Some(question) = self.writer().first_rounded(table, values) else { return Ok(()) };
        let place = self.lease.one(question).await?.number::<usize>(0);
        let Some((at, value)) = place.and_then(|place| values.get(place)).map(Borrow::borrow)
        else {
            return Ok(());
        };

        let Column { name, declared, .. } = &table.columns[*at];
        Err(Error::invalid(format!("column {name}: {declared} would round or cut `{value}`")))
    }

    pub(super) fn writer(&self) -> Writer<'a> {
        Writer::new(self.dialect)
    }
}

/// Whether a write to one key has found a row. Failing takes back one that has found several.
pub(super) fn at_most_one(rows: u64) -> Result<bool> {
    if rows > 1 {
        return Err(
            ErrorKind::Constraint.because(format!("the key stands for {rows} rows on the master"))
        );
    }
    Ok(rows == 1)
}

fn not_stored() -> Error {
    ErrorKind::Constraint
        .because("a trigger, rule or policy on the master kept the row from being stored")
}

fn updated_key(old: &Row, values: &[(usize, Value)]) -> Key {
    let part = |at: &usize| {
        let assigned = values.iter().find(|(set, _)| set == at);
        assigned.map_or(&old.values()[*at], |(_, value)| value).clone()
    };
    old.table().key.iter().map(part).collect()
}

/// The key of a row that was inserted without `RETURNING`, and got `number` if that is not zero.
pub(super) fn inserted_key(mutation: &Mutation, number: u64) -> Result<Key> {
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
