//! A write that is ready to run, and the optimistic locking that all repositories share.

use super::{Written, addition};
use crate::{Error, ErrorKind, Etag, Key, Result, Row, Table, Value, Versioning};

/// What a write does, and to which row.
#[derive(Clone, Debug)]
pub enum Action {
    /// Adds a row.
    Insert,
    /// Changes some columns of a row. An upsert is one that has [`Mutation::fallback`].
    Update(Key),
    /// Removes a row.
    Delete(Key),
}

/// A [`Write`](crate::Write) with its columns looked up and its values converted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mutation {
    /// The table written to.
    pub table: Table,
    /// What is done.
    pub action: Action,
    pub(super) values: Vec<(usize, Value)>,
    pub(super) additions: Vec<(usize, Value)>,
    pub(super) keeps_version: bool,
    pub(super) etags: Vec<Etag>,
    /// For an upsert, the key's values.
    pub(super) new_key: Option<Vec<(usize, Value)>>,
    pub(super) if_absent: bool,
}

impl Mutation {
    /// Whether this is an update that increments columns, and neither sets nor checks anything.
    pub fn only_increments(&self) -> bool {
        self.keeps_version && !self.is_upsert()
    }

    /// Whether it inserts the row if there is none to update.
    pub fn is_upsert(&self) -> bool {
        self.new_key.is_some()
    }

    /// The insert that an upsert of `key` makes where there is no row.
    pub fn fallback(&self, key: &Key) -> Result<Self> {
        if !self.etags.is_empty() {
            let message = "there is no such row, so no ETag matches";
            return Err(ErrorKind::PreconditionFailed
                .because(message)
                .in_table(&self.table.name)
                .at_key(key.clone()));
        }

        if let Some(column) =
            self.table.key_columns().find(|column| column.generated && column.automatic)
        {
            let error = Error::invalid("the master generates it, so an upsert cannot insert a row");
            return Err(column.blame(error).in_table(&self.table.name));
        }

        let mut values =
            Vec::from_iter(self.values.iter().chain(self.new_key.iter().flatten()).cloned());
        for (at, amount) in &self.additions {
            values.push((*at, addition::sum(&self.table.columns[*at], &Value::Null, amount)?));
        }
        values.sort_by_key(|(position, _)| *position);
        Ok(Self {
            action: Action::Insert,
            values,
            additions: Vec::new(),
            new_key: None,
            ..self.clone()
        })
    }

    /// The values given, if the write needs no look at the row beyond its version.
    pub fn blind_values(&self) -> Option<&[(usize, Value)]> {
        let plain = |(at, _): &(usize, Value)| !self.table.columns[*at].generated;
        (self.etags.is_empty()
            && !self.if_absent
            && self.additions.is_empty()
            && self.values.iter().all(plain))
        .then_some(&self.values)
    }

    /// The value given for the column at `position`.
    pub fn value(&self, position: usize) -> Option<&Value> {
        self.values.iter().find(|(at, _)| *at == position).map(|(_, value)| value)
    }

    /// The columns that an insert sets.
    pub fn insertion(&self) -> Vec<(usize, Value)> {
        let mut values = self.values.clone();
        values.retain(|(position, _)| !self.table.columns[*position].generated);
        if let Some((version, Versioning::Nearcopy)) = self.table.version
            && self.value(version).is_none_or(Value::is_null)
        {
            values.retain(|(position, _)| *position != version);
            values.push((version, Value::Int(1)));
        }
        values
    }

    /// Checks the preconditions of an update or delete of `key` against the row, which the caller
    /// has locked.
    pub fn check(&self, key: &Key, current: Option<Row>) -> Result<Row> {
        let fail = |kind: ErrorKind, message: String| {
            kind.because(message).in_table(&self.table.name).at_key(key.clone())
        };
        let Some(row) = current else {
            return Err(fail(ErrorKind::NotFound, "there is no such row".into()));
        };
        if self.if_absent {
            return Err(
                fail(ErrorKind::PreconditionFailed, "the row exists".into()).with_current(row)
            );
        }
        if !self.etags.is_empty() && !self.etags.contains(&row.etag()) {
            let message = format!("the row has changed, and its ETag is now {}", row.etag());
            return Err(fail(ErrorKind::PreconditionFailed, message).with_current(row));
        }
        if let Some((version, _)) = self.table.version
            && let Some(expected) = self.value(version)
            && expected.compare(&row.values()[version]).is_ne()
        {
            let (column, stored) = (&self.table.columns[version].name, &row.values()[version]);
            let message = format!("the row has changed: {column} is {stored}, not {expected}");
            return Err(fail(ErrorKind::VersionConflict, message).with_current(row));
        }
        Ok(row)
    }

    /// The columns that an update of `current` sets, the next version among them.
    pub fn assignments(&self, current: &Row) -> Result<Vec<(usize, Value)>> {
        let table = &self.table;
        let mut values = self.values.clone();
        values.retain(|(at, value)| {
            let unchanged_key = table.key.contains(at) && current.values()[*at] == *value;
            let version = table.version.is_some_and(|(version, _)| version == *at);
            !(unchanged_key || version || table.columns[*at].generated)
        });

        let version =
            table.version.filter(|(_, by)| *by == Versioning::Nearcopy && !self.keeps_version);
        for (at, amount) in
            self.additions.iter().cloned().chain(version.map(|(at, _)| (at, 1.into())))
        {
            let sum = addition::sum(&table.columns[at], &current.values()[at], &amount);
            values.push((at, sum.map_err(|error| error.in_table(&table.name))?));
        }
        Ok(values)
    }

    /// A generated column may be written back as it was read; any other value would be lost.
    pub fn check_generated(&self, written: &Written) -> Result<()> {
        for (position, value) in &self.values {
            let column = &self.table.columns[*position];
            let mut rows = written.old.iter().chain(&written.new);
            if column.generated && rows.all(|row| row.values()[*position].compare(value).is_ne()) {
                let error = Error::invalid("the master generates it, so it cannot be set");
                return Err(column.blame(error).in_table(&self.table.name));
            }
        }
        Ok(())
    }
}
