//! Reading a master's table page by page, with no transaction that outlasts a page.

use nearcopy_core::backend::{Expr, PageLimit, ScannedPage};
use nearcopy_core::{Key, Result, Row, Table};

use super::master::Link;

/// Pages start small, so that the master does not send many large rows that find no room.
const FIRST_PAGE: usize = 64;
const LARGEST_PAGE: usize = 20_000;

pub(crate) struct Pages {
    table: Table,
    filter: Expr,
    max_bytes: usize,
    after: Option<Key>,
    /// The most rows of the next page; none once the table has ended.
    rows: usize,
}

impl Pages {
    pub(crate) fn new(table: &Table, filter: Expr, max_bytes: usize) -> Self {
        Self { table: table.clone(), filter, max_bytes, after: None, rows: FIRST_PAGE }
    }

    /// The next page, of at most `max_rows`.
    pub(crate) async fn next(&mut self, link: &Link, max_rows: usize) -> Result<Option<Vec<Row>>> {
        let limit = PageLimit { rows: self.rows.min(max_rows), bytes: self.max_bytes };
        if limit.rows == 0 {
            return Ok(None);
        }
        let scan = link.source.scan(&self.table, &self.filter, self.after.as_ref(), limit);
        let ScannedPage { rows: page, is_last } = link.guard(scan).await?;

        let weight = page.iter().map(Row::weight).sum::<usize>().max(1);
        let fitting = self.max_bytes.saturating_mul(page.len()) / weight;
        self.rows = if is_last { 0 } else { fitting.clamp(1, (limit.rows * 8).min(LARGEST_PAGE)) };
        self.after = page.last().map(Row::key);
        Ok(Some(page))
    }
}
