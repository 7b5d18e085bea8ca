//! The members of a collection field as the keys of a sorted map.

use std::collections::BTreeSet;
use std::ops::{Bound, RangeBounds};

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::cursor::{SortOptions, sort};
use crate::typed::{Context, Select, Storable, Storage};
use crate::{Error, ErrorKind, Filter, Key, Members, Result, Row, Type, Value};

/// A live view in which a row comes once under each member of one of its collections.
///
/// Calls that take a key use the field's index. Those that go through the keys read and sort the
/// table, on disk if it is large.
#[must_use]
pub struct MemberMap<S, C = crate::typed::Database> {
    storage: Storage<S, C>,
    at: usize,
    members: Members,
    key_type: Type,
    bounds: Vec<(Bound<Key>, Bound<Key>)>,
    reversed: bool,
    read_only: bool,
}

impl<S: Storable, C: Context> Storage<S, C> {
    /// The rows as a map from the `members` of a collection field.
    pub fn map_by_members(&self, field: &str, members: Members) -> Result<MemberMap<S, C>> {
        let at = S::model().position(field)?;
        let key_type = self.binding.column(at).ty.member(members).cloned();
        let key_type =
            key_type.ok_or_else(|| Error::invalid(format!("field {field} has no such members")))?;
        Ok(MemberMap {
            storage: self.clone(),
            at,
            members,
            key_type,
            bounds: Vec::new(),
            reversed: false,
            read_only: false,
        })
    }
}

impl<S: Storable, C: Context> MemberMap<S, C> {
    /// Only the keys in `range`.
    pub fn range<K: Into<Value> + Clone>(mut self, range: impl RangeBounds<K>) -> Result<Self> {
        let key = |bound: Bound<&K>| match bound {
            Bound::Included(key) => {
                self.key_type.coerce(key.clone().into()).map(|key| Bound::Included(key.into()))
            }
            Bound::Excluded(key) => {
                self.key_type.coerce(key.clone().into()).map(|key| Bound::Excluded(key.into()))
            }
            Bound::Unbounded => Ok(Bound::Unbounded),
        };
        self.bounds.push((key(range.start_bound())?, key(range.end_bound())?));
        Ok(self)
    }

    /// From the last key to the first.
    pub fn reversed(self) -> Self {
        Self { reversed: !self.reversed, ..self }
    }

    /// A view that refuses to remove.
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// The rows that have this key, in the order of their primary keys.
    pub fn duplicates(&self, key: impl Into<Value>) -> Result<Select<S, C>> {
        let (key, column) = (
            self.key_type.coerce(key.into())?,
            Filter::column(&S::model().fields[self.at].column.name),
        );
        Ok(self.storage.all().and(match self.members {
            _ if !self.bounds.iter().all(|range| range.contains(&Key::from(key.clone()))) => {
                !Filter::all()
            }
            Members::Keys => column.has_key(key),
            Members::Values => column.contains(key),
        }))
    }

    /// The first row with this key.
    pub async fn get(&self, key: impl Into<Value>) -> Result<Option<S>> {
        self.duplicates(key)?.limit(1).at_most_one().await
    }

    /// Whether a row has this key.
    pub async fn contains(&self, key: impl Into<Value>) -> Result<bool> {
        self.duplicates(key)?.exists().await
    }

    /// Removes the rows with this key, and returns how many there were.
    pub async fn remove(&self, key: impl Into<Value>) -> Result<u64> {
        match self.read_only {
            true => Err(ErrorKind::Forbidden.because("the view is read-only")),
            false => self.duplicates(key)?.delete_all().await,
        }
    }

    /// Each key with each of its rows.
    pub async fn entries(&self) -> Result<BoxStream<'static, Result<(Key, S)>>> {
        self.sorted(self.reversed).await
    }

    /// Each key, once for each of its rows.
    pub async fn keys(&self) -> Result<BoxStream<'static, Result<Key>>> {
        Ok(self.entries().await?.map_ok(|(key, _)| key).boxed())
    }

    /// Each row, once for each of its keys.
    pub async fn values(&self) -> Result<BoxStream<'static, Result<S>>> {
        Ok(self.entries().await?.map_ok(|(_, row)| row).boxed())
    }

    /// The first entry.
    pub async fn first(&self) -> Result<Option<(Key, S)>> {
        self.sorted(self.reversed).await?.try_next().await
    }

    /// The last entry.
    pub async fn last(&self) -> Result<Option<(Key, S)>> {
        self.sorted(!self.reversed).await?.try_next().await
    }

    async fn sorted(&self, reversed: bool) -> Result<BoxStream<'static, Result<(Key, S)>>> {
        type Entry = ((Key, Key), Vec<Value>);
        let (binding, reader) = (self.storage.binding.clone(), self.storage.reader().await?);
        let entries = |row: Row| {
            let members =
                self.members.of(binding.value(&row, self.at)?, &binding.column(self.at).ty);
            let mut keys: BTreeSet<Key> = members
                .filter(|member| !member.is_null())
                .map(|member| member.clone().into())
                .collect();
            keys.retain(|key| self.bounds.iter().all(|range| range.contains(key)));
            Result::<_>::Ok(
                stream::iter(keys).map(move |key| Ok(((key, row.key()), row.values().to_vec()))),
            )
        };
        let (table, rows) = (
            reader.table(self.storage.table())?,
            reader.fetch(self.storage.all().untyped()).await?,
        );
        let compare =
            move |a: &Entry, b: &Entry| if reversed { b.0.cmp(&a.0) } else { a.0.cmp(&b.0) };
        let sorted =
            sort(rows.map(|row| entries(row?)).try_flatten(), compare, SortOptions::default())
                .await?;
        let load = move |((key, _), values): Entry| {
            Ok((key, binding.load(&Row::new(table.clone(), values)?)?))
        };
        Ok(sorted.map(move |entry| load(entry?)).boxed())
    }
}
