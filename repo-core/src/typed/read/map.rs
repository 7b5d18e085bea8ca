//! A table or an index as a sorted map.

use std::ops::{Bound, RangeBounds};

use futures::StreamExt;
use futures::stream::BoxStream;

use crate::typed::model::Role;
use crate::typed::{Context, Record, Select, Storable, Storage, Subset, Tx};
use crate::{Error, ErrorKind, Filter, Key, Order, Result, Value};

/// A live view of the rows, sorted by the primary key or by other fields.
///
/// Where several rows share a key, they are in the order of their primary keys, and `get` gives the
/// first. A row with a null in the key is not in the view.
#[must_use]
pub struct MapView<S, C = crate::typed::Database> {
    storage: Storage<S, C>,
    fields: Vec<String>,
    bounds: Vec<(Bound<Key>, Bound<Key>)>,
    reversed: bool,
    read_only: bool,
}

impl<S: Storable, C: Context> Storage<S, C> {
    /// The rows as a map from the primary key.
    pub fn map(&self) -> MapView<S, C> {
        let fields = S::model().key.iter().map(|part| part.column.clone()).collect();
        MapView {
            storage: self.clone(),
            fields,
            bounds: Vec::new(),
            reversed: false,
            read_only: false,
        }
    }

    /// The rows as a map from `fields`, which should be those of an index.
    pub fn map_by(&self, fields: &[&str]) -> Result<MapView<S, C>> {
        let view =
            MapView { fields: fields.iter().map(|field| (*field).into()).collect(), ..self.map() };
        self.database().repository().resolve(view.rows().untyped())?;
        fields.iter().try_for_each(|field| S::model().position(field).map(drop)).map(|()| view)
    }
}

impl<S: Storable, C: Context> MapView<S, C> {
    /// Only the keys in `range`. A bound may have fewer parts than the key.
    pub fn range<K: Into<Key> + Clone>(mut self, range: impl RangeBounds<K>) -> Self {
        self.bounds.push((
            range.start_bound().cloned().map(Into::into),
            range.end_bound().cloned().map(Into::into),
        ));
        self
    }

    /// From the last key to the first.
    pub fn reversed(self) -> Self {
        Self { reversed: !self.reversed, ..self }
    }

    /// A view that refuses every write.
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// The keys beyond `bound`, upwards or downwards.
    fn beyond(&self, bound: &Bound<Key>, up: bool) -> Filter {
        let (Bound::Included(key) | Bound::Excluded(key)) = bound else { return Filter::all() };
        let step = |later: Option<Filter>, (field, value): (&String, &Value)| {
            let (column, value) = (Filter::column(field), value.clone());
            let (past, from) = match up {
                true => (column.clone().gt(value.clone()), column.ge(value)),
                false => (column.clone().lt(value.clone()), column.le(value)),
            };
            Some(match later {
                Some(later) => from.and(past.or(later)),
                None if matches!(bound, Bound::Included(_)) => from,
                None => past,
            })
        };
        self.fields.iter().zip(key.iter()).rev().fold(None, step).unwrap_or_else(Filter::all)
    }

    /// The rows, as a query.
    pub fn rows(&self) -> Select<S, C> {
        let nullable = self.fields.iter().filter(|field| {
            S::model().position(field).is_ok_and(|at| S::model().fields[at].column.nullable)
        });
        let present = nullable.map(|field| Filter::column(field).ne(Value::Null));
        let within = self
            .bounds
            .iter()
            .flat_map(|(start, end)| [self.beyond(start, true), self.beyond(end, false)]);
        let order = self.fields.iter().chain(S::model().key.iter().map(|part| &part.column));
        let rows = self.storage.all().and(present.chain(within).fold(Filter::all(), Filter::and));
        rows.order_by(order.map(|field| Order { column: field.clone(), descending: self.reversed }))
    }

    /// The rows that have this key.
    pub fn duplicates(&self, key: impl Into<Key>) -> Result<Select<S, C>> {
        let key = key.into();
        if key.len() != self.fields.len() {
            return Err(Error::invalid(format!(
                "the key is ({}), not {} values",
                self.fields.join(", "),
                key.len()
            )));
        }
        Ok(self.fields.iter().zip(key.iter()).fold(self.rows(), |rows, (field, value)| {
            rows.and(Filter::column(field).eq(value.clone()))
        }))
    }

    /// The first row with this key.
    pub async fn get(&self, key: impl Into<Key>) -> Result<Option<S>> {
        self.duplicates(key)?.limit(1).at_most_one().await
    }

    /// Whether a row has this key.
    pub async fn contains(&self, key: impl Into<Key>) -> Result<bool> {
        self.duplicates(key)?.exists().await
    }

    /// The first row.
    pub async fn first(&self) -> Result<Option<S>> {
        self.rows().limit(1).at_most_one().await
    }

    /// The last row.
    pub async fn last(&self) -> Result<Option<S>> {
        let (storage, fields, bounds) =
            (self.storage.clone(), self.fields.clone(), self.bounds.clone());
        Self { storage, fields, bounds, ..*self }.reversed().first().await
    }

