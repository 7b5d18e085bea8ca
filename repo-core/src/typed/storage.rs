//! The operations on one type.

use std::marker::PhantomData;
use std::sync::Arc;

use super::binding::Binding;
use super::{
    Attribute, Condition, Context, Database, Operation, Parameters, Record, Select, Storable, Tx,
};
use crate::{Error, ErrorKind, Filter, Input, Key, Reader, Result};

/// The rows of one type. It is cheap to clone.
///
/// Each `try_` form reports as a value the absence or duplicate that the other reports as an error.
pub struct Storage<S, C = Database> {
    pub(super) binding: Arc<Binding>,
    pub(super) context: C,
    of: PhantomData<fn(S)>,
}

impl<S, C: Clone> Clone for Storage<S, C> {
    fn clone(&self) -> Self {
        Self { binding: self.binding.clone(), context: self.context.clone(), of: PhantomData }
    }
}

impl<S, C> std::fmt::Debug for Storage<S, C> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Storage({})", self.binding.table.name)
    }
}

impl<S, C: Context> Storage<S, C> {
    pub(super) fn new(binding: Arc<Binding>, context: C) -> Self {
        Self { binding, context, of: PhantomData }
    }

    /// The same storage, reading and writing in `transaction`. If that is of another database,
    /// each call fails.
    pub fn within<'a, 't>(&self, transaction: &'a Tx<'t>) -> Storage<S, &'a Tx<'t>> {
        Storage::new(self.binding.clone(), transaction)
    }

    /// The name of the table.
    pub fn table(&self) -> &str {
        &self.binding.table.name
    }

    pub(super) fn database(&self) -> &Database {
        self.context.parts().0
    }

    /// The transaction that it is [within](Storage::within), if any.
    pub(super) fn transaction(&self) -> Result<Option<&Tx<'_>>> {
        match self.context.parts() {
            (database, Some(_)) if self.binding.database != database.0.id => {
                let message = "the transaction belongs to another database than the storage does";
                Err(Error::invalid(message).in_table(self.table()))
            }
            (_, transaction) => Ok(transaction),
        }
    }

    pub(super) async fn reader(&self) -> Result<&dyn Reader> {
        Ok(match self.transaction()? {
            Some(transaction) => transaction.untyped().await?,
            None => self.database().repository(),
        })
    }
}

impl<S: Storable, C: Context> Storage<S, C> {
    pub(super) fn missing(&self, key: Key) -> Error {
        ErrorKind::NotFound.because("there is no such row").in_table(self.table()).at_key(key)
    }

    /// The row with this primary key. [`Storage::at`] has the compiler check the key.
    pub async fn load(&self, key: impl Into<Key>) -> Result<S> {
        let key = key.into();
        self.binding.load(&self.row(&key).await?.ok_or_else(|| self.missing(key))?)
    }

    /// The row with this primary key, if there is one.
    pub async fn try_load(&self, key: impl Into<Key>) -> Result<Option<S>> {
        self.row(&key.into()).await?.map(|row| self.binding.load(&row)).transpose()
    }

    /// The row with these values of the alternate key that has these `fields`.
    pub async fn load_by(&self, fields: &[&str], values: impl Into<Key>) -> Result<S> {
        let values = values.into();
        self.try_load_by(fields, values.clone()).await?.ok_or_else(|| self.missing(values))
    }

    /// The row with these values of an alternate key, if there is one.
    pub async fn try_load_by(&self, fields: &[&str], values: impl Into<Key>) -> Result<Option<S>> {
        let (values, mut unique) =
            (values.into(), S::model().indexes.iter().filter(|index| index.unique));
        let index = unique.find(|index| {
            index.columns.iter().map(|part| part.column.as_str()).eq(fields.iter().copied())
        });
        let Some(index) = index.filter(|_| values.len() == fields.len()) else {
            return Err(Error::invalid(format!(
                "{fields:?} with {} values is no alternate key",
                values.len()
            ))
            .in_table(self.table()));
        };
        let equal = |(field, value): (&&str, &crate::Value)| match index.members {
            Some(_) => Filter::column(*field).contains(value.clone()),
            None => Filter::column(*field).is_in([value.clone()]),
        };
        self.all()
            .and(fields.iter().zip(values.iter()).map(equal).fold(Filter::all(), Filter::and))
            .at_most_one()
            .await
    }

    /// The row with this primary key, as a record that tracks changes.
    pub async fn track(&self, key: impl Into<Key>) -> Result<Record<S>> {
        Record::loaded(&self.load(key).await?)
    }

