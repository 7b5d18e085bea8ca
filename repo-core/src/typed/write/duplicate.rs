//! Telling a row's own duplicate key from one that a trigger on the master has run into.

use crate::error::Violated;
use crate::typed::{Context, Record, Storable, Storage};
use crate::{Error, ErrorKind, Filter, Query, Result, Table};

impl<S: Storable, C: Context> Storage<S, C> {
    /// Whether `error` says that the table has a row with one of the keys of `record`.
    pub(crate) async fn is_duplicate(&self, error: &Error, record: &Record<S>) -> Result<bool> {
        if error.kind() != ErrorKind::DuplicateKey {
            return Ok(false);
        }
        let table = self.database().repository().table(self.table())?;
        if !table.has_triggers {
            return Ok(true);
        }
        let keys = match error.violated() {
            Some(Violated::Table(origin)) if table.origin.starts_with(origin) => return Ok(true),
            Some(Violated::Index(name)) => return Ok(table.expression_keys.contains(name)),
            Some(Violated::Columns(columns)) => {
                let prefix = format!("{}.", table.name);
                let own = columns.iter().map(|column| column.strip_prefix(&prefix));
                let Some(key) = own.collect::<Option<Vec<_>>>() else { return Ok(false) };
                match self.holders(&key, record) {
                    Some(holders) => vec![holders],
                    // The master has given a part of it, so there is nothing to look for.
                    None => return Ok(true),
                }
            }
            // MariaDB names no table, and PostgreSQL may name a partition.
            _ => keys_of(&table).filter_map(|key| self.holders(&key, record)).collect(),
        };

        let transaction = self.enclose().await?;
        let reader = transaction.untyped().await?;
        for holders in keys {
            // Only a locking read sees past MySQL's snapshot, but it takes more than the right to read.
            if holders.exists(reader).await?
                || (!table.cannot_lock && holders.for_update().exists(reader).await?)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A query for the rows that equal `record` in these `columns`, if it has all of them.
    fn holders(&self, columns: &[&str], record: &Record<S>) -> Option<Query> {
        columns.iter().try_fold(Query::new(self.table()), |query, name| {
            let at = (0..record.slots.len()).find(|at| self.binding.column(*at).name == *name)?;
            Some(query.and(Filter::column(*name).refers_to(record.slots[at].value()?.clone())))
        })
    }
}

/// The columns of the primary key, and of each alternate one.
fn keys_of(table: &Table) -> impl Iterator<Item = Vec<&str>> {
    let primary = table.key_columns().map(|column| column.name.as_str()).collect();
    let unique = table.indexes.iter().filter(|index| index.unique);
    let alternate = unique.map(|index| index.columns.iter().map(|it| it.column.as_str()).collect());
    [primary].into_iter().chain(alternate)
}
