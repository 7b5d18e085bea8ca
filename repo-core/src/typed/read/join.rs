//! From a row to those that it is joined to, or that refer to it.

use futures::{StreamExt, TryStreamExt, stream};

use crate::query::cascade::{leading_to, matching};
use crate::typed::binding::Binding;
use crate::typed::{Context, Model, Record, Select, Storable, Storage};
use crate::{Error, Filter, Key, Result, Row, Rows, Value};

/// The type that a join or a reference leads to.
///
/// Only [`target`] asks that it is [`Storable`], so the compiler says once that it is not.
pub struct Target<T> {
    /// A function, since two types may refer to each other.
    pub model: fn() -> &'static Model,
    load: fn(&Binding, &Row) -> Result<T>,
}

/// `T` as a target.
pub fn target<T: Storable>() -> Target<T> {
    Target { model: T::model, load: Binding::load }
}

impl<T> Target<T> {
    /// The rows that the join of this name leads to from `record`.
    pub fn rows<S: Storable, C: Context>(
        &self,
        record: &S,
        join: &str,
        context: C,
    ) -> Result<Select<T, C>> {
        let database = context.parts().0;
        let here = database.binding(S::model())?;
        let there = database.binding((self.model)())?;
        let record = Record::loaded(record)?;

        let mut filter = Filter::all();
        for (from, to) in database.join(&here, join)?.columns {
            let from = field_of(&here, &from)?;
            let to = &there.model.fields[field_of(&there, &to)?].column;
            let value = record.slots[from].value().unwrap_or(&Value::Null);
            filter = filter.and(matching(&to.name, to, value, here.column(from)));
        }
        Ok(Select::new(Storage::new(there, context), filter))
    }

    /// The same, for a join to one row.
    pub async fn row<S: Storable, C: Context>(
        self,
        record: &S,
        join: &str,
        context: C,
    ) -> Result<Option<T>> {
        let Select { storage, query } = self.rows(record, join, context)?;
        let row = query.at_most_one(storage.reader().await?).await?;
        row.map(|row| (self.load)(&storage.binding, &row)).transpose()
    }
}

fn field_of(binding: &Binding, column: &str) -> Result<usize> {
    let found = (0..binding.model.fields.len()).find(|at| binding.column(*at).name == column);
    found.ok_or_else(|| {
        Error::invalid(format!("{} has no field for column {column}", binding.model.name))
    })
}

impl<S: Storable, C: Context> Storage<S, C> {
    /// The rows, of any table, that refer to the row with this key: once for each field that does.
    pub async fn referrers(&self, key: impl Into<Key>) -> Result<Rows> {
        let (key, reader, mut found) = (key.into(), self.reader().await?, Vec::new());
        let row = self.row(&key).await?.ok_or_else(|| self.missing(key))?;
        for child in reader.catalog().tables() {
            for reference in &child.foreign_keys {
                if reference.table == self.table() {
                    found.push(Result::<_>::Ok(
                        reader.fetch(&leading_to(&child, &reference.columns, &row)?).await?,
                    ));
                }
            }
        }
        Ok(stream::iter(found).try_flatten().boxed())
    }
}
