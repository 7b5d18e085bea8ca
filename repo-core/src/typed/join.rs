//! Following a declared join from a struct. The derive macro's accessors call this.

use super::binding::Binding;
use super::{Context, Model, Record, Select, Storable, Storage, cascade};
use crate::{Error, Filter, Result, Row, Value};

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
            filter = filter.and(cascade::matching(&to.name, to, value, here.column(from)));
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
