//! Tables, their keys and their indexes.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::backend::Expr;
use crate::error::unknown;
use crate::query::resolve::resolve_filter;
use crate::value::json::write_string;
use crate::{
    Catalog, Column, Error, ErrorKind, Filter, Input, Join, Key, Members, Order, Result, Row, Type,
    Value,
};

/// A secondary index, or with `unique` an alternate key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Index {
    /// The columns, each with its direction.
    pub columns: Vec<Order>,
    /// Whether no two rows may agree in all the columns. `NULL` agrees with nothing.
    pub unique: bool,
    /// For an index on one collection, the members that each get an entry.
    pub members: Option<Members>,
}

impl Index {
    /// An index on columns such as `["category", "-price"]`.
    pub fn on(columns: impl IntoIterator<Item = impl Into<Order>>) -> Self {
        Self {
            columns: columns.into_iter().map(Into::into).collect(),
            unique: false,
            members: None,
        }
    }

    /// An index with an entry for each of the `members` of a collection.
    pub fn on_members(column: impl Into<String>, members: Members) -> Self {
        Self { members: Some(members), ..Self::on([Order::ascending(column)]) }
    }

    /// Makes it an alternate key.
    pub fn unique(mut self) -> Self {
        self.unique = true;
        self
    }
}

/// A reference from this table's rows to another table's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ForeignKey {
    /// The table referred to.
    pub table: String,
    /// Pairs of a column here and the column it refers to.
    pub columns: Vec<(String, String)>,
    /// Whether deleting the row referred to changes or deletes the rows here.
    pub acts_on_delete: bool,
    /// Whether changing the columns referred to changes the rows here.
    pub acts_on_update: bool,
    /// Whether either of those sets the columns here to their defaults.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sets_default: bool,
    /// In the local store, what deleting the row referred to does.
    pub on_delete: Option<OnDelete>,
}

/// What deleting a row does to the rows that refer to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OnDelete {
    /// The deletion is refused.
    Restrict,
    /// They are deleted too.
    Cascade,
    /// The reference becomes null, or is removed from its collection.
    Nullify,
}

impl ForeignKey {
    /// A reference to `table` with no actions.
    pub fn new(table: impl Into<String>, columns: Vec<(String, String)>) -> Self {
        Self {
            table: table.into(),
            columns,
            acts_on_delete: false,
            acts_on_update: false,
            sets_default: false,
            on_delete: None,
        }
    }
}

/// Who sets the version column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Versioning {
    /// nearcopy sets 1 on insert, and adds 1 on each update.
    #[default]
    Nearcopy,
    /// A default and a trigger on the master do.
    Master,
}

/// The rows of a master's table that are copied.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RowFilter {
    /// The filter's text.
    pub filter: String,
    /// The JSON text of each parameter.
    pub params: Vec<String>,
}

/// One of the parts that a master keeps a table's rows in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partition {
    /// The number that the master's log knows it by.
    pub id: u32,
    /// Changes when its rows may have been replaced, or have left the table, with none logged.
    pub revision: String,
    /// The transaction in which it joined the table.
    pub joined: u32,
    /// Whether it is known to have joined the table with no row that is still in it.
    pub began_empty: bool,
}

/// Everything that is known about a table. It is stored with the rows, as JSON.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TableSchema {
    /// The name that callers use.
    pub name: String,
    /// The columns, in the order of a row's values.
    pub columns: Vec<Column>,
    /// The positions of the primary key's columns.
    pub key: Vec<usize>,
    /// Whether the key is only said to be one, so that each reading of the table must check it.
    #[doc(hidden)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_named_key: bool,
    /// The positions of those that the local store keeps in descending order.
    pub descending: Vec<usize>,
    /// The number that a program gives this layout of a local table, which mutations refer to.
    pub layout: u32,
    /// Secondary indexes and alternate keys.
    pub indexes: Vec<Index>,
    /// The names of SQLite's unique indexes on expressions, which is all that its errors tell of them.
    #[doc(hidden)]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub expression_keys: Vec<String>,
    /// References to other tables.
    pub foreign_keys: Vec<ForeignKey>,
    /// Declared joins. [`Catalog::joins`] adds those that follow from foreign keys.
    pub joins: Vec<Join>,
    /// What the names of joins along foreign keys used to mean. None may mean another key now.
    #[doc(hidden)]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub former_joins: Vec<Join>,
    /// The position of the version column, and who sets it.
    pub version: Option<(usize, Versioning)>,
    /// Which of the master's rows belong to the table.
    pub row_filter: Option<RowFilter>,
    /// The parts of the table's name on the master.
    pub origin: Vec<String>,
    /// Changes when the master may have replaced rows without logging them.
    pub revision: String,
    #[doc(hidden)]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub partitions: Vec<Partition>,
    /// Whether a trigger on the master may change a row after it is written.
    pub has_triggers: bool,
    /// Why the master's change feed cannot carry the table, if it cannot.
    pub unfollowable: Option<String>,
    /// Why it cannot be written safely, if it cannot.
    pub unwritable: Option<String>,
    /// Whether the master may refuse to lock rows that it would let the role delete.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cannot_lock: bool,
    /// Tables that a cascade from here can reach by way of rows or columns that are not copied.
    pub hidden_dependents: Vec<String>,
}