    /// Loads every field of `record` again, and discards its changes.
    pub async fn reload(&self, record: &mut Record<S>) -> Result<()> {
        *record = self.track(record.key()?).await?;
        Ok(())
    }

    /// Loads `record` again, and tells whether its row exists.
    pub async fn try_reload(&self, record: &mut Record<S>) -> Result<bool> {
        let Some(fields) = self.try_load(record.key()?).await? else { return Ok(false) };
        *record = Record::loaded(&fields)?;
        Ok(true)
    }

    /// Adds a row, and returns it as it was stored. The store gives the `automatic` fields their
    /// values, whatever `fields` has; [`Storage::insert_explicit`] keeps those.
    pub async fn insert(&self, fields: &S) -> Result<S> {
        let mut record = Record::new(fields)?;
        self.insert_record(&mut record).await?;
        record.value()
    }

    /// As [`Storage::insert`], but an `automatic` field that is not 0 or `None` keeps its value.
    pub async fn insert_explicit(&self, fields: &S) -> Result<S> {
        let mut record = Record::explicit(fields)?;
        self.insert_record(&mut record).await?;
        record.value()
    }

    /// Adds a row, unless one has its primary or an alternate key. A transaction stays usable.
    /// A duplicate that a trigger runs into is an error.
    pub async fn try_insert(&self, fields: &S) -> Result<Option<S>> {
        let mut record = Record::new(fields)?;
        self.insert_if_new(&mut record).await?.then(|| record.value()).transpose()
    }

    /// Adds a row in which unset fields take their defaults, and refreshes `record`.
    pub async fn insert_record(&self, record: &mut Record<S>) -> Result<()> {
        self.write(Operation::Insert, record).await
    }

    /// Sends the dirty fields, checks the version if there is one, and refreshes `record`.
    /// [`Storage::overwrite`] sends them all.
    pub async fn update(&self, record: &mut Record<S>) -> Result<()> {
        self.write(Operation::Update, record).await
    }

    /// Updates the whole row from `fields`, checks the version if there is one, and returns the row
    /// as it was stored. Automatic fields, counters and large objects stay as they are.
    pub async fn overwrite(&self, fields: &S) -> Result<S> {
        let mut record = Record::loaded(fields)?;
        self.update(record.mark_all_dirty()?).await?;
        record.value()
    }

    /// Updates the row, and tells whether it exists.
    pub async fn try_update(&self, record: &mut Record<S>) -> Result<bool> {
        self.write_if_found(Operation::Update, record).await
    }

    /// Adds to a counter field, without a load and without a conflict.
    pub async fn add<T>(
        &self,
        key: impl Into<Key>,
        counter: Attribute<S, T>,
        amount: i64,
    ) -> Result<S> {
        let (mut record, at) = (Record::with_key(key)?, S::model().position(counter.name)?);
        if S::model().fields[at].role != super::model::Role::Counter {
            return Err(Error::invalid(format!("field {} is no counter", counter.name))
                .in_table(self.table()));
        }
        record.slots[at] =
            super::record::Slot { clean: Some(0.into()), dirty: Some(amount.into()) };
        self.update(&mut record).await?;
        record.value()
    }

    /// Removes the row with this key, whatever its version.
    pub async fn delete(&self, key: impl Into<Key>) -> Result<()> {
        self.delete_record(&Record::with_key(key)?).await
    }

    /// Removes the row with this key, and tells whether there was one.
    pub async fn try_delete(&self, key: impl Into<Key>) -> Result<bool> {
        self.write_if_found(Operation::Delete, &mut Record::with_key(key)?).await
    }

    /// Removes the row of `record`, and checks its version if that is set.
    pub async fn delete_record(&self, record: &Record<S>) -> Result<()> {
        self.write(Operation::Delete, &mut record.clone()).await
    }

    /// A query of all rows.
    pub fn all(&self) -> Select<S, C> {
        Select::new(self.clone(), Filter::all())
    }

    /// A query of the rows that pass `condition`, which the compiler has checked.
    pub fn filter(&self, condition: Condition<S>) -> Select<S, C> {
        self.all().filter(condition)
    }

    /// As [`Storage::query`], with values of mixed types, as in `("Oslo", 1.5, &ids)`.
    pub fn query_with(&self, filter: &str, values: impl Parameters) -> Result<Select<S, C>> {
        self.query(filter, values.to_values())
    }

    /// A query of the rows that pass `filter`, which names fields and joins of the type.
    pub fn query(
        &self,
        filter: &str,
        values: impl IntoIterator<Item = impl Into<Input>>,
    ) -> Result<Select<S, C>> {
        Ok(self.all().and(Filter::parse(filter)?.bind(values)?))
    }
}
