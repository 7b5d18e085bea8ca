//! A transaction that runs on the master, and remembers what it wrote.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::uncancellable;
use nearcopy_core::capability::Request;
use nearcopy_core::{
    Catalog, Commit, ErrorKind, Key, Plan, Query, Reader, Result, Row, Rows, Table, Transaction,
    TransactionOptions, Write, Written,
};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::commit::commit;
use super::repair::repair;
use super::touched::Touched;
use crate::parts::Parts;

/// While it holds locks on the master, a transaction waits for a repair for this share of `feed_wait`.
const REPAIR_SHARE: u32 = 3;

/// Each side begins when it is first used, so one on local-only tables works in an outage.
pub(crate) struct WriteThrough {
    parts: Arc<Parts>,
    options: TransactionOptions,
    /// Whether it repairs a conflict, which otherwise its owner does once it has ended.
    repairs: bool,
    master: OnceCell<Box<dyn Transaction>>,
    local: OnceCell<Box<dyn Transaction>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    touched: Touched,
    savepoints: usize,
}

#[derive(Clone, Copy)]
enum Side {
    Master,
    Local,
}

impl WriteThrough {
    pub(crate) fn new(parts: Arc<Parts>, options: TransactionOptions) -> Self {
        Self {
            parts,
            options,
            repairs: true,
            master: OnceCell::new(),
            local: OnceCell::new(),
            state: Mutex::default(),
        }
    }

    pub(super) fn without_repairs(parts: Arc<Parts>) -> Self {
        Self { repairs: false, ..Self::new(parts, TransactionOptions::default()) }
    }

    async fn begun(&self, side: Side) -> Result<&dyn Transaction> {
        let (cell, repository) = match side {
            Side::Master => (&self.master, &self.parts.link.master),
            Side::Local => (&self.local, &self.parts.replica),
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
        let Parts { directory, link, .. } = &*self.parts;
        if directory.is_local_only(table) {
            return call(self.begun(Side::Local).await?).await;
        }

        link.require_up().await?;
        directory.table(table)?;
        link.guard(async { call(self.begun(Side::Master).await?).await }).await
    }

    fn record(&self, table: &str, record: impl FnOnce(&mut Touched)) {
        if !self.parts.directory.is_local_only(table) {
            record(&mut self.state.lock().touched);
        }
    }

    fn sides(&self) -> impl Iterator<Item = &Box<dyn Transaction>> {
        self.master.get().into_iter().chain(self.local.get())
    }

    /// The master goes first, since it is the likelier to refuse.
    async fn commit_both(self) -> Result<Commit> {
        let touched = self.state.into_inner().touched;
        let (master, local) = match (self.master.into_inner(), self.local.into_inner()) {
            (None, None) => return Ok(Commit::default()),
            (None, Some(local)) => return local.commit().await,
            (Some(master), None) => return commit(&self.parts, master, touched).await,
            (Some(master), Some(local)) => (master, local),
        };

        // This fails if the local side has, before it is too late to roll the master back.
        local.savepoint().await?;
        local.end_savepoint(true).await?;

        let committed = commit(&self.parts, master, touched).await?;
        local.commit().await.map_err(|error| {
            let half =
                format!("the master committed, and the local-only tables may not have: {error}");
            ErrorKind::OutcomeUnknown.because(half)
        })?;
        Ok(committed)
    }
}

#[async_trait]
impl Reader for WriteThrough {
    fn catalog(&self) -> Arc<Catalog> {
        self.parts.replica.catalog()
    }

    fn table(&self, name: &str) -> Result<Table> {
        self.parts.directory.table(name)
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
        let limit = self.parts.options.feed_wait / REPAIR_SHARE;
        match self.on(write.table(), |side| side.write(write)).await {
            Ok(written) => {
                self.record(write.table(), |touched| touched.add(written.clone()));
                Ok(written)
            }
            Err(error) if self.repairs => Err(repair(&self.parts, write, error, Some(limit)).await),
            Err(error) => Err(error),
        }
    }

    async fn write_together(&self, writes: &[Write]) -> Result<Option<Vec<Written>>> {
        let Some(table) = writes.first().map(Write::table) else { return Ok(None) };
        let results = self.on(table, |side| side.write_together(writes)).await?;
        self.record(table, |touched| {
            results.iter().flatten().for_each(|written| touched.add(written.clone()))
        });
        Ok(results)
    }

    async fn delete_keys(&self, table: &str, keys: &[Key]) -> Result<Vec<Row>> {
        let rows = self.on(table, |side| side.delete_keys(table, keys)).await?;
        self.record(table, |touched| {
            rows.iter().for_each(|row| touched.add(Written::new(Some(row.clone()), None)));
        });

        // A trigger that keeps a row may have changed it instead.
        if rows.len() < keys.len() && self.table(table)?.has_triggers {
            let deleted = BTreeSet::from_iter(rows.iter().map(Row::key));
            for key in keys.iter().filter(|key| !deleted.contains(key)) {
                if let Some(kept) = self.get(table, key).await? {
                    self.record(table, |touched| {
                        touched.add(Written::new(Some(kept.clone()), Some(kept)))
                    });
                }
            }
        }
        Ok(rows)
    }

    async fn truncate(&self, table: &str) -> Result<u64> {
        let rows = self.on(table, |side| side.truncate(table)).await?;
        self.record(table, |touched| _ = touched.unlisted.insert(table.to_owned()));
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
        state.touched.is_uncertain |= !keep && !state.touched.rows.is_empty();
        Ok(())
    }

    async fn provide(&self, request: &mut Request) -> Result<()> {
        // Whoever is lent the connection may change the rows that were written.
        self.state.lock().touched.is_uncertain = true;
        self.parts
            .link
            .guard(async { self.begun(Side::Master).await?.provide(request).await })
            .await
    }

    async fn lasting_token(&self) -> Result<Option<String>> {
        // The master cannot tell what became of a local side.
        match (self.master.get(), self.local.get()) {
            (Some(master), None) => self.parts.link.guard(master.lasting_token()).await,
            _ => Ok(None),
        }
    }

    async fn commit(self: Box<Self>) -> Result<Commit> {
        uncancellable(self.commit_both()).await
    }
}