/// A checked [`TableSchema`], cheap to clone.
#[derive(Clone)]
pub struct Table(Arc<Checked>);

struct Checked {
    schema: TableSchema,
    shape: u64,
    row_filter: Expr,
    /// Each column's name as the start of a JSON member.
    json_names: Vec<String>,
}

impl Table {
    /// Starts describing a table.
    pub fn builder(name: impl Into<String>) -> TableBuilder {
        let schema = TableSchema { name: name.into(), ..TableSchema::default() };
        TableBuilder { schema, key: Vec::new(), version: None }
    }

    /// Checks that the parts of `schema` fit together.
    pub fn new(schema: TableSchema) -> Result<Self> {
        let name = schema.name.clone();
        Self::check(schema).map_err(|error| error.in_table(&name))
    }

    fn check(schema: TableSchema) -> Result<Self> {
        let count = schema.columns.len();
        if schema.key.is_empty() || schema.key.iter().any(|position| *position >= count) {
            return Err(Error::invalid(
                "it has no primary key, and no unique key that is NOT NULL",
            ));
        }
        for (position, column) in schema.columns.iter().enumerate() {
            if schema.position(&column.name)? != position {
                return Err(Error::invalid(format!("two columns are named {:?}", column.name)));
            }
        }
        for index in &schema.indexes {
            if index.columns.is_empty() {
                return Err(Error::invalid("an index needs at least one column"));
            }
            for part in &index.columns {
                let position = schema.position(&part.column).map_err(|e| e.context("index"))?;
                let fits = |members| schema.columns[position].ty.member(members).is_some();
                if index.members.is_some_and(|members| index.columns.len() > 1 || !fits(members)) {
                    return Err(Error::invalid(format!("{} has no such members", part.column)));
                }
            }
        }
        if let Some((position, versioning)) = schema.version {
            let countable = |column: &Column| matches!(column.ty, Type::Int | Type::Dynamic(_));
            let usable = |column| versioning == Versioning::Master || countable(column);
            if !schema.columns.get(position).is_some_and(usable) || schema.key.contains(&position) {
                return Err(Error::invalid("its version column is not an integer outside the key"));
            }
        }
        let table = Self::assemble(schema, Expr::Const(true));
        let Some(RowFilter { filter, params }) = &table.row_filter else { return Ok(table) };
        let row_filter = Filter::parse(filter)
            .and_then(|filter| filter.bind(params.iter().cloned().map(Input::Json)))
            .and_then(|filter| resolve_filter(&filter, &table, &Catalog::default()))
            .map_err(|error| error.context("row filter, which can use only copied columns"))?;
        Ok(Self::assemble(table.0.schema.clone(), row_filter))
    }

    fn assemble(schema: TableSchema, row_filter: Expr) -> Self {
        let mut shape = xxhash_rust::xxh3::Xxh3::new();
        (&schema.name, &schema.key, &schema.row_filter).hash(&mut shape);
        for c in &schema.columns {
            (c.id, &c.name, &c.ty, &c.collation, c.generated, &c.declared, &c.native)
                .hash(&mut shape);
        }
        let json_name = |column: &Column| {
            let mut member = String::new();
            write_string(&column.name, &mut member);
            member + ":"
        };
        let json_names = schema.columns.iter().map(json_name).collect();
        Self(Arc::new(Checked { shape: shape.finish(), schema, row_filter, json_names }))
    }

    /// A number that is the same, within one process, for tables whose rows are interchangeable.
    pub fn shape(&self) -> u64 {
        self.0.shape
    }

    /// The condition that a row must meet to belong to the table.
    pub fn membership(&self) -> &Expr {
        &self.0.row_filter
    }

    /// Whether `row` passes the table's row filter.
    pub fn admits(&self, row: &Row) -> bool {
        self.0.row_filter.matches_alone(row)
    }

    /// The table with only the columns at `positions`, for the rows of a query that selects them.
    pub fn project(&self, positions: &[usize]) -> Self {
        let find = |wanted: &usize| positions.iter().position(|position| position == wanted);
        let columns = positions.iter().map(|position| self.columns[*position].clone()).collect();
        Self::of_results(
            &self.name,
            columns,
            self.key.iter().map(find).collect::<Option<_>>().unwrap_or_default(),
        )
    }

    /// A table that only describes a query's rows, so may have no key.
    pub(crate) fn of_results(name: &str, columns: Vec<Column>, key: Vec<usize>) -> Self {
        Self::assemble(
            TableSchema { name: name.to_owned(), columns, key, ..TableSchema::default() },
            Expr::Const(true),
        )
    }

