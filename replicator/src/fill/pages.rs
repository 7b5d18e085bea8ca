//! Reading a master's table page by page, with no transaction that outlasts a page.

use nearcopy_core::backend::{Expr, PageLimit, ScannedPage};
use nearcopy_core::{Key, Result, Row, Table};

use crate::replicator::Replicator;

/// Pages start small, in case rows are large, and grow to about this weight.
const PAGE_BYTES: usize = 8 << 20;
const FIRST_PAGE: usize = 64;
const LARGEST_PAGE: usize = 20_000;

pub(crate) struct Pages {
    table: Table,
    filter: Expr,
    after: Option<Key>,
    /// The size of the next page; none once the table has ended.
    rows: usize,
}

impl Pages {
    pub(crate) fn new(table: &Table, filter: Expr) -> Self {
        Self { table: table.clone(), filter, after: None, rows: FIRST_PAGE }
    }

    /// The next page, of at most `most` rows.
    pub(crate) async fn next(
        &mut self,
        replicator: &Replicator,
        most: usize,
    ) -> Result<Option<Vec<Row>>> {
        let limit = self.rows.min(most);
        if limit == 0 {
            return Ok(None);
        }
        let bounds = PageLimit { rows: limit, bytes: PAGE_BYTES };
        let ScannedPage { rows: page, is_last } = replicator
            .guard(replicator.source.scan(&self.table, &self.filter, self.after.as_ref(), bounds))
            .await?;
        let fitting = PAGE_BYTES.saturating_mul(page.len())
            / page.iter().map(Row::weight).sum::<usize>().max(1);
        self.rows = if is_last { 0 } else { fitting.clamp(1, (limit * 8).min(LARGEST_PAGE)) };
        self.after = page.last().map(Row::key);
        Ok(Some(page))
    }
}
