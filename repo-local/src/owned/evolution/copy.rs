//! Copying a store into another with different tables, which is how a primary key changes.

use std::sync::Arc;

use futures::TryStreamExt;
use nearcopy_core::backend::blocking;
use nearcopy_core::capability::DefineCapability;
use nearcopy_core::{
    Error, Query, Reader, Repository, Result, Row, Table, TransactionOptions, Write,
};

use crate::storage::View;
use crate::{Local, LocalOptions};

impl Local {
    /// Makes a new store with `tables`, from what `convert` makes of each row of one snapshot of
    /// this one. Rows may come in any order: references are checked at the end. Named sequences
    /// go on where they were. After an error, delete the new directory.
    pub async fn copy_into(
        &self,
        options: LocalOptions,
        tables: Vec<Table>,
        mut convert: impl FnMut(Row) -> Result<Vec<Write>>,
    ) -> Result<Self> {
        let target = Self::open(options).await?;
        if !target.catalog().tables().is_empty() {
            return Err(Error::invalid(
                "the store to copy into has tables; choose a new directory",
            ));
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
        for table in source.catalog().tables() {
            let mut rows = source.fetch(&Query::new(&table.name)).await?;
            while let Some(row) = rows.try_next().await? {
                for write in convert(row)? {
                    transaction.write(&write).await?;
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
