//! Inserts, updates and deletes, and the optimistic locking that all repositories share.

use crate::{Catalog, Error, ErrorKind, Etag, Input, Key, Result, Row, Table, Value, Versioning};

/// The most memory a key may take, which keeps it within what the local store can index.
const MAX_KEY_WEIGHT: usize = 16 * 1024;

/// What a write does, and to which row.
#[derive(Clone, Debug)]
pub enum Action {
    /// Adds a row.
    Insert,
    /// Changes some columns of a row.
    Update(Key),
    /// Removes a row.
    Delete(Key),
}

/// One insert, update or delete.
///
/// ```
/// # use nearcopy_core::Write;
/// let rename = Write::update("artist", 1).set("name", "AC/DC").set("version", 3);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Write {
    table: String,
    action: Action,
    values: Vec<(String, Input)>,
    additions: Vec<(String, i64)>,
    etags: Vec<Etag>,
    any_version: bool,
}

impl Write {
    fn new(table: String, action: Action) -> Self {
        let (values, additions, etags) = Default::default();
        Self { table, action, values, additions, etags, any_version: false }
    }

    /// Adds a row. Columns that are not set take the master's defaults.
    pub fn insert(table: impl Into<String>) -> Self {
        Self::new(table.into(), Action::Insert)
    }

    /// Changes the columns that are set, and no others.
    pub fn update(table: impl Into<String>, key: impl Into<Key>) -> Self {
        Self::new(table.into(), Action::Update(key.into()))
    }

    /// Removes a row.
    pub fn delete(table: impl Into<String>, key: impl Into<Key>) -> Self {
        Self::new(table.into(), Action::Delete(key.into()))
    }

    /// Sets a column. On an update or delete, the version column gives the version expected.
    pub fn set(mut self, column: impl Into<String>, value: impl Into<Input>) -> Self {
        let column = column.into();
        self.values.retain(|(earlier, _)| *earlier != column);
        self.values.push((column, value.into()));
        self
    }

    /// Adds to an integer column, whatever it holds. An update that only adds needs no version,
    /// and leaves the version as it is.
    pub fn increment(mut self, column: impl Into<String>, amount: i64) -> Self {
        self.additions.push((column.into(), amount));
        self
    }

    /// Writes only if the row has this ETag, or another given the same way.
    pub fn if_match(mut self, etag: Etag) -> Self {
        self.etags.push(etag);
        self
    }

    /// Updates a versioned row without naming its version.
    pub fn any_version(mut self) -> Self {
        self.any_version = true;
        self
    }

    /// The name of the table written to.
    pub fn table(&self) -> &str {
        &self.table
    }

    /// The names of the columns that it sets or adds to.
    #[doc(hidden)]
    pub fn columns(&self) -> impl Iterator<Item = &str> {
        let set = self.values.iter().map(|(column, _)| column);
        set.chain(self.additions.iter().map(|(column, _)| column)).map(String::as_str)
    }

    /// Looks up the columns and converts the values.
    pub fn resolve(&self, catalog: &Catalog) -> Result<Mutation> {
        let table = catalog.table(&self.table)?;
        self.resolve_in(table).map_err(|error| error.in_table(&table.name))
    }

    fn resolve_in(&self, table: &Table) -> Result<Mutation> {
        let mut values = Vec::with_capacity(self.values.len());
        for (name, input) in &self.values {
            let position = table.position(name)?;
            let value = table.columns[position].parse(input)?;
            table.columns[position].check_fit(&value)?;
            values.push((position, value));
        }
        values.sort_by_key(|(position, _)| *position);
        let in_key = values.iter().filter(|(position, _)| table.key.contains(position));
        if in_key.map(|(_, value)| value.weight()).sum::<usize>() > MAX_KEY_WEIGHT {
            return Err(ErrorKind::TooLarge.because("a key may have at most 16 KiB"));
        }
        let action = match &self.action {
            Action::Insert if !self.etags.is_empty() => {
                return Err(Error::invalid("an insert has no row whose ETag could match"));
            }
            Action::Insert => Action::Insert,
            Action::Update(key) => Action::Update(table.coerce_key(key)?.into_owned()),
            Action::Delete(key) => Action::Delete(table.coerce_key(key)?.into_owned()),
        };
        let mut additions = Vec::new();
        for (name, amount) in &self.additions {
            let position = table.position(name)?;
            let taken = table.key.contains(&position)
                || table.version.is_some_and(|(version, _)| version == position)
                || values.iter().any(|(at, _)| *at == position)
                || additions.iter().any(|(at, _)| *at == position);
            if taken || !matches!(action, Action::Update(_)) {
                let message = "only an update can add to it, once, and if it is no key or version";
                return Err(table.columns[position].blame(Error::invalid(message)));
            }
            additions.push((position, *amount));
        }
        let (table_handle, etags) = (table.clone(), self.etags.clone());
        let mutation = Mutation { table: table_handle, action, values, additions, etags };
        if let (Action::Update(key), Some((version, _))) = (&mutation.action, table.version)
            && mutation.value(version).is_none()
            && self.etags.is_empty()
            && !self.any_version
            && !mutation.only_adds()
        {
            let column = &table.columns[version].name;
            let message = format!("an update must give the {column:?} it read, or the row's ETag");
            return Err(ErrorKind::VersionRequired.because(message).at_key(key.clone()));
        }
        Ok(mutation)
    }
}

/// A row before and after a write.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Written {
    /// The row before; none for an insert.
    pub old: Option<Row>,
    /// The row as it is stored now, with defaults and trigger effects; none for a delete.
    pub new: Option<Row>,
}

impl Written {
    /// From the row before and the row after.
    pub fn new(old: Option<Row>, new: Option<Row>) -> Self {
        Self { old, new }
    }
}

/// A [`Write`] with its columns looked up and its values converted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mutation {
    /// The table written to.
    pub table: Table,
    /// What is done.
    pub action: Action,
    values: Vec<(usize, Value)>,
    additions: Vec<(usize, i64)>,
    etags: Vec<Etag>,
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
