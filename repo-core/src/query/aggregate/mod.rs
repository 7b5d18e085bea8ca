//! Counts, sums, extremes and means of a query's rows, in groups.
//!
//! `plan` looks up the names, `groups` gathers the rows in bounded memory, and `tally` keeps one
//! value of one group. Every repository runs this same code over its own rows.

mod groups;
mod plan;
mod tally;

use futures::{StreamExt, TryStreamExt, stream};

pub use self::plan::Grouping;
use super::Query;
use crate::backend::blocking;
use crate::cursor::SortOptions;
use crate::{Order, Reader, Result, Row, Rows};

/// About the bytes of rows that cross to or from a blocking thread at once.
const CHUNK_BYTES: usize = 1 << 20;

/// Values that are computed over the rows of a query.
///
/// ```
/// # use nearcopy_core::{Aggregate, Query};
/// let by_city = Aggregate::new(Query::new("purchase"))
///     .group_by(["customer.city"])
///     .value("orders", "count")
///     .value("items", "sum(quantity)");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Aggregate {
    query: Query,
    group: Vec<String>,
    values: Vec<(String, String)>,
    order: Vec<Order>,
    limit: Option<u64>,
    offset: u64,
}

impl Aggregate {
    /// Over the rows of `query`, all as one group.
    pub fn new(query: Query) -> Self {
        Self {
            query,
            group: Vec::new(),
            values: Vec::new(),
            order: Vec::new(),
            limit: None,
            offset: 0,
        }
    }

    /// With one row for each group of rows that are equal in these columns, which it begins with.
    pub fn group_by(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { group: columns.into_iter().map(Into::into).collect(), ..self }
    }

    /// Adds a column: `count`, or `count`, `sum`, `min`, `max` or `avg` of a column, as `sum(price)`.
    pub fn value(mut self, name: impl Into<String>, function: impl Into<String>) -> Self {
        self.values.push((name.into(), function.into()));
        self
    }

    /// In the order of some of its own columns. The groups' columns break ties.
    pub fn order_by(self, columns: impl IntoIterator<Item = impl Into<Order>>) -> Self {
        Self { order: columns.into_iter().map(Into::into).collect(), ..self }
    }

    /// At most this many groups.
    pub fn limit(self, groups: u64) -> Self {
        Self { limit: Some(groups), ..self }
    }

    /// Without this many of the first groups.
    pub fn offset(self, groups: u64) -> Self {
        Self { offset: groups, ..self }
    }

    /// The query whose rows it is over.
    pub fn query(&self) -> &Query {
        &self.query
    }
}

/// Computes `aggregate` from the rows that `reader` fetches.
pub(crate) async fn by_fetching(
    aggregate: &Aggregate,
    reader: &(impl Reader + ?Sized),
) -> Result<Rows> {
    let grouping = Grouping::new(aggregate, |query| reader.resolve(query))?;
    let mut rows = reader.fetch(grouping.query()).await?.fuse();
    let mut groups = groups::Groups::new(grouping, SortOptions::default());

    while !rows.is_done() {
        let mut chunk = Vec::new();
        let mut weight = 0;
        while weight < CHUNK_BYTES
            && let Some(row) = rows.try_next().await?
        {
            weight += row.weight();
            chunk.push(row);
        }
        groups =
            blocking(move || chunk.iter().try_for_each(|row| groups.add(row)).map(|()| groups))
                .await?;
    }

    let results = blocking(|| groups.finish()).await?;
    let chunks = stream::try_unfold(results, |mut results| {
        blocking(move || {
            let chunk = take_chunk(&mut results)?;
            Ok((!chunk.is_empty()).then(|| (stream::iter(chunk).map(Ok), results)))
        })
    });
    Ok(chunks.try_flatten().boxed())
}

fn take_chunk(rows: &mut impl Iterator<Item = Result<Row>>) -> Result<Vec<Row>> {
    let mut chunk = Vec::new();
    let mut weight = 0;
    while weight < CHUNK_BYTES
        && let Some(row) = rows.next().transpose()?
    {
        weight += row.weight();
        chunk.push(row);
    }
    Ok(chunk)
}
