//! Queries: immutable descriptions of which rows to read, and in what order.

pub(crate) mod aggregate;
pub(crate) mod cascade;
mod comparison;
mod condition;
mod delete;
pub(crate) mod expand;
pub(crate) mod expr;
mod json;
pub(crate) mod lens;
pub(crate) mod page;
pub(crate) mod pattern;
pub(crate) mod projection;
pub(crate) mod resolve;
mod scope;
pub(crate) mod step;
pub(crate) mod template;
mod times;
mod update;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

pub use aggregate::Aggregate;
pub use expand::{Expand, Expanded, Joined};
pub use page::{Page, PageToken};
pub use update::Update;

use crate::backend::{Field, Hop};
use crate::filter::parameter::Parameters;
use crate::{
    Commit, Error, ErrorKind, Filter, Input, Join, Reader, Repository, Result, Row, Table,
    TransactionOptions, Type, Write,
};

/// A column and a direction. From text, `-price` is descending, and `price` or `+price` ascending.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Order {
    /// A column's name, or in a query a path through joins such as `album.title`.
    pub column: String,
    /// Whether the largest comes first.
    pub descending: bool,
}

impl Order {
    /// Smallest first, and nulls last.
    pub fn ascending(column: impl Into<String>) -> Self {
        Self { column: column.into(), descending: false }
    }

    /// Nulls first, then the largest.
    pub fn descending(column: impl Into<String>) -> Self {
        Self { column: column.into(), descending: true }
    }
}

impl<T: AsRef<str>> From<T> for Order {
    fn from(text: T) -> Self {
        let text = text.as_ref().trim();
        match text.strip_prefix('-') {
            Some(column) => Self::descending(column),
            None => Self::ascending(text.strip_prefix('+').unwrap_or(text)),
        }
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.descending { "-" } else { "" }, self.column)
    }
}

/// How a repository answers a query.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// The steps, as an indented tree.
    pub plan: String,
    /// The statement that a SQL master runs for it.
    pub sql: Option<String>,
    /// Whether it holds rows in memory to put them in order.
    #[doc(hidden)]
    #[serde(skip)]
    pub sorts: bool,
}

/// Which rows of a table to read. Each method returns a new query and leaves this one as it is.
///
/// ```
/// # use nearcopy_core::Query;
/// let by_artist = Query::parse("track", "album.artist.name = ?")?.order_by(["-milliseconds"]);
/// let longest = by_artist.bind(["AC/DC"])?.limit(3);
/// # Ok::<(), nearcopy_core::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Query {
    table: String,
    filter: Filter,
    order: Vec<Order>,
    select: Option<Vec<String>>,
    limit: Option<u64>,
    offset: u64,
    after: Option<PageToken>,
    /// Whether the whole order is turned round, with the terms that break its ties.
    is_reversed: bool,
    for_update: bool,
    vocabulary: Option<Arc<Vocabulary>>,
}

/// The names that Rust types give to columns and joins, by table and name. They come first.
#[derive(Debug, Default)]
pub(crate) struct Vocabulary {
    /// Tells it from every other.
    pub(crate) id: u128,
    pub(crate) columns: BTreeMap<(String, String), String>,
    pub(crate) joins: BTreeMap<(String, String), Join>,
    /// The columns of SQLite that they take for times, by table and the column's own name.
    pub(crate) times: BTreeSet<(String, String)>,
}

impl Vocabulary {
    /// Whether `field`, starting from `table`, is among the times.
    fn is_time(&self, table: &Table, field: &Field) -> bool {
        let owner = field.path.last().map_or(table, |hop| &hop.target);
        let column = field.source(table);
        matches!(column.ty, Type::Dynamic(_))
            && self.times.contains(&(owner.name.clone(), column.name.clone()))
    }
}

impl Query {
    /// All rows of `table`, in the order of the primary key.
    pub fn new(table: impl Into<String>) -> Self {
        Self {
            table: table.into(),
            filter: Filter::all(),
            order: Vec::new(),
            select: None,
            limit: None,
            offset: 0,
            after: None,
            is_reversed: false,
            for_update: false,
            vocabulary: None,
        }
    }

    /// The rows of `table` that pass the filter with this text.
    pub fn parse(table: impl Into<String>, filter: &str) -> Result<Self> {
        Ok(Self::filtered(table, Filter::parse(filter)?))
    }

    pub(crate) fn filtered(table: impl Into<String>, filter: Filter) -> Self {
        Self { filter, ..Self::new(table) }
    }

    /// The rows that `hop` leads to from `row`.
    pub fn related(row: &Row, hop: &Hop) -> Self {
        let equal = |(here, there): &(usize, usize)| {
            Filter::column(&hop.target.columns[*there].name).refers_to(row.values()[*here].clone())
        };
        let filter = hop.columns.iter().map(equal).fold(Filter::all(), Filter::and);
        Self { filter, ..Self::new(&hop.target.name) }
    }

    /// The name of the table read.
    pub fn table(&self) -> &str {
        &self.table
    }

    /// With `values` in place of the first unbound `?`s.
    pub fn bind(&self, values: impl IntoIterator<Item = impl Into<Input>>) -> Result<Self> {
        Ok(Self { filter: self.filter.bind(values)?, ..self.clone() })
    }

    /// The same, with values of mixed types, as in `("Oslo", 1.5, &ids)`.
    pub fn bind_with(&self, values: impl Parameters) -> Result<Self> {
        self.bind(values.to_values())
    }

    /// Only the rows that also pass `filter`.
    pub fn and(&self, filter: Filter) -> Self {
        Self { filter: self.filter.clone().and(filter), ..self.clone() }
    }

