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
    /// The most rows of the next page.
    rows: usize,
    has_ended: bool,
}

impl Pages {
    pub(crate) fn new(table: &Table, filter: Expr, max_bytes: usize) -> Self {
        Self {
            table: table.clone(),
            filter,
            max_bytes,
            after: None,
            rows: FIRST_PAGE,
            has_ended: false,
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Starts over, with pages of the size that has been found to fit.
    pub(crate) fn rewind(&mut self) {
        self.after = None;
        self.has_ended = false;
    }

    /// The next page, of at most `max_rows`.
    pub(crate) async fn next(&mut self, link: &Link, max_rows: usize) -> Result<Option<Vec<Row>>> {
        let limit = PageLimit { rows: self.rows.min(max_rows), bytes: self.max_bytes };
        if self.has_ended || limit.rows == 0 {
            return Ok(None);
        }
        let scan = link.source.scan(&self.table, &self.filter, self.after.as_ref(), limit);
        let ScannedPage { rows: page, is_last } = link.guard(scan).await?;

        let weight = page.iter().map(Row::weight).sum::<usize>();
        if let Some(fitting) = self.max_bytes.saturating_mul(page.len()).checked_div(weight) {
            self.rows = fitting.clamp(1, (limit.rows * 8).min(LARGEST_PAGE));
        }
        self.has_ended = is_last;
        self.after = page.last().map(Row::key);
        Ok(Some(page))
    }
}
