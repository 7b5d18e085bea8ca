//! One row, by a primary key that the compiler has checked.

use crate::typed::{Attribute, Context, Record, Storable, Storage};
use crate::{Key, Result};

/// A type whose primary key can be given as a `K`: a value for its one field, or a tuple with one for
/// each. The derive macro implements it.
#[diagnostic::on_unimplemented(
    message = "`{K}` is not the key of `{Self}`",
    label = "give a value of the key's type, or a tuple if it has several fields"
)]
pub trait Keyed<K> {
    /// The key as it is stored, with the adapters of its fields applied.
    fn stored_key(key: K) -> Result<Key>;
}

/// The place of one row, which may or may not be there. [`Storage::at`] makes it.
///
/// Its methods are those of [`Storage`], without the key.
#[must_use]
pub struct Entry<'a, S, C = crate::typed::Database> {
    storage: &'a Storage<S, C>,
    key: Result<Key>,
}

impl<S: Storable, C: Context> Storage<S, C> {
    /// The place of the row with this primary key, which must have the types of the key's fields.
    pub fn at<K>(&self, key: K) -> Entry<'_, S, C>
    where
        S: Keyed<K>,
    {
        Entry { storage: self, key: S::stored_key(key).map_err(|it| it.in_table(self.table())) }
    }
}

impl<S: Storable, C: Context> Entry<'_, S, C> {
    /// The key as it is stored, for any other call that takes one.
    pub fn key(&self) -> Result<Key> {
        self.key.clone()
    }

    /// The row.
    pub async fn load(self) -> Result<S> {
        self.storage.load(self.key?).await
    }

    /// The row, if there is one.
    pub async fn try_load(self) -> Result<Option<S>> {
        self.storage.try_load(self.key?).await
    }

    /// The row, as a record that tracks changes.
    pub async fn track(self) -> Result<Record<S>> {
        self.storage.track(self.key?).await
    }

    /// Loads the row, changes it and updates it, as [`Storage::modify`] does.
    pub async fn modify(self, change: impl FnOnce(&mut S)) -> Result<S> {
        self.storage.modify(self.key?, change).await
    }

    /// Adds to a counter field.
    pub async fn add<T>(self, counter: Attribute<S, T>, amount: i64) -> Result<S> {
        self.storage.add(self.key?, counter, amount).await
    }

    /// Removes the row, whatever its version.
    pub async fn delete(self) -> Result<()> {
        self.storage.delete(self.key?).await
    }

    /// Removes the row, and tells whether there was one.
    pub async fn try_delete(self) -> Result<bool> {
        self.storage.try_delete(self.key?).await
    }
}
