//! Rows with their related rows embedded.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};

use super::Query;
use super::expr::Hop;
use super::projection::Projection;
use crate::{Catalog, Error, ErrorKind, Filter, Order, Reader, Result, Row, Table};

const MAX_DEPTH: usize = 8;
/// The most related rows in one answer.
const MAX_RELATED: u64 = 50_000;
/// The largest answer that is built in memory.
pub const MAX_ANSWER_BYTES: usize = 256 << 20;

/// A join whose rows to embed, and which of them.
///
/// ```
/// # use nearcopy_core::Expand;
/// let latest = Expand::new("purchases").order_by(["-placed"]).limit(3).select(["id", "placed"]);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Expand {
    path: String,
    /// What is asked of the related rows, on no table yet; none if that is nothing.
    asked: Option<Query>,
}

impl Expand {
    /// The rows of a join, or with a path such as `album.artist` those of each join along it.
    /// The other methods apply to the last.
    pub fn new(path: impl Into<String>) -> Self {
        Self { path: path.into(), asked: None }
    }

    fn asking(self, ask: impl FnOnce(&Query) -> Query) -> Self {
        Self { asked: Some(ask(&self.asked.unwrap_or_else(|| Query::new("")))), ..self }
    }

    /// Only the related rows that pass `filter`.
    pub fn and(self, filter: Filter) -> Self {
        self.asking(|query| query.and(filter))
    }

    /// Only these columns of them.
    pub fn select(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.asking(|query| query.select(columns))
    }

    /// In this order.
    pub fn order_by(self, columns: impl IntoIterator<Item = impl Into<Order>>) -> Self {
        self.asking(|query| query.order_by(columns))
    }

    /// At most `rows` of them for each row.
    pub fn limit(self, rows: u64) -> Self {
        self.asking(|query| query.limit(rows))
    }

    /// Without the first `rows` of them for each row.
    pub fn offset(self, rows: u64) -> Self {
        self.asking(|query| query.offset(rows))
    }
}

/// The selected columns of a row, and the rows that are embedded in it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Expanded {
    /// The row.
    pub row: Row,
    /// One for each join, by name.
    pub joined: Vec<Joined>,
}

impl From<Row> for Expanded {
    fn from(row: Row) -> Self {
        Self { row, joined: Vec::new() }
    }
}

/// The rows that one join leads to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Joined {
    /// The join's name.
    pub name: String,
    /// Whether the join can lead to several rows.
    pub is_many: bool,
    /// The rows.
    pub rows: Vec<Expanded>,
}

impl Query {
    /// Reads all the rows into memory, each with its related rows. That takes many reads, so to
    /// have them all from one snapshot, give a read-only transaction.
    pub async fn expand(
        &self,
        reader: &(impl Reader + ?Sized),
        joins: &[Expand],
    ) -> Result<Vec<Expanded>> {
        let resolved = reader.resolve(self)?;
        let shape = Shape::new(&resolved.table, resolved.projection(), joins, &reader.catalog())?;

        let mut collector = Collector::new(reader);
        let mut unread = reader.fetch(&self.select_all()).await?;
        let mut rows = Vec::new();
        while let Some(row) = unread.try_next().await? {
            rows.push(collector.add(row, &shape).await?);
        }
        Ok(rows)
    }
}

/// What to show of whole rows: which columns, and which related rows.
pub struct Shape {
    table: Table,
    shown: Option<Projection>,
    branches: BTreeMap<String, Branch>,
}

struct Branch {
    hop: Hop,
    /// Whole rows of the join's target, but for the condition that they are related.
    query: Option<Query>,
    below: Shape,
    /// Those that the query reads.
    tables: BTreeSet<String>,
}

impl Shape {
    /// Looks up `joins`, starting from `table`.
    pub fn new(
        table: &Table,
        shown: Option<Projection>,
        joins: &[Expand],
        catalog: &Catalog,
    ) -> Result<Self> {
        let mut root = Self { shown, ..Self::whole(table) };
        for join in joins {
            root.insert(join, catalog)
                .map_err(|error| error.context(format_args!("expand {:.100}", join.path)))?;
        }
        Ok(root)
    }

    fn whole(table: &Table) -> Self {
        Self { table: table.clone(), shown: None, branches: BTreeMap::new() }
    }

