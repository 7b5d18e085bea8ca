//! How far, in its query's order, an answer of the master goes.

use nearcopy_core::backend::{Expr, Resolved, SortKey};
use nearcopy_core::{Row, Table};

#[derive(Default)]
pub(super) struct Extent {
    rows: u64,
    last: Option<Row>,
}

/// The place in a query's order up to which an answer has every row.
pub(super) struct End {
    table: Table,
    /// Holds for the rows after it.
    beyond: Expr,
}

impl Extent {
    pub(super) fn add(&mut self, row: &Row) {
        self.rows += 1;
        self.last = Some(row.clone());
    }

    /// Where the answer to `query` ends, if the rows of `copy` can be held against that. They cannot
    /// if the order follows a join, or if the copy still has the table's earlier columns.
    pub(super) fn end(self, mut query: Resolved, copy: &Table) -> Option<End> {
        let table = copy.clone();
        if query.limit.is_none_or(|limit| self.rows < limit) {
            return Some(End { table, beyond: Expr::Const(false) });
        }
        let Some(last) = self.last else { return Some(End { table, beyond: Expr::Const(true) }) };
        if last.table().shape() != copy.shape() {
            return None;
        }

        let value = |key: &SortKey| last.values().get(key.field.as_own()?).cloned();
        query.after = Some(query.order.iter().map(value).collect::<Option<_>>()?);
        Some(End { table, beyond: query.after_filter() })
    }
}

impl End {
    /// Whether the answer would have `row` if the master had it.
    pub(super) fn covers(&self, row: &Row) -> bool {
        row.table().shape() != self.table.shape() || !self.beyond.matches_alone(row)
    }
}
