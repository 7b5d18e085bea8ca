//! Moving through a query's rows by place or by position.

use super::Query;
use super::page::{PageToken, Place, order_id};
use super::projection::read_fields;
use super::resolve::Resolved;
use crate::{Reader, Result, Row, Value};

/// Where a row is in a query's order, whether or not it is still there.
#[derive(Clone)]
pub(crate) struct Spot(Vec<Value>);

/// The way to go through a query's order.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    Forward,
    Backward,
}

impl Query {
    /// Whether it leaves out some of the rows that pass its filter.
    pub(crate) fn is_windowed(&self) -> bool {
        self.limit.is_some() || self.offset > 0 || self.after.is_some()
    }

    /// The first row in `direction` that is beyond `from`, or with none the first of all.
    pub(crate) async fn step(
        &self,
        reader: &(impl Reader + ?Sized),
        from: Option<&Spot>,
        direction: Direction,
    ) -> Result<Option<(Row, Spot)>> {
        let mut query = Self { is_reversed: direction == Direction::Backward, ..self.limit(1) };
        let resolved = reader.resolve(&query)?;
        query.after = from.map(|Spot(values)| token(&resolved, values.clone()));

        let Some(row) = query.all(reader).await?.pop() else { return Ok(None) };
        let terms = Vec::from_iter(resolved.order.iter().map(|term| term.field.clone()));
        let spot = Spot(read_fields(&terms, row.as_row_of(&resolved.table)?, reader).await?);
        Ok(Some((row, spot)))
    }

    /// Its rows from position `start`, and at most `length` of them.
    pub(crate) fn slice(&self, start: u64, length: Option<u64>) -> Self {
        let left = self.limit.map(|limit| limit.saturating_sub(start));
        let limit = left.into_iter().chain(length).min();
        Self { limit, offset: self.offset.saturating_add(start), ..self.clone() }
    }

    /// The same rows, with an offset that counts from the page token. Otherwise the one that led to
    /// the token would not be skipped, and any other would be skipped whole.
    pub(crate) fn with_plain_offset(&self, reader: &(impl Reader + ?Sized)) -> Self {
        // A query that is wrong says so when it is run.
        let Some(resolved) = self.after.as_ref().and_then(|_| reader.resolve(self).ok()) else {
            return self.clone();
        };
        let after = resolved.after.clone().map(|values| token(&resolved, values));
        Self { after, offset: resolved.offset, ..self.clone() }
    }
}

fn token(Resolved { table, order, .. }: &Resolved, values: Vec<Value>) -> PageToken {
    PageToken::encode(order_id(table, order), table, order, &Place { values, offset: 0 })
}