    fn branch(&mut self, name: &str, catalog: &Catalog) -> Result<&mut Branch> {
        let hop = catalog.hop(&self.table, name)?;
        let tables = BTreeSet::from([hop.target.name.clone()]);
        let branch = Branch { below: Self::whole(&hop.target), hop, query: None, tables };
        Ok(self.branches.entry(name.to_owned()).or_insert(branch))
    }

    fn insert(&mut self, join: &Expand, catalog: &Catalog) -> Result<()> {
        let mut names = join.path.split('.');
        if names.clone().count() > MAX_DEPTH {
            return Err(Error::invalid(format!("it may go at most {MAX_DEPTH} joins deep")));
        }
        let mut branch = self.branch(names.next().unwrap_or_default(), catalog)?;
        for name in names {
            branch = branch.below.branch(name, catalog)?;
        }

        let Some(asked) = &join.asked else { return Ok(()) };
        if branch.query.is_some() {
            return Err(Error::invalid("its rows are chosen twice"));
        }
        let query = Query { table: branch.hop.target.name.clone(), ..asked.clone() };
        let resolved = query.resolve(catalog)?;
        branch.below.shown = resolved.projection();
        branch.tables = resolved.tables();
        branch.query = Some(query.select_all());
        Ok(())
    }

    /// The tables that embedding reads.
    pub fn tables(&self) -> Vec<String> {
        let of_branch =
            |branch: &Branch| branch.below.tables().into_iter().chain(branch.tables.clone());
        self.branches.values().flat_map(of_branch).collect()
    }

    /// Whether showing a row takes further reads.
    pub fn reads_on(&self) -> bool {
        let mut shown = self.shown.iter().flat_map(Projection::fields);
        !self.branches.is_empty() || shown.any(|field| !field.path.is_empty())
    }
}

/// The error for an answer of more than [`MAX_ANSWER_BYTES`].
pub fn answer_too_large() -> Error {
    ErrorKind::TooLarge.because("the answer passes 256 MiB; lower the limit, or stream it")
}

/// Gathers the rows of one answer, within its limits.
pub struct Collector<'a, R: ?Sized = dyn Reader> {
    /// Where related rows are read.
    pub reader: &'a R,
    related: u64,
    weight: usize,
}

impl<'a, R: Reader + ?Sized> Collector<'a, R> {
    /// For an answer that is empty so far.
    pub fn new(reader: &'a R) -> Self {
        Self { reader, related: 0, weight: 0 }
    }

    /// Takes into the answer what `shape` shows of a `whole` row.
    pub async fn add(&mut self, whole: Row, shape: &Shape) -> Result<Expanded> {
        let row = match &shape.shown {
            Some(shown) => shown.read(&whole, self.reader).await?,
            None => whole.clone(),
        };
        self.weight += row.weight();
        if self.weight > MAX_ANSWER_BYTES {
            return Err(answer_too_large());
        }

        let mut joined = Vec::new();
        for (name, branch) in &shape.branches {
            // The table may have gained or lost columns since the joins were looked up.
            let rows = self.follow(whole.as_row_of(&shape.table)?, branch).await?;
            joined.push(Joined { name: name.clone(), is_many: branch.hop.many, rows });
        }
        Ok(Expanded { row, joined })
    }

    /// The rows are counted and weighed as they arrive, since a join can lead to a whole table.
    fn follow<'b>(
        &'b mut self,
        row: Row,
        branch: &'b Branch,
    ) -> BoxFuture<'b, Result<Vec<Expanded>>> {
        async move {
            let related = Query::related(&row, &branch.hop);
            let query = match &branch.query {
                Some(query) => query.and(related.filter),
                None => related,
            };
            let room = if branch.hop.many { MAX_RELATED - self.related + 1 } else { 1 };
            let mut unread = self.reader.fetch(&query.at_most(room)).await?;

            let mut rows = Vec::new();
            while let Some(row) = unread.try_next().await? {
                self.related += 1;
                if self.related > MAX_RELATED {
                    return Err(ErrorKind::TooLarge.because(format!(
                        "expand may embed at most {MAX_RELATED} rows; lower the limit"
                    )));
                }
                rows.push(self.add(row, &branch.below).await?);
            }
            Ok(rows)
        }
        .boxed()
    }
}