    /// Also the rows that pass `filter`.
    pub fn or(&self, filter: Filter) -> Self {
        Self { filter: self.filter.clone().or(filter), ..self.clone() }
    }

    /// The rows for which the filter is false.
    pub fn not(&self) -> Self {
        Self { filter: !self.filter.clone(), ..self.clone() }
    }

    /// In the order of columns such as `["genre", "-price"]`. The primary key breaks ties.
    pub fn order_by(&self, columns: impl IntoIterator<Item = impl Into<Order>>) -> Self {
        Self { order: columns.into_iter().map(Into::into).collect(), ..self.clone() }
    }

    /// Only these columns. One such as `album.title` is that of a joined row, or null if there is
    /// none, and one such as `specs.color` is a part of a JSON column.
    pub fn select(&self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { select: Some(columns.into_iter().map(Into::into).collect()), ..self.clone() }
    }

    /// All columns, undoing [`Query::select`].
    pub fn select_all(&self) -> Self {
        Self { select: None, ..self.clone() }
    }

    /// At most `rows` rows.
    pub fn limit(&self, rows: u64) -> Self {
        Self { limit: Some(rows), ..self.clone() }
    }

    /// Without the first `rows` rows. They are still read, so [`Query::after`] is cheaper.
    pub fn offset(&self, rows: u64) -> Self {
        Self { offset: rows, ..self.clone() }
    }

    /// Only the rows after the page that returned `token`. The offset that led to that page is not
    /// skipped again.
    pub fn after(&self, token: PageToken) -> Self {
        Self { after: Some(token), ..self.clone() }
    }

    /// In a transaction, keeps others from changing the rows read until it ends.
    pub fn for_update(&self) -> Self {
        Self { for_update: true, ..self.clone() }
    }

    /// Whether this is a [`Query::for_update`].
    pub fn locks(&self) -> bool {
        self.for_update
    }

    pub(crate) fn speaking(self, vocabulary: Arc<Vocabulary>) -> Self {
        Self { vocabulary: Some(vocabulary), ..self }
    }

    fn at_most(&self, rows: u64) -> Self {
        self.limit(self.limit.map_or(rows, |limit| limit.min(rows)))
    }

    /// Reads all the rows into memory. [`Reader::fetch`] streams them instead.
    pub async fn all(&self, reader: &(impl Reader + ?Sized)) -> Result<Vec<Row>> {
        reader.fetch(self).await?.try_collect().await
    }

    /// Whether there is a row.
    pub async fn exists(&self, reader: &(impl Reader + ?Sized)) -> Result<bool> {
        Ok(!self.at_most(1).all(reader).await?.is_empty())
    }

    /// The row, if there is one. Several are an error of kind [`ErrorKind::Ambiguous`].
    pub async fn at_most_one(&self, reader: &(impl Reader + ?Sized)) -> Result<Option<Row>> {
        let mut rows = self.at_most(2).all(reader).await?;
        if rows.len() > 1 {
            return Err(self.error(ErrorKind::Ambiguous, "several rows match the query"));
        }
        Ok(rows.pop())
    }

    /// The row. None is [`ErrorKind::NotFound`], and several are [`ErrorKind::Ambiguous`].
    pub async fn one(&self, reader: &(impl Reader + ?Sized)) -> Result<Row> {
        let row = self.at_most_one(reader).await?;
        row.ok_or_else(|| self.error(ErrorKind::NotFound, "no row matches the query"))
    }

    /// Deletes the one row that matches, and returns it. If several match, none is deleted.
    pub async fn delete_one(&self, repository: &(impl Repository + ?Sized)) -> Result<Row> {
        let transaction = repository.begin(TransactionOptions::default()).await?;
        let row = self.select_all().for_update().one(&*transaction).await?;
        transaction.write(&Write::delete(&self.table, row.key())).await?;
        transaction.commit().await?;
        Ok(row)
    }

    /// Deletes every row that matches, in one transaction, and returns how many are gone.
    pub async fn delete_all(
        &self,
        repository: &(impl Repository + ?Sized),
    ) -> Result<(u64, Commit)> {
        let transaction = repository.begin(TransactionOptions::default()).await?;
        let deleted = self.delete_in(&*transaction).await?;
        Ok((deleted, transaction.commit().await?))
    }

    /// All that decides which rows it finds.
    pub(crate) fn rows_asked(&self) -> impl Serialize {
        (
            &self.table,
            &self.filter.0,
            &self.order,
            self.limit,
            self.offset,
            self.after.as_ref().map(PageToken::to_string),
        )
    }

    fn error(&self, kind: ErrorKind, message: &str) -> Error {
        kind.because(message).in_table(&self.table)
    }
}

/// Bytes that only equal queries share, for one that locks nothing and has at most `rows` rows.
pub fn identity(query: &Query, rows: u64) -> Option<Vec<u8>> {
    let Query {
        table,
        filter,
        order,
        select,
        limit,
        offset,
        after,
        is_reversed,
        for_update,
        vocabulary,
    } = query;
    let limit = limit.filter(|limit| *limit <= rows && !for_update)?;
    let (after, vocabulary) =
        (after.as_ref().map(PageToken::to_string), vocabulary.as_ref().map(|words| words.id));
    postcard::to_extend(
        &(
            !template::IS_BOUND,
            table,
            &filter.0,
            order,
            select,
            limit,
            offset,
            after,
            is_reversed,
            vocabulary,
        ),
        Vec::with_capacity(128),
    )
    .ok()
}
