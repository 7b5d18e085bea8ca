//! Inserts, updates, upserts and deletes.

mod addition;
pub(crate) mod batch;
mod mutation;
mod resolve;

use std::borrow::Cow;

use serde::Serialize;

pub use self::mutation::{Action, Mutation};
use crate::{Error, Etag, Input, Key, Result, Row};

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
enum Verb {
    Insert,
    Update,
    Upsert,
    Delete,
}

/// One insert, update, upsert or delete.
///
/// ```
/// # use nearcopy_core::{Input, Write};
/// let rename = Write::update("artist", 1).set("name", "AC/DC").set("version", 3);
/// let sale = [
///     Write::insert("sale").set("customer_id", 7),
///     Write::insert("line").set("sale_id", Input::result_of(0, "id")).set("album_id", 2),
///     Write::update("album", 2).add("stock", -1),
/// ];
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Write {
    table: String,
    verb: Verb,
    key: Vec<Input>,
    /// By name.
    values: Vec<(String, Input)>,
    /// By name.
    additions: Vec<(String, Input)>,
    increments: Vec<(String, i64)>,
    etags: Vec<Etag>,
    any_version: bool,
    if_absent: bool,
}

impl Write {
    fn new(table: String, verb: Verb, key: &Key) -> Self {
        let key = key.iter().cloned().map(Input::Value).collect();
        let (values, additions, increments, etags) = Default::default();
        Self {
            table,
            verb,
            key,
            values,
            additions,
            increments,
            etags,
            any_version: false,
            if_absent: false,
        }
    }

    /// Adds a row. Columns that are not set take the master's defaults.
    pub fn insert(table: impl Into<String>) -> Self {
        Self::new(table.into(), Verb::Insert, &Key::from_iter([]))
    }

    /// Changes the columns that are set, and no others.
    pub fn update(table: impl Into<String>, key: impl Into<Key>) -> Self {
        Self::new(table.into(), Verb::Update, &key.into())
    }

    /// Updates the row with this key, or inserts it if there is none. It needs no version, and
    /// checks one that is set. [`Written::old`] tells which happened.
    pub fn upsert(table: impl Into<String>, key: impl Into<Key>) -> Self {
        Self::new(table.into(), Verb::Upsert, &key.into())
    }

    /// Removes a row.
    pub fn delete(table: impl Into<String>, key: impl Into<Key>) -> Self {
        Self::new(table.into(), Verb::Delete, &key.into())
    }

    /// Replaces the key, with one whose parts may be [results of earlier writes](Input::result_of).
    pub fn key(self, parts: impl IntoIterator<Item = impl Into<Input>>) -> Self {
        Self { key: parts.into_iter().map(Into::into).collect(), ..self }
    }

    /// Sets a column. On an update or delete, the version column gives the version expected.
    pub fn set(mut self, column: impl Into<String>, value: impl Into<Input>) -> Self {
        let column = column.into();
        match self.values.binary_search_by(|(earlier, _)| earlier.cmp(&column)) {
            Ok(at) => self.values[at].1 = value.into(),
            Err(at) => self.values.insert(at, (column, value.into())),
        }
        self
    }

    /// Adds to a number, with the row locked; null counts as zero. An update that only adds needs
    /// no version, and raises it.
    pub fn add(mut self, column: impl Into<String>, amount: impl Into<Input>) -> Self {
        let column = column.into();
        let at = self.additions.partition_point(|(earlier, _)| *earlier < column);
        self.additions.insert(at, (column, amount.into()));
        self
    }

    /// Adds to an integer column, whatever it holds. An update that only does this needs no
    /// version, and unlike [`Write::add`] leaves the version as it is.
    pub fn increment(mut self, column: impl Into<String>, amount: i64) -> Self {
        self.increments.push((column.into(), amount));
        self
    }

    /// Writes only if the row has this ETag, or another given the same way.
    pub fn if_match(mut self, etag: Etag) -> Self {
        self.etags.push(etag);
        self
    }

    /// Makes an upsert fail with [`PreconditionFailed`](crate::ErrorKind::PreconditionFailed)
    /// rather than update.
    pub fn if_absent(mut self) -> Self {
        self.if_absent = true;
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
        let given = self.values.iter().chain(&self.additions).map(|(column, _)| column);
        given.chain(self.increments.iter().map(|(column, _)| column)).map(String::as_str)
    }

    /// All that decides what it does.
    pub(crate) fn asked(&self) -> impl Serialize {
        let Self { table, verb, key, values, additions, increments, etags, any_version, if_absent } =
            self;
        (table, verb, key, values, additions, increments, etags, any_version, if_absent)
    }

    /// The same changes, to another row.
    pub(crate) fn aimed_at(&self, table: &str, key: &Key) -> Self {
        Self { table: table.to_owned(), ..self.clone() }.key(key.iter().cloned())
    }

    /// The numbers of the writes whose results it takes.
    fn references(&self) -> impl Iterator<Item = usize> {
        let given = self.values.iter().chain(&self.additions).map(|(_, input)| input);
        given.chain(&self.key).filter_map(|input| match input {
            Input::ResultOf(number, _) => Some(*number),
            _ => None,
        })
    }

    /// With what it takes from the results of the `earlier` writes filled in.
    fn bind(&self, earlier: &[Written]) -> Result<Cow<'_, Self>> {
        if self.references().next().is_none() {
            return Ok(Cow::Borrowed(self));
        }

        let mut bound = self.clone();
        let given = bound.values.iter_mut().chain(&mut bound.additions).map(|(_, input)| input);
        for input in given.chain(&mut bound.key) {
            let Input::ResultOf(number, column) = input else { continue };
            let refusal =
                |why| Error::invalid(format!("it refers to operation {number}, which {why}"));
            let written = earlier.get(*number).ok_or_else(|| refusal("does not come before it"))?;
            let row =
                written.new.as_ref().ok_or_else(|| refusal("is a delete, and has no result"))?;
            *input = Input::Value(row.get(column)?.clone());
        }
        Ok(Cow::Owned(bound))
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
