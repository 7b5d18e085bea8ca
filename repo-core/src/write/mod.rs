//! Inserts, updates and deletes.

mod mutation;

pub use self::mutation::Mutation;
use crate::{Catalog, Error, ErrorKind, Etag, Input, Key, Result, Row, Table};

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
