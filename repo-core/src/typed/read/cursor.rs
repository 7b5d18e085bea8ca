//! Stepping through a query's rows in both directions, and writing on the way.

use crate::query::step::{Direction, Spot};
use crate::typed::{Condition, Context, Record, Select, Storable};
use crate::{Error, Query, Result};

/// A place in the order of a query's rows.
///
/// It holds nothing open: each step finds the nearest row as they are then, which is quick if an
/// index gives the order. A new cursor is at both ends, and one that steps off an end waits there.
/// It keeps its place when its row is changed or deleted, so it can meet a row that moved again.
#[must_use]
pub struct Cursor<S, C = crate::typed::Database> {
    rows: Select<S, C>,
    place: Place,
    /// The row at that place, as it was last read or written.
    current: Option<Record<S>>,
}

enum Place {
    New,
    At(Spot),
    /// Beyond the last row in this direction.
    End(Direction),
}

impl<S: Storable, C: Context> Select<S, C> {
    /// A cursor over the rows. The query must have no limit, offset or page token.
    pub fn cursor(&self) -> Cursor<S, C> {
        Cursor { rows: self.clone(), place: Place::New, current: None }
    }
}

impl<S: Storable, C: Context> Cursor<S, C> {
    /// Moves to the next row, or for a new cursor to the first.
    pub async fn next(&mut self) -> Result<Option<S>> {
        self.step(Direction::Forward).await
    }

    /// Moves to the row before, or for a new cursor to the last.
    pub async fn previous(&mut self) -> Result<Option<S>> {
        self.step(Direction::Backward).await
    }

    /// Moves to the first row.
    pub async fn first(&mut self) -> Result<Option<S>> {
        self.move_to(self.rows.query.clone(), None, Direction::Forward).await
    }

    /// Moves to the last row.
    pub async fn last(&mut self) -> Result<Option<S>> {
        self.move_to(self.rows.query.clone(), None, Direction::Backward).await
    }

    /// Moves to the first row that passes `condition`, or else past the last. Later steps do not
    /// mind the condition.
    pub async fn seek(&mut self, condition: Condition<S>) -> Result<Option<S>> {
        self.move_to(self.rows.filter(condition).query, None, Direction::Forward).await
    }

    async fn step(&mut self, direction: Direction) -> Result<Option<S>> {
        let from = match &self.place {
            Place::End(end) if *end == direction => return Ok(None),
            Place::End(_) | Place::New => None,
            Place::At(spot) => Some(spot.clone()),
        };
        self.move_to(self.rows.query.clone(), from, direction).await
    }

    async fn move_to(
        &mut self,
        query: Query,
        from: Option<Spot>,
        direction: Direction,
    ) -> Result<Option<S>> {
        if query.is_windowed() {
            return Err(Error::invalid("a cursor's query can have no limit, offset or page token"));
        }
        let storage = &self.rows.storage;
        let found = query.step(storage.reader().await?, from.as_ref(), direction).await?;

        // It moves also to a row that cannot be loaded, so that the next step gets past that.
        self.current = None;
        let Some((row, spot)) = found else {
            self.place = Place::End(direction);
            return Ok(None);
        };
        self.place = Place::At(spot);
        let fields = storage.binding.load(&row)?;
        self.current = Some(Record::loaded(&fields)?);
        Ok(Some(fields))
    }

    /// The row that it is at, as it was last read or written.
    pub fn current(&self) -> Result<Option<S>> {
        self.current.as_ref().map(Record::value).transpose()
    }

    fn record(&self) -> Result<&Record<S>> {
        self.current.as_ref().ok_or_else(|| Error::invalid("the cursor is at no row"))
    }

    /// Changes the row that it is at, as [`Storage::modify`](crate::typed::Storage::modify) does. With a
    /// version, it conflicts if the row has changed since the cursor read it.
    pub async fn modify(&mut self, change: impl FnOnce(&mut S)) -> Result<S> {
        let (storage, mut record) = (&self.rows.storage, self.record()?.clone());
        if S::model().version().is_some() {
            record.edit(change)?;
            storage.update(&mut record).await?;
        } else {
            record = Record::loaded(&storage.modify(record.key()?, change).await?)?;
        }
        self.current.insert(record).value()
    }

    /// Removes the row that it is at, and checks its version if it has one.
    pub async fn delete(&mut self) -> Result<()> {
        self.rows.storage.delete_record(self.record()?).await?;
        self.current = None;
        Ok(())
    }
}
