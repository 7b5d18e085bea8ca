//! One read, checked against the catalog and the caller's rights.

use nearcopy_core::backend::{Collector, Shape, page_within};
use nearcopy_core::{Error, Expand, Expanded, Input, Key, Query, Repository, Result, Row};

use super::access::Rights;
use super::answer::{Answer, Page, Tagged};
use super::templates::QueryRequest;

const DEFAULT_LIMIT: u64 = 100;
const MAX_LIMIT: u64 = 10_000;
/// A page ends with the row that takes it past this weight, whatever its limit.
pub(super) const PAGE_BYTES: usize = 16 << 20;

pub(super) fn page_size(limit: Option<u64>) -> Result<u64> {
    match limit.unwrap_or(DEFAULT_LIMIT) {
        size @ ..=MAX_LIMIT => Ok(size),
        _ => Err(Error::invalid(format!(
            "limit may be at most {MAX_LIMIT}; page with `after`, or stream with Accept: application/x-ndjson"
        ))),
    }
}

/// One read as a caller gives it.
pub(crate) struct ReadRequest {
    /// Without the limit and the selection.
    pub(crate) query: Query,
    /// With a key, the query only names the table.
    pub(crate) key: Option<Vec<Input>>,
    pub(crate) limit: Option<u64>,
    pub(crate) select: Option<Vec<String>>,
    pub(crate) expand: Vec<Expand>,
    pub(crate) wants_etags: bool,
}

impl ReadRequest {
    /// For the rows of `query`, with no others embedded.
    pub(crate) fn new(mut query: QueryRequest) -> Result<Self> {
        Ok(Self {
            limit: query.limit,
            select: query.text.select.take(),
            ..Self::of(query.parse()?)
        })
    }

    /// For the rows of `query`, as they are.
    pub(super) fn of(query: Query) -> Self {
        Self { query, key: None, limit: None, select: None, expand: Vec::new(), wants_etags: false }
    }
}

pub(crate) struct Prepared {
    query: Query,
    key: Option<Key>,
    limit: Option<u64>,
    /// It selects the columns only if whole rows have to be read, for their ETags or joins.
    pub(super) shape: Shape,
    /// All the tables that it reads.
    pub(super) tables: Vec<String>,
    pub(crate) wants_etags: bool,
}

impl Prepared {
    pub(super) fn new(
        repository: &dyn Repository,
        rights: &Rights,
        request: ReadRequest,
    ) -> Result<Self> {
        let ReadRequest { mut query, key, limit, select, expand, wants_etags } = request;
        rights.check(query.table())?;

        let selected = select.as_ref().map(|names| query.select(names));
        let resolved = repository.resolve(selected.as_ref().unwrap_or(&query))?;

        let mut shown = None;
        if wants_etags || key.is_some() || !expand.is_empty() {
            shown = resolved.projection();
        } else if let Some(selected) = selected {
            query = selected;
        }
        let shape = Shape::new(&resolved.table, shown, &expand, &repository.catalog())?;
        let tables: Vec<_> = resolved.tables().into_iter().chain(shape.tables()).collect();
        rights.check_joined(tables.iter())?;

        let key = key.map(|parts| resolved.table.parse_key(&parts)).transpose()?;
        Ok(Self { query, key, limit, shape, tables, wants_etags })
    }

    /// The query for all the rows, rather than for a page.
    pub(super) fn limited(&self) -> Query {
        self.limit.map_or_else(|| self.query.clone(), |limit| self.query.limit(limit))
    }

    pub(super) async fn answer(&self, collector: &mut Collector<'_>) -> Result<Answer> {
        match &self.key {
            Some(key) => self.row(key, collector).await.map(Answer::Row),
            None => self.page(collector).await.map(Answer::Page),
        }
    }

    pub(super) async fn row(
        &self,
        key: &Key,
        collector: &mut Collector<'_>,
    ) -> Result<Option<Tagged>> {
        let Some(row) = collector.reader.get(self.query.table(), key).await? else {
            return Ok(None);
        };
        let etag = row.etag();
        Ok(Some(Tagged { found: self.present(row, collector).await?, etag }))
    }

    pub(super) async fn page(&self, collector: &mut Collector<'_>) -> Result<Page> {
        let size = page_size(self.limit)?;
        let page = page_within(&self.query, collector.reader, size, PAGE_BYTES).await?;
        let etags = self.wants_etags.then(|| page.rows.iter().map(Row::etag).collect());
        let mut rows = Vec::with_capacity(page.rows.len());
        for row in page.rows {
            rows.push(self.present(row, collector).await?);
        }
        Ok(Page { rows, next: page.next, etags })
    }

    /// One of the query's rows, as the caller asked to see it.
    pub(super) async fn present(
        &self,
        row: Row,
        collector: &mut Collector<'_>,
    ) -> Result<Expanded> {
        collector.add(row, &self.shape).await
    }
}
