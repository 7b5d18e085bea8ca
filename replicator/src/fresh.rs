//! Reading past the replica, without letting a later read of it go back.

use std::sync::Arc;

use async_trait::async_trait;
use foldhash::HashSet;
use futures::TryStreamExt;
use nearcopy_core::capability::Cause;
use nearcopy_core::{
    Catalog, Key, Plan, Query, Reader, Result, Row, Rows, Transaction, TransactionOptions,
};

use crate::ledger::{RowId, id_of};
use crate::replicator::Replicator;
use crate::settle::Settling;

/// With more of the master's rows than this, those that only the replica has are not told apart.
const MAX_KEYS: usize = 200_000;

/// A snapshot of the master.
pub(crate) struct MasterSnapshot {
    replicator: Arc<Replicator>,
    snapshot: Box<dyn Transaction>,
}

impl MasterSnapshot {
    pub(crate) async fn begin(replicator: Arc<Replicator>) -> Result<Self> {
        replicator.await_visible().await?;
        let snapshot =
            replicator.guard(replicator.master.begin(TransactionOptions::read_only())).await?;
        Ok(Self { replicator, snapshot })
    }

    async fn settle(&self, rows: Vec<RowId>) -> Result<()> {
        self.replicator
            .settle(rows, Settling { overtake: true, ..Cause::Repair.into() })
            .await
            .map(drop)
    }

    /// The replica's row, or none if that cannot be read.
    async fn held(&self, table: &str, key: &Key) -> Option<Row> {
        self.replicator.replica.get(table, key).await.ok().flatten()
    }

    /// Settles the rows on which the two sides' answers to `query` differ.
    async fn align(&self, query: &Query) -> Result<()> {
        let (replicator, query, mut keys) =
            (&self.replicator, query.select_all(), HashSet::default());
        if replicator.tables.is_master_only(query.table()) {
            return Ok(());
        }
        let mut chunks = replicator.guard(self.snapshot.fetch(&query)).await?.try_chunks(500);
        while let Some(rows) = chunks.try_next().await.map_err(|failed| failed.1)? {
            let mut differing = Vec::new();
            for row in rows {
                differing.extend(
                    (self.held(query.table(), &row.key()).await.as_ref() != Some(&row))
                        .then(|| id_of(&row)),
                );
                keys.extend((keys.len() < MAX_KEYS).then(|| row.key()));
            }
            self.settle(differing).await?;
        }
        // Under a limit, each row that goes can uncover another that the master does not have.
        loop {
            let held = replicator.replica.fetch(&query).await?;
            let mut extra = held
                .try_filter(|row| std::future::ready(!keys.contains(&row.key())))
                .try_chunks(500);
            let mut changed = false;
            while let Some(rows) = extra.try_next().await.map_err(|failed| failed.1)? {
                let how = Settling { overtake: true, ..Cause::Repair.into() };
                changed |= !replicator
                    .settle(rows.iter().map(id_of).collect::<Vec<_>>(), how)
                    .await?
                    .is_empty();
            }
            if !changed {
                return Ok(());
            }
        }
    }
}

#[async_trait]
impl Reader for MasterSnapshot {
    fn catalog(&self) -> Arc<Catalog> {
        self.snapshot.catalog()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        let (row, held) = (
            self.replicator.guard(self.snapshot.get(table, key)).await?,
            self.held(table, key).await,
        );
        if row != held && !self.replicator.tables.is_master_only(table) {
            self.settle(row.iter().chain(&held).map(id_of).collect()).await?;
        }
        Ok(row)
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.align(query).await?;
        self.replicator.guard(self.snapshot.fetch(query)).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        let count = self.replicator.guard(self.snapshot.count(query)).await?;
        if self.replicator.replica.count(query).await.ok() != Some(count) {
            self.align(query).await?;
        }
        Ok(count)
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.snapshot.explain(query).await
    }
}