    pub(crate) fn json_names(&self) -> &[String] {
        &self.0.json_names
    }
}

impl TableSchema {
    /// The position of the column with this exact name.
    pub fn position(&self, name: &str) -> Result<usize> {
        let names = || self.columns.iter().map(|column| column.name.as_str());
        let missing = || Error::invalid(unknown("column", name, names())).in_table(&self.name);
        names().position(|column| column == name).ok_or_else(missing)
    }

    /// The primary key's columns.
    pub fn key_columns(&self) -> impl Iterator<Item = &Column> {
        self.key.iter().map(|position| &self.columns[*position])
    }

    /// Fails with the reason, if it cannot be written.
    #[doc(hidden)]
    pub fn require_writable(&self) -> Result<()> {
        let refusal = |reason| Err(ErrorKind::Forbidden.because(reason).in_table(&self.name));
        self.unwritable.as_ref().map_or(Ok(()), refusal)
    }

    /// Whether a key can find a row whose own key is spelled differently.
    pub fn key_folds(&self) -> bool {
        self.key_columns().any(|column| !column.collation.is_exact())
    }

    /// The key that `parts` stand for, one for each of its columns.
    pub fn parse_key(&self, parts: &[Input]) -> Result<Key> {
        if parts.len() != self.key.len() {
            let names: Vec<_> = self.key_columns().map(|column| column.name.as_str()).collect();
            let message = format!("the key is ({}), not {} values", names.join(", "), parts.len());
            return Err(Error::invalid(message).in_table(&self.name));
        }
        let values = self.key_columns().zip(parts).map(|(column, part)| column.parse(part));
        values.collect::<Result<_>>().map_err(|error| error.in_table(&self.name))
    }

    /// `key` with each value in its column's type.
    pub fn coerce_key<'a>(&self, key: &'a Key) -> Result<std::borrow::Cow<'a, Key>> {
        let plain = |(column, value): (&Column, &Value)| match (&column.ty, value) {
            (Type::Int, Value::Int(_)) => value.as_i64().is_some(),
            (Type::Text, Value::Text(_)) => true,
            _ => false,
        };
        if key.len() == self.key.len() && self.key_columns().zip(key.iter()).all(plain) {
            return Ok(std::borrow::Cow::Borrowed(key));
        }
        let parts: Vec<_> = key.iter().cloned().map(Input::Value).collect();
        self.parse_key(&parts).map(std::borrow::Cow::Owned)
    }
}

impl Deref for Table {
    type Target = TableSchema;

    fn deref(&self) -> &TableSchema {
        &self.0.schema
    }
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.schema == other.0.schema
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Table({})", self.name)
    }
}

/// Describes a table of the local store.
#[derive(Debug)]
#[must_use]
pub struct TableBuilder {
    schema: TableSchema,
    key: Vec<Order>,
    version: Option<String>,
}

impl TableBuilder {
    /// Adds a column.
    pub fn column(mut self, mut column: Column) -> Self {
        column.id = self.schema.columns.len() as u32 + 1;
        self.schema.columns.push(column);
        self
    }

    /// Names the primary key's columns, such as `["customer", "-placed"]`.
    pub fn key(mut self, columns: impl IntoIterator<Item = impl Into<Order>>) -> Self {
        self.key = columns.into_iter().map(Into::into).collect();
        self
    }

    /// Adds an index or alternate key.
    pub fn index(mut self, index: Index) -> Self {
        self.schema.indexes.push(index);
        self
    }

    /// Declares a join.
    pub fn join(mut self, join: Join) -> Self {
        self.schema.joins.push(join);
        self
    }

    /// Makes `column`, or each of its elements or map values, refer to the key of a row of `table`.
    pub fn reference(
        mut self,
        column: impl Into<String>,
        table: &str,
        on_delete: OnDelete,
    ) -> Self {
        // The column referred to is filled in by the store, which knows the other table's key.
        let mut reference = ForeignKey::new(table, vec![(column.into(), String::new())]);
        reference.on_delete = Some(on_delete);
        reference.acts_on_delete = on_delete != OnDelete::Restrict;
        self.schema.foreign_keys.push(reference);
        self
    }

    /// Numbers this layout, so that mutations can start from it.
    pub fn layout(mut self, number: u32) -> Self {
        self.schema.layout = number;
        self
    }

    /// Names the version column.
    pub fn version(mut self, column: impl Into<String>) -> Self {
        self.version = Some(column.into());
        self
    }

    /// Checks and returns the table.
    pub fn build(self) -> Result<Table> {
        let mut schema = self.schema;
        for part in &self.key {
            let position = schema.position(&part.column)?;
            schema.key.push(position);
            schema.descending.extend(part.descending.then_some(position));
        }
        if let Some(name) = &self.version {
            schema.version = Some((schema.position(name)?, Versioning::Nearcopy));
        }
        Table::new(schema)
    }
}