    /// Each row with its key.
    pub async fn entries(&self) -> Result<BoxStream<'static, Result<(Key, S)>>> {
        let fields = self.fields.clone();
        Ok(self
            .values()
            .await?
            .map(move |row| row.and_then(|row| Ok((key_of(&fields, &Record::loaded(&row)?)?, row))))
            .boxed())
    }

    /// The key of each row.
    pub async fn keys(&self) -> Result<BoxStream<'static, Result<Key>>> {
        Ok(self.entries().await?.map(|entry| Ok(entry?.0)).boxed())
    }

    /// Each row.
    pub async fn values(&self) -> Result<BoxStream<'static, Result<S>>> {
        self.rows().stream().await
    }

    /// Removes the rows with this key, and returns how many there were.
    pub async fn remove(&self, key: impl Into<Key>) -> Result<u64> {
        self.require(true, "")?;
        self.duplicates(key)?.delete_all().await
    }

    /// Adds a row, or replaces the one with its key and returns that, whatever its version.
    pub async fn insert(&self, fields: &S) -> Result<Option<S>> {
        self.put(&mut keyed(fields)?, Existing::Replace).await
    }

    /// The same, if the row is as `fields` says by its version: there is none for 0 or `None`, and
    /// otherwise it has that version. If not, this is a conflict.
    pub async fn insert_checked(&self, fields: &S) -> Result<Option<S>> {
        let at = S::model().version();
        self.require(at.is_some(), "the type has no version to check")?;
        let loaded = Record::loaded(fields)?;
        let version = at.and_then(|at| loaded.slots[at].value().cloned());
        self.put(&mut keyed(fields)?, Existing::Check(version.into())).await
    }

    /// Adds a row under the next number of its key's sequence, and returns it as it was stored.
    pub async fn append(&self, fields: &S) -> Result<S> {
        let mut record = Record::new(fields)?;
        let numbered = |at: &usize| {
            S::model().is_key(*at)
                && matches!(S::model().fields[*at].role, Role::Sequence(_) | Role::Automatic)
        };
        let at = (0..record.slots.len()).find(numbered);
        self.require(at.is_some(), "the key has no sequence to append by")?;
        at.into_iter().for_each(|at| record.slots[at].dirty = None);
        self.put(&mut record, Existing::Refuse).await?;
        record.value()
    }

    async fn put(&self, record: &mut Record<S>, existing: Existing) -> Result<Option<S>> {
        self.require(
            self.fields == self.storage.map().fields,
            "a view of an index can remove rows, but not insert them",
        )?;
        let transaction = self.storage.enclose().await?;
        let old = self.storage.within(&transaction).put(record, existing).await?;

        if !self.bounds.is_empty() {
            let in_view = self.duplicates(record.key()?)?.query;
            if !in_view.exists(transaction.untyped().await?).await? {
                let outside = Error::invalid("the key is outside the view's range");
                return Err(outside.in_table(self.storage.table()).at_key(record.key()?));
            }
        }
        transaction.commit().await.map(|_| old)
    }

    fn require(&self, holds: bool, otherwise: &str) -> Result<()> {
        match (self.read_only, holds) {
            (true, _) => Err(ErrorKind::Forbidden.because("the view is read-only")),
            (_, false) => Err(ErrorKind::Unsupported.because(otherwise)),
            _ => Ok(()),
        }
    }
}

/// What a write does about a row that has its key.
enum Existing {
    Refuse,
    Replace,
    /// It is replaced if it has this version.
    Check(Value),
}

impl<S: Storable> Storage<S, &Tx<'_>> {
    /// Inserts `record`, or gives its values to the row that has its key and returns that.
    async fn put(&self, record: &mut Record<S>, existing: Existing) -> Result<Option<S>> {
        let (row, version) = match existing {
            Existing::Refuse => (None, None),
            Existing::Replace => (self.locked(&record.key()?).await?, None),
            Existing::Check(version) => (self.locked(&record.key()?).await?, Some(version)),
        };
        let Some(row) = row else {
            if version.is_some_and(|version| !matches!(version, Value::Null | Value::Int(0))) {
                let gone = ErrorKind::VersionConflict.because("the row has been deleted");
                return Err(self
                    .context
                    .conflict(gone.in_table(self.table()).at_key(record.key()?)));
            }
            return self.insert_record(record).await.map(|()| None);
        };

        let mut stored = Record::from_row(&self.binding, &row)?;
        let old = stored.value()?;
        record.copy_to(&mut stored, Subset::Unequal)?;
        if let (Some(version), Some(at)) = (version, S::model().version()) {
            stored.slots[at].dirty = Some(version);
            // The version is not sent with additions alone, so counters are set.
            for slot in stored.slots.iter_mut().filter(|slot| slot.dirty.is_some()) {
                slot.clean = None;
            }
        }
        self.update(&mut stored).await.map(|()| Some(old))
    }
}

/// A record to insert, with the key that `fields` has.
fn keyed<S: Storable>(fields: &S) -> Result<Record<S>> {
    let mut record = Record::new(fields)?;
    Record::loaded(fields)?.copy_to(&mut record, Subset::Key).map(|()| record)
}

fn key_of<S: Storable>(fields: &[String], record: &Record<S>) -> Result<Key> {
    fields.iter().map(|field| Ok(record.get_named(field)?.cloned().into())).collect()
}
