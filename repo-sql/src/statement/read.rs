//! Queries.

use nearcopy_core::backend::{Expr, Resolved};
use nearcopy_core::{Key, Result, Table};

use super::writer::{MAIN, Writer};
use crate::connection::{Form, Statement};

const MOST_ROWS: u64 = i64::MAX as u64 / 2;

impl Writer<'_> {
    fn select_list(&self, table: &Table) -> String {
        self.dialect.select_list(table, &format!("{MAIN}."))
    }

    /// The clauses of a query from `FROM` on.
    fn clauses(&mut self, query: &Resolved, ordered: bool) -> Result<String> {
        let table = &query.table;
        let filter = Expr::all([query.filter.clone(), query.after_filter()]);
        let mut text =
            format!("FROM {} WHERE {}", self.from(table), self.condition(table, MAIN, &filter)?);
        for (number, term) in query.order.iter().enumerate().filter(|_| ordered) {
            let (column, value) = (term.field.column(table), self.field(table, MAIN, &term.field)?);
            let value = self.dialect.exact(column, &value);
            text += if number == 0 { " ORDER BY " } else { ", " };
            text += &match (column.nullable || !term.field.path.is_empty(), term.descending) {
                (true, descending) => self.dialect.nulls_last(&value, descending),
                (false, true) => value + " DESC",
                (false, false) => value,
            };
        }

        // Not every server takes an offset without a limit, or a sum of the two past 63 bits.
        if query.limit.is_some() || query.offset > 0 {
            text += &format!(" LIMIT {}", query.limit.unwrap_or(MOST_ROWS).min(MOST_ROWS));
        }
        if query.offset > 0 {
            text += &format!(" OFFSET {}", query.offset.min(MOST_ROWS));
        }
        Ok(text)
    }

    /// It returns whole JSON columns, where paths into them are selected.
    pub(crate) fn select(mut self, query: &Resolved) -> Result<Statement> {
        let (returned, list) = match query.projection().map(|projection| projection.sources()) {
            None => (query.table.clone(), self.select_list(&query.table)),
            Some(sources) => {
                let expression = |field| self.field(&query.table, MAIN, field);
                let expressions = sources.fields().iter().map(expression).collect::<Result<_>>()?;
                (sources.table().clone(), self.dialect.read_list(sources.table(), expressions))
            }
        };
        let lock = if query.for_update { self.dialect.lock_clause() } else { "" };
        let text = format!("SELECT {list} {}{lock}", self.clauses(query, true)?);
        Ok(self.finish(text, Some(&returned)))
    }

    pub(crate) fn count(mut self, query: &Resolved) -> Result<Statement> {
        let text = format!(
            "SELECT count(*) FROM (SELECT 1 AS one {}) AS counted",
            self.clauses(query, false)?
        );
        Ok(self.finish(text, None))
    }

    /// The rows with these keys, whether they pass the table's row filter or not.
    pub(crate) fn by_keys(mut self, table: &Table, keys: &[Key], lock: bool) -> Statement {
        let (keyed, lock) = (
            self.has_key(table, Some(MAIN), keys),
            if lock { self.dialect.lock_clause() } else { "" },
        );
        let text = format!(
            "SELECT {} FROM {} WHERE {keyed}{lock}",
            self.select_list(table),
            self.from(table)
        );
        self.finish(text, Some(table))
    }

    /// The clauses that find the rows above `after` and up to `last`, in the master's own order.
    pub(super) fn stretch(
        &mut self,
        table: &Table,
        filter: &Expr,
        after: Option<&Key>,
        last: Option<&Key>,
    ) -> Result<String> {
        let mut text =
            format!("FROM {} WHERE {}", self.from(table), self.condition(table, MAIN, filter)?);
        for (key, symbol) in [(after, ">"), (last, "<=")] {
            if let Some(key) = key {
                text += &format!(" AND {}", self.bound(table, symbol, key));
            }
        }
        Ok(text)
    }

    /// The condition that a row's key is `>`, or `<=`, `key`.
    fn bound(&mut self, table: &Table, symbol: &str, key: &Key) -> String {
        let mut parts = Vec::new();
        for (column, value) in table.key_columns().zip(key.iter()) {
            let name = self.dialect.operand(column, &self.column(MAIN, column));
            let value = self.dialect.index_value(column, value, &mut self.parameters);
            parts.push((column, self.dialect.in_key_order(column, &name), value));
        }

        // A comparison of rows takes one operator for all their columns.
        let has_own_operators =
            table.key_columns().any(|column| self.dialect.own_operator(column, symbol).is_some());
        if self.dialect.abilities().row_comparison && !has_own_operators {
            let (names, values): (Vec<_>, Vec<_>) =
                parts.into_iter().map(|(_, name, value)| (name, value)).unzip();
            return format!("({}) {symbol} ({})", names.join(", "), values.join(", "));
        }

        let compare =
            |at: usize, symbol: &str| self.compare(parts[at].0, &parts[at].1, symbol, &parts[at].2);
        let strict = &symbol[..1];
        let last = parts.len() - 1;
        let bound = (0..last).rev().fold(compare(last, symbol), |rest, at| {
            format!("({} OR ({} AND {rest}))", compare(at, strict), compare(at, "="))
        });
        // PostgreSQL finds no start for its index scan in an OR.
        if has_own_operators {
            format!("{} AND {bound}", compare(0, &format!("{strict}=")))
        } else {
            bound
        }
    }

    /// How many rows pass `filter`, and come after the key `after` if there is one.
    pub(crate) fn census(
        mut self,
        table: &Table,
        filter: &Expr,
        after: Option<&Key>,
    ) -> Result<Statement> {
        let text = format!("SELECT count(*) {}", self.stretch(table, filter, after, None)?);
        Ok(self.finish(text, None))
    }

    /// All rows that pass `filter`, in no order.
    pub(crate) fn unordered(mut self, table: &Table, filter: &Expr) -> Result<Statement> {
        let text = format!(
            "SELECT {} {}",
            self.select_list(table),
            self.stretch(table, filter, None, None)?
        );
        Ok(self.finish(text, Some(table)))
    }

    /// `limit` rows of `returned`, a projection of `table`, from the `skip`th after the key `after`.
    pub(crate) fn page(
        mut self,
        (table, returned): (&Table, &Table),
        filter: &Expr,
        after: Option<&Key>,
        skip: usize,
        limit: usize,
    ) -> Result<Statement> {
        let names = Vec::from_iter(table.key_columns().map(|column| self.column(MAIN, column)));
        let order = table
            .key_columns()
            .zip(&names)
            .map(|(column, name)| self.dialect.in_key_order(column, name));
        let (order, names) = (Vec::from_iter(order).join(", "), names.join(", "));
        let stretch = self.stretch(table, filter, after, None)?;
        let (list, form) = match self.dialect.cell_list(returned, &format!("{MAIN}.")) {
            Some(list) => (list, Form::Cells),
            None => (self.select_list(returned), Form::Usual),
        };
        let text = match skip {
            0 => format!("SELECT {list} {stretch} ORDER BY {order} LIMIT {limit}"),
            // Otherwise the select list would be computed for each row that is skipped.
            _ => format!(
                "SELECT {list} FROM (SELECT {names} {stretch} ORDER BY {order} LIMIT {limit} OFFSET {skip}) AS {MAIN}"
            ),
        };
        Ok(Statement { form, ..self.finish(text, Some(returned)) })
    }
}
