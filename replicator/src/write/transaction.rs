//! A transaction that runs on the master, and remembers what it wrote.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::capability::Request;
use nearcopy_core::{
    Catalog, Commit, Key, Plan, Query, Reader, Result, Row, Rows, Table, Transaction,
    TransactionOptions, Write, Written,
};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::commit::Touched;
use crate::replicator::Replicator;

/// Each side begins when it is first used, so one on local-only tables works in an outage.
pub(crate) struct WriteThrough {
    replicator: Arc<Replicator>,
    options: TransactionOptions,
    master: OnceCell<Box<dyn Transaction>>,
    local: OnceCell<Box<dyn Transaction>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    touched: Touched,
    savepoints: usize,
}

impl WriteThrough {
    pub(crate) fn new(replicator: Arc<Replicator>, options: TransactionOptions) -> Self {
        Self {
            replicator,
            options,
            master: OnceCell::new(),
            local: OnceCell::new(),
            state: Mutex::default(),
        }
    }

    async fn begun(&self, on_master: bool) -> Result<&dyn Transaction> {
        let (cell, repository) = match on_master {
            true => (&self.master, &self.replicator.master),
            false => (&self.local, &self.replicator.replica),
        };
        let begin = async || {
            let transaction = repository.begin(self.options).await?;
            let savepoints = self.state.lock().savepoints;
            for _ in 0..savepoints {
                transaction.savepoint().await?;
            }
            Result::<_>::Ok(transaction)
        };
        Ok(&**cell.get_or_try_init(begin).await?)
    }

    /// Makes a call on the side that has `table`.
    async fn on<'a, T, F>(
        &'a self,
        table: &str,
        call: impl FnOnce(&'a dyn Transaction) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        if self.replicator.is_owned(table) {
            return call(self.begun(false).await?).await;
        }
        self.replicator.require_up().await?;
        self.replicator.table(table)?;
        self.replicator.guard(async { call(self.begun(true).await?).await }).await
    }

    fn record(&self, table: &str, record: impl FnOnce(&mut Touched)) {
        if !self.replicator.is_owned(table) {
            record(&mut self.state.lock().touched);
        }
    }

    fn sides(&self) -> impl Iterator<Item = &Box<dyn Transaction>> {
        self.master.get().into_iter().chain(self.local.get())
    }
}

#[async_trait]
impl Reader for WriteThrough {
    fn catalog(&self) -> Arc<Catalog> {
        self.replicator.replica.catalog()
    }

    fn table(&self, name: &str) -> Result<Table> {
        self.replicator.table(name)
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.on(table, |side| side.get(table, key)).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.on(query.table(), |side| side.fetch(query)).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.on(query.table(), |side| side.count(query)).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.on(query.table(), |side| side.explain(query)).await
    }
}

#[async_trait]
impl Transaction for WriteThrough {
    async fn write(&self, write: &Write) -> Result<Written> {
        match self.on(write.table(), |side| side.write(write)).await {
            Ok(written) => {
                self.record(write.table(), |touched| touched.add(written.clone()));
                Ok(written)
            }
            Err(error) => Err(self.replicator.repair(write, error).await),
        }
    }

    async fn delete_keys(&self, table: &str, keys: &[Key]) -> Result<Vec<Row>> {
        let rows = self.on(table, |side| side.delete_keys(table, keys)).await?;
        self.record(table, |touched| {
            rows.iter().for_each(|row| touched.add(Written::new(Some(row.clone()), None)))
        });
        Ok(rows)
    }

    async fn truncate(&self, table: &str) -> Result<u64> {
        let rows = self.on(table, |side| side.truncate(table)).await?;
        self.record(table, |touched| _ = touched.wholesale.insert(table.to_owned()));
        Ok(rows)
    }

    async fn next_value(&self, table: &str, sequence: &str) -> Result<i64> {
        self.on(table, |side| side.next_value(table, sequence)).await
    }

    async fn savepoint(&self) -> Result<()> {
        for side in self.sides() {
            side.savepoint().await?;
        }
        self.state.lock().savepoints += 1;
        Ok(())
    }

    async fn end_savepoint(&self, keep: bool) -> Result<()> {
        for side in self.sides() {
            side.end_savepoint(keep).await?;
        }
        let mut state = self.state.lock();
        state.savepoints = state.savepoints.saturating_sub(1);
        state.touched.must_read |= !keep && !state.touched.rows.is_empty();
        Ok(())
    }

    async fn provide(&self, request: &mut Request) -> Result<()> {
        // Whoever is lent the connection may change the rows that were written.
        self.state.lock().touched.must_read = true;
        self.replicator.guard(async { self.begun(true).await?.provide(request).await }).await
    }

    /// The master goes first, since it is the likelier to refuse.
    async fn commit(self: Box<Self>) -> Result<Commit> {
        let Self { replicator, master, local, state, .. } = *self;
        nearcopy_core::backend::uncancellable(async move {
            let Some(master) = master.into_inner() else {
                return match local.into_inner() {
                    Some(local) => local.commit().await,
                    None => Ok(Commit::default()),
                };
            };
            if let Some(local) = local.get() {
                // This fails if the local side has, before it is too late to roll the master back.
                local.savepoint().await?;
                local.end_savepoint(true).await?;
            }
            let commit = replicator.commit(master, state.into_inner().touched).await?;
            if let Some(local) = local.into_inner() {
                let half = |error| {
                    format!("the master committed, and the local-only tables may not have: {error}")
                };
                local.commit().await.map_err(|error| {
                    nearcopy_core::ErrorKind::OutcomeUnknown.because(half(error))
                })?;
            }
            Ok(commit)
        })
        .await
    }
}
