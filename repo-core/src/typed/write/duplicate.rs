//! Telling a row's own duplicate key from one that a trigger on the master has run into.

use crate::typed::{Context, Record, Storable, Storage};
use crate::{Error, ErrorKind, Filter, Query, Result, Table};

impl<S: Storable, C: Context> Storage<S, C> {
    /// Whether `error` says that the table has a row with one of the keys of `record`.
    pub(crate) async fn is_duplicate(&self, error: &Error, record: &Record<S>) -> Result<bool> {
        if error.kind() != ErrorKind::DuplicateKey {
            return Ok(false);
        }
        let table = self.database().repository().table(self.table())?;
        let is_named = error.violated().is_some_and(|origin| table.origin.starts_with(origin));
        if !table.has_triggers || is_named {
            return Ok(true);
        }

        // MariaDB names no table, and PostgreSQL may name a partition.
        let transaction = self.enclose().await?;
        let reader = transaction.untyped().await?;
        for holders in self.holders_of_keys(&table, record) {
            // Only a locking read sees past MySQL's snapshot, but it takes more than the right to read.
            if holders.exists(reader).await?
                || (!table.cannot_lock && holders.for_update().exists(reader).await?)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// For each key of `table` that `record` has all of, a query for the row that has it.
    fn holders_of_keys(&self, table: &Table, record: &Record<S>) -> Vec<Query> {
        let equal = |name: &String| {
            let at = (0..record.slots.len()).find(|at| self.binding.column(*at).name == *name)?;
            Some(Filter::column(name).refers_to(record.slots[at].value()?.clone()))
        };
        let primary = table.key_columns().map(|column| equal(&column.name)).collect();
        let alternate = table.indexes.iter().filter(|index| index.unique).map(|index| {
            index.columns.iter().map(|part| equal(&part.column)).collect::<Option<Vec<_>>>()
        });
        let keys = [primary].into_iter().chain(alternate).flatten();
        let query = |key: Vec<_>| key.into_iter().fold(Query::new(&table.name), |q, it| q.and(it));
        keys.map(query).collect()
    }
}
