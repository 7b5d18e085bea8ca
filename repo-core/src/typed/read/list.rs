//! A query's rows as a list, by position.

use std::ops::{Bound, RangeBounds};

use futures::TryStreamExt;

use crate::typed::{Context, Select, Storable, Storage};
use crate::{ErrorKind, Key, Result};

/// A live view of a query's rows by their positions, which count from 0 and move as rows come and go.
///
/// Finding a position reads the rows before it. A [`Cursor`](crate::typed::Cursor) is the way to go
/// through many.
#[must_use]
pub struct ListView<S, C = crate::typed::Database> {
    rows: Select<S, C>,
}

impl<S: Storable, C: Context> Storage<S, C> {
    /// The rows as a list, in the order of the primary key.
    pub fn list(&self) -> ListView<S, C> {
        self.all().list()
    }
}

impl<S: Storable, C: Context> Select<S, C> {
    /// The rows as a list.
    pub fn list(&self) -> ListView<S, C> {
        ListView {
            rows: self.with(self.query.with_plain_offset(self.storage.database().repository())),
        }
    }
}

impl<S: Storable, C: Context> ListView<S, C> {
    /// Only the positions in `range`, which then count from 0.
    pub fn range(&self, range: impl RangeBounds<u64>) -> Self {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(last) => Some(last.saturating_add(1)),
            Bound::Excluded(end) => Some(*end),
            Bound::Unbounded => None,
        };
        let length = end.map(|end| end.saturating_sub(start));
        Self { rows: self.rows.with(self.rows.query.slice(start, length)) }
    }

    /// The rows, as a query.
    pub fn rows(&self) -> Select<S, C> {
        self.rows.clone()
    }

    /// How many rows there are.
    pub async fn len(&self) -> Result<u64> {
        self.rows.count().await
    }

    /// Whether there is none.
    pub async fn is_empty(&self) -> Result<bool> {
        Ok(!self.rows.exists().await?)
    }

    /// The row at `position`.
    pub async fn get(&self, position: u64) -> Result<Option<S>> {
        self.range(position..=position).rows.at_most_one().await
    }

    /// The position of the row with this primary key, if it is in the list.
    pub async fn position(&self, key: impl Into<Key>) -> Result<Option<u64>> {
        let storage = &self.rows.storage;
        let Some(key) = storage.row(&key.into()).await?.map(|row| row.key()) else {
            return Ok(None);
        };
        let mut rows = storage.reader().await?.fetch(&self.rows.query).await?;
        let mut position = 0;
        while let Some(row) = rows.try_next().await? {
            if row.key() == key {
                return Ok(Some(position));
            }
            position += 1;
        }
        Ok(None)
    }

    /// Changes the row at `position`, as [`Storage::modify`] does.
    pub async fn modify(&self, position: u64, change: impl FnOnce(&mut S)) -> Result<S> {
        self.rows.storage.modify(self.key_at(position).await?, change).await
    }

    /// Removes the row at `position`, and returns it.
    pub async fn remove(&self, position: u64) -> Result<S> {
        let storage = &self.rows.storage;
        let record = storage.track(self.key_at(position).await?).await?;
        storage.delete_record(&record).await?;
        record.value()
    }

    async fn key_at(&self, position: u64) -> Result<Key> {
        let Select { storage, query } = self.range(position..=position).rows;
        let row = query.at_most_one(storage.reader().await?).await?;
        row.map(|row| storage.binding.key_of(&row)).ok_or_else(|| {
            let message = format!("the list has no position {position}");
            ErrorKind::NotFound.because(message).in_table(storage.table())
        })
    }
}
