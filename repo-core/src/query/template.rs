//! Queries that are prepared once and run with many values, with their rows lent to an encoder.
//!
//! ```text
//! Query with `?`s ── Template ── bind ── Bound ── Reader::read_into ── Sink
//!      once for each shape          once for each request
//! ```

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Query;
use super::expr::Field;
use super::page::{PageToken, Place, order_id};
use super::resolve::{Outline, Resolved, Window};
use crate::value::lent::Lent;
use crate::{Catalog, Filter, Input, Result, Row, Table, Value};

/// A query on one table, with its names looked up in one catalog.
pub struct Template {
    /// Tells it from every other in this process.
    id: u64,
    catalog: Arc<Catalog>,
    filter: Filter,
    outline: Outline,
    columns: Vec<usize>,
    order_id: u32,
}

impl Template {
    /// Prepares the filter, order and selection of `query`. There is none for a query that follows a
    /// join, or selects a part of a column.
    pub fn new(query: &Query, catalog: Arc<Catalog>) -> Result<Option<Self>> {
        static MADE: AtomicU64 = AtomicU64::new(0);

        let outline = Outline::new(query, &catalog)?;
        let columns = match &outline.select {
            Some(fields) => fields.iter().map(Field::as_own).collect(),
            None => Some(Vec::from_iter(0..outline.table.columns.len())),
        };
        let joins = outline.condition.joins()
            || outline.order.iter().any(|term| !term.field.path.is_empty());

        Ok(columns.filter(|_| !joins).map(|columns| Self {
            id: MADE.fetch_add(1, Relaxed),
            catalog,
            filter: query.filter.clone(),
            order_id: order_id(&outline.table, &outline.order),
            outline,
            columns,
        }))
    }

    /// Whether its names were looked up in this very catalog.
    pub fn is_for(&self, catalog: &Arc<Catalog>) -> bool {
        Arc::ptr_eq(&self.catalog, catalog)
    }

    /// The table read.
    pub fn table(&self) -> &Table {
        &self.outline.table
    }

    /// The positions of the selected columns, in the order of the selection.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// The query with `parameters` in place of its `?`s.
    pub fn bind<'a>(&'a self, parameters: &'a [Input], window: Window<'a>) -> Result<Bound<'a>> {
        let resolved = self.outline.bind(&self.filter, parameters, window)?;
        Ok(Bound { template: self, parameters, window, resolved })
    }

    /// A copy of a lent row, with null in the columns that a sink does not read.
    pub fn keep(&self, row: &[Lent<'_>]) -> Result<Row> {
        let ordered = self.outline.order.iter().map(|term| &term.field.position);
        let mut values = vec![Value::Null; row.len()];
        for at in self.columns.iter().chain(ordered) {
            row[*at].copy_to(&mut values[*at])?;
        }
        Row::new(self.table().clone(), values)
    }
}

/// A template with its values.
pub struct Bound<'a> {
    template: &'a Template,
    parameters: &'a [Input],
    window: Window<'a>,
    resolved: Resolved,
}

impl Bound<'_> {
    /// What it was made from.
    pub fn template(&self) -> &Template {
        self.template
    }

    /// The query, ready to plan.
    pub fn resolved(&self) -> &Resolved {
        &self.resolved
    }

    /// As [`identity`](super::identity), and never the bytes that it gives.
    pub fn identity(&self, rows: u64) -> Option<Vec<u8>> {
        let Window { limit, offset, after } = self.window;
        let limit = limit.filter(|limit| *limit <= rows)?;
        let after = after.map(PageToken::as_str);
        let question = (IS_BOUND, self.template.id, self.parameters, limit, offset, after);
        postcard::to_extend(&question, Vec::with_capacity(64)).ok()
    }
}

/// The first byte of an identity.
pub(super) const IS_BOUND: bool = true;

/// What is lent the rows of a [`Bound`] query, one after the other.
///
/// Each has one value for each column of the template's table, of which only those that are selected
/// or ordered by count.
pub trait Sink: Send {
    /// Takes the next row, and tells whether to go on.
    fn take(&mut self, row: &[Lent<'_>]) -> Result<ControlFlow<()>>;
}

/// A sink that passes one page of rows on to an encoder, and tells where the next page starts.
pub struct Pager<'a, E> {
    query: &'a Bound<'a>,
    encode: E,
    /// What the page still has room for.
    rows: u64,
    bytes: usize,
    /// The place in the order of the row that filled it.
    last: Option<Vec<Value>>,
    has_more: bool,
}

impl<'a, E: FnMut(&Template, &[Lent<'_>]) -> Result<()> + Send> Pager<'a, E> {
    /// The page has one row fewer than the query's limit, which tells whether more follow. It ends
    /// early with the row that takes it past `max_bytes`.
    pub fn new(query: &'a Bound<'a>, max_bytes: usize, encode: E) -> Self {
        let rows = query.window.limit.map_or(u64::MAX, |limit| limit.saturating_sub(1));
        Self { query, encode, rows, bytes: max_bytes, last: None, has_more: false }
    }

    /// Where the next page starts, if there is one.
    pub fn finish(self) -> Option<PageToken> {
        let values = self.last.filter(|_| self.has_more)?;
        let Template { outline: Outline { table, order, .. }, order_id, .. } = self.query.template;
        let place = Place { values, offset: self.query.window.offset };
        Some(PageToken::encode(*order_id, table, order, &place))
    }

    fn place_of(&self, row: &[Lent<'_>]) -> Result<Vec<Value>> {
        let value = |field: &Field| field.derive(&row[field.position].to_value()?, Value::clone);
        self.query.template.outline.order.iter().map(|term| value(&term.field)).collect()
    }
}

impl<E: FnMut(&Template, &[Lent<'_>]) -> Result<()> + Send> Sink for Pager<'_, E> {
    fn take(&mut self, row: &[Lent<'_>]) -> Result<ControlFlow<()>> {
        if self.rows == 0 || self.last.is_some() {
            self.has_more = true;
            // At its limit the query ends by itself, and a cache then knows that it has seen all.
            let is_at_limit = self.rows == 0;
            return Ok(if is_at_limit {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            });
        }

        let template = self.query.template;
        (self.encode)(template, row)?;

        let weight = template.columns.iter().map(|at| row[*at].weight()).sum();
        self.rows -= 1;
        match self.bytes.checked_sub(weight) {
            Some(left) if self.rows > 0 => self.bytes = left,
            _ => self.last = Some(self.place_of(row)?),
        }
        Ok(ControlFlow::Continue(()))
    }
}
