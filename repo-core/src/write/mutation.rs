//! A write that is ready to run, and the optimistic locking that all repositories share.

use super::{Action, Written};
use crate::{Error, ErrorKind, Etag, Key, Result, Row, Table, Value, Versioning};

/// A [`Write`](crate::Write) with its columns looked up and its values converted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mutation {
    /// The table written to.
    pub table: Table,
    /// What is done.
    pub action: Action,
    pub(super) values: Vec<(usize, Value)>,
    pub(super) additions: Vec<(usize, i64)>,
    pub(super) etags: Vec<Etag>,
}

impl Mutation {
    /// Whether this is an update that adds to columns, and neither sets nor checks anything.
    pub fn only_adds(&self) -> bool {
        !self.additions.is_empty() && self.values.is_empty() && self.etags.is_empty()
    }

    /// The values given, if the write needs no look at the row beyond its version.
    pub fn blind_values(&self) -> Option<&[(usize, Value)]> {
        let plain = |(at, _): &(usize, Value)| !self.table.columns[*at].generated;
        (self.etags.is_empty() && self.additions.is_empty() && self.values.iter().all(plain))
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
            table.version.filter(|(_, by)| *by == Versioning::Nearcopy && !self.only_adds());
        for (at, amount) in self.additions.iter().copied().chain(version.map(|(at, _)| (at, 1))) {
            let sum = match &current.values()[at] {
                Value::Int(held) => {
                    table.columns[at].parse(&Value::Int(held + i128::from(amount)).into())
                }
                Value::Null => Ok(amount.into()),
                other => {
                    Err(table.columns[at].blame(Error::invalid(format!("{other} is no integer"))))
                }
            };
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
