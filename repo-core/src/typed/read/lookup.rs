//! Finding the row that has a primary key. On SQLite, a time in it may be stored in any spelling.

use crate::typed::binding::Binding;
use crate::typed::{Context, Storable, Storage};
use crate::value::sqlite_time;
use crate::{Filter, Key, Query, Result, Row, Value};

impl Binding {
    /// The key of `row` as its fields have it.
    pub(crate) fn key_of(&self, row: &Row) -> Key {
        let part = |(column, value): (&crate::Column, &Value)| {
            let time = self.is_time(&column.name).then(|| sqlite_time::read(value)).flatten();
            time.map_or_else(|| value.clone(), Value::Timestamp)
        };
        self.table.key_columns().zip(row.key().iter()).map(part).collect()
    }

    pub(crate) fn has_time_in_key(&self) -> bool {
        self.table.key_columns().any(|column| self.is_time(&column.name))
    }
}

impl<S: Storable, C: Context> Storage<S, C> {
    pub(crate) async fn row(&self, key: &Key) -> Result<Option<Row>> {
        match self.reader().await?.get(self.table(), key).await? {
            // Boxed, so that the future of a plain read stays small.
            None if self.binding.has_time_in_key() => Box::pin(self.otherwise_spelled(key)).await,
            row => Ok(row),
        }
    }

    async fn otherwise_spelled(&self, key: &Key) -> Result<Option<Row>> {
        let fields = S::model().key.iter().map(|part| &part.column);
        self.all().and(equal(fields, key)).query.at_most_one(self.reader().await?).await
    }

    /// `key` as the store spells it.
    pub(crate) async fn stored_key(&self, key: Key) -> Result<Key> {
        match self.binding.has_time_in_key() {
            true => Ok(self.row(&key).await?.map_or(key, |row| row.key())),
            false => Ok(key),
        }
    }

    /// The row, which nobody else can then change until the transaction ends.
    pub(crate) async fn locked(&self, key: &Key) -> Result<Option<Row>> {
        let (table, key) = (&self.binding.table, self.stored_key(key.clone()).await?);
        let has_key =
            equal(table.key_columns().map(|column| &column.name), &*table.coerce_key(&key)?);
        Query::filtered(self.table(), has_key).for_update().at_most_one(self.reader().await?).await
    }
}

fn equal<'a>(names: impl Iterator<Item = &'a String>, key: &Key) -> Filter {
    let parts = names.zip(key.iter()).map(|(name, it)| Filter::column(name).refers_to(it.clone()));
    parts.fold(Filter::all(), Filter::and)
}
