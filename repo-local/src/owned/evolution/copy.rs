//! Copying a store into another with different tables, which is how a primary key changes.

use std::sync::Arc;

use futures::TryStreamExt;
use nearcopy_core::backend::{LOCAL_PARTS, blocking, local_parts, new_object_number};
use nearcopy_core::capability::DefineCapability;
use nearcopy_core::{
    Column, Error, Filter, Query, Reader, Repository, Result, Row, Table, Transaction,
    TransactionOptions, Value, Write,
};

use crate::storage::View;
use crate::{Local, LocalOptions};

impl Local {
    /// Makes a new store with `tables`, from what `convert` makes of each row of one snapshot of
    /// this one. Rows may come in any order: references are checked at the end. Named sequences
    /// go on where they were. A large object comes along if its number is put into a field for one.
    /// After an error, delete the new directory.
    pub async fn copy_into(
        &self,
        options: LocalOptions,
        mut tables: Vec<Table>,
        mut convert: impl FnMut(Row) -> Result<Vec<Write>>,
    ) -> Result<Self> {
        let target = Self::open(options).await?;
        if !target.catalog().tables().is_empty() {
            return Err(Error::invalid(
                "the store to copy into has tables; choose a new directory",
            ));
        }
        if tables.iter().flat_map(|table| &table.columns).any(Column::is_large) {
            tables.push(local_parts()?);
        }
        let unlinked = tables.iter().map(|table| {
            let mut schema = (**table).clone();
            schema.foreign_keys.clear();
            Table::new(schema)
        });
        DefineCapability::define(&target, unlinked.collect::<Result<_>>()?, &Default::default())
            .await?;
        let (source, transaction) = (
            self.begin(TransactionOptions::read_only()).await?,
            target.begin(TransactionOptions::default()).await?,
        );
        self.copy_sequences(&target).await?;
        for table in source.catalog().tables().iter().filter(|table| table.name != LOCAL_PARTS) {
            let mut rows = source.fetch(&Query::new(&table.name)).await?;
            while let Some(row) = rows.try_next().await? {
                for write in convert(row)? {
                    transaction.write(&copy_objects(write, &*source, &*transaction).await?).await?;
                }
            }
        }
        transaction.commit().await?;
        DefineCapability::define(&target, tables, &Default::default()).await.map(|()| target)
    }

    async fn copy_sequences(&self, target: &Self) -> Result<()> {
        let source = Arc::clone(self.engine());
        let target = Arc::clone(target.engine());
        blocking(move || {
            let prefix = source.meta.key(crate::owned::sequences::SEQUENCES);
            let sequences = View::new(source.state()).prefix(&source.meta, &prefix);
            target.commit_meta(sequences.collect::<Result<_>>()?)
        })
        .await
    }
}

/// Copies the large objects whose numbers `write` sets, and returns it as it is then to be run.
async fn copy_objects(
    mut write: Write,
    source: &dyn Transaction,
    target: &dyn Transaction,
) -> Result<Write> {
    if source.table(LOCAL_PARTS).is_err() || target.table(LOCAL_PARTS).is_err() {
        return Ok(write);
    }
    let mutation = write.resolve(&target.catalog())?;
    for (at, column) in mutation.table.columns.iter().enumerate().filter(|(_, it)| it.is_large()) {
        let Some(mut number) = mutation.value(at).and_then(Value::as_i64) else { continue };
        let parts = Query::new(LOCAL_PARTS).and(Filter::column("lob").eq(number));
        // An object belongs to one row, so a second row gets a copy of its own.
        if parts.exists(target).await? {
            number = new_object_number();
            write = write.set(&column.name, number);
        }

        let mut parts = source.fetch(&parts).await?;
        while let Some(part) = parts.try_next().await? {
            let copy = Write::insert(LOCAL_PARTS)
                .set("lob", number)
                .set("part", part.get("part")?.clone())
                .set("bytes", part.get("bytes")?.clone());
            target.write(&copy).await?;
        }
    }
    Ok(write)
}
