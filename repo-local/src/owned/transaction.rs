//! Transactions on the application's tables.
//!
//! One transaction at a time may write. It takes the store's write lock at its first write or
//! locking read, or at once if it must be serializable, and so never fails at commit for another's
//! sake. Until then each read sees the latest commit. Additions to counters wait for the commit, so
//! a transaction that does nothing else keeps nobody waiting.

use std::sync::Arc;

use async_trait::async_trait;
use foldhash::HashMap;
use nearcopy_core::backend::{Mutation, blocking};
use nearcopy_core::{
    Aggregate, Catalog, Commit, Error, ErrorKind, Isolation, Key, Plan, Query, Reader, Result, Row,
    Rows, Transaction, TransactionOptions, Write, Written,
};
use parking_lot::Mutex;

use super::locks::Writer;
use super::mutate::Mutator;
use crate::Local;
use crate::storage::View;
use crate::table::Edit;

/// With more additions than this waiting, the transaction takes the lock and makes them.
const MAX_DEFERRED: usize = 64;

pub(crate) struct LocalTransaction {
    local: Local,
    read_only: bool,
    work: Arc<Mutex<Work>>,
    /// Lets one call in at a time, so that nobody waits for `work` on an async worker.
    turn: tokio::sync::Mutex<()>,
}

struct Work {
    edit: Edit,
    lock: Option<Writer>,
    deferred: Vec<Mutation>,
    /// The growth of the tables at each savepoint.
    savepoints: Vec<HashMap<String, i64>>,
    failure: Option<Error>,
}

impl LocalTransaction {
    pub(crate) async fn begin(local: Local, options: TransactionOptions) -> Result<Self> {
        let serializable = !options.read_only && options.isolation > Some(Isolation::ReadCommitted);
        let lock = if serializable { Some(local.0.locks.writer().await?) } else { None };
        let edit = Edit::new(local.engine(), local.engine().state());
        let work = Work { edit, lock, deferred: Vec::new(), savepoints: Vec::new(), failure: None };
        Ok(Self {
            local,
            read_only: options.read_only,
            work: Arc::new(work.into()),
            turn: Default::default(),
        })
    }

    async fn view(&self, table: &str, locking: bool) -> Result<View> {
        if locking {
            self.locked(|_, _| Ok(())).await?;
        }
        let _turn = self.turn.lock().await;
        // A change of the table that is under way must end before a row is read, to be written back.
        let is_first_use = self.work.lock().lock.is_some() && !self.local.0.locks.is_claimed(table);
        let _step = if is_first_use { Some(self.local.0.locks.next_step().await) } else { None };

        let work = self.work.lock();
        work.lock.iter().for_each(|writer| writer.claim(table));
        let mut edit = Edit::new(self.local.engine(), work.edit.view.state.clone());
        edit.view.overlay = work.edit.view.overlay.clone();
        if !self.read_only {
            edit.view.state = self.local.engine().state();
        }
        for addition in &work.deferred {
            Mutator { local: &self.local, edit: &mut edit }.apply(addition)?;
        }
        Ok(edit.view)
    }

    /// Runs `change` with the write lock held, off the async workers.
    async fn locked<T: Send + 'static>(
        &self,
        change: impl FnOnce(&Local, &mut Work) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.read_only {
            return Err(Error::invalid("the transaction is read-only"));
        }
        let _turn = self.turn.lock().await;
        let unlocked = self.work.lock().lock.is_none();
        let lock = if unlocked { Some(self.local.0.locks.writer().await?) } else { None };
        let locks = &self.local.0.locks;
        let step = if unlocked { locks.step().await? } else { locks.next_step().await };
        let (local, work) = (self.local.clone(), self.work.clone());
        blocking(move || {
            let _step = step;
            let work = &mut *work.lock();
            work.lock = work.lock.take().or(lock);
            work.edit.view.state = local.engine().state();
            for addition in std::mem::take(&mut work.deferred) {
                if let Err(error) =
                    (Mutator { local: &local, edit: &mut work.edit }).apply(&addition)
                {
                    work.failure.get_or_insert(error);
                }
            }
            let result = change(&local, work);
            if let Some(writer) = &work.lock {
                work.edit.changed.iter().for_each(|table| writer.claim(table));
            }
            result
        })
        .await
    }
}

impl Work {
    fn check(&self) -> Result<()> {
        self.failure
            .clone()
            .map_or(Ok(()), |error| Err(error.context("the transaction has failed")))
    }

    fn write(&mut self, local: &Local, write: &Write) -> Result<Written> {
        self.check()?;
        let mutation = write.resolve(&self.edit.view.state.catalog)?;
        let result = Mutator { local, edit: &mut self.edit }.apply(&mutation);
        use ErrorKind::{NotFound, PreconditionFailed, VersionConflict};
        self.failure = result
            .as_ref()
            .err()
            .filter(|e| !matches!(e.kind(), NotFound | VersionConflict | PreconditionFailed))
            .cloned();
        result
    }
}

#[async_trait]
impl Reader for LocalTransaction {
    fn catalog(&self) -> Arc<Catalog> {
        match self.read_only {
            true => self.work.lock().edit.view.state.catalog.clone(),
            false => self.local.catalog(),
        }
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.local.0.executor.get(&self.view(table, false).await?, table, key)
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.local.0.executor.fetch(self.view(query.table(), query.locks()).await?, query)
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.local.0.executor.count(self.view(query.table(), query.locks()).await?, query).await
    }

    async fn aggregate(&self, aggregate: &Aggregate) -> Result<Rows> {
        let query = aggregate.query();
        self.local.0.executor.aggregate(self.view(query.table(), query.locks()).await?, aggregate)
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.local.0.executor.explain(&self.view(query.table(), false).await?, query)
    }
}

#[async_trait]
impl Transaction for LocalTransaction {
    async fn write(&self, write: &Write) -> Result<Written> {
        let mutation = write.resolve(&self.catalog())?;
        let can_wait = |work: &Work| work.lock.is_none() && work.deferred.len() < MAX_DEFERRED;
        if mutation.only_increments() && !self.read_only {
            let view = self.view(write.table(), false).await?;
            let _turn = self.turn.lock().await;
            let mut work = self.work.lock();
            if can_wait(&work) {
                let mut preview = Edit::new(self.local.engine(), view.state.clone());
                preview.view = view;
                let written =
                    Mutator { local: &self.local, edit: &mut preview }.apply(&mutation)?;
                work.deferred.push(mutation);
                return Ok(written);
            }
        }
        let write = write.clone();
        self.locked(move |local, work| work.write(local, &write)).await
    }

    async fn delete_keys(&self, table: &str, keys: &[Key]) -> Result<Vec<Row>> {
        // A malformed key does not fail the transaction, so it must be found before any row goes.
        let schema = self.table(table)?;
        keys.iter().try_for_each(|key| schema.coerce_key(key).map(drop))?;
        let deletes: Vec<_> = keys.iter().map(|key| Write::delete(table, key.clone())).collect();
        self.locked(move |local, work| {
            let results = deletes.iter().map(|delete| work.write(local, delete));
            let existing = results
                .filter(|result| !result.as_ref().is_err_and(|e| e.kind() == ErrorKind::NotFound));
            existing.filter_map(|result| result.map(|written| written.old).transpose()).collect()
        })
        .await
    }

    async fn next_value(&self, _: &str, sequence: &str) -> Result<i64> {
        let (local, name) = (self.local.clone(), sequence.to_owned());
        blocking(move || local.0.sequences.next(local.engine(), &name, 0)).await
    }

    async fn savepoint(&self) -> Result<()> {
        self.locked(|_, work| {
            work.check()?;
            work.edit.view.overlay.savepoint();
            work.edit.releases.savepoint();
            work.savepoints.push(work.edit.growth.clone());
            Ok(())
        })
        .await
    }

    async fn end_savepoint(&self, keep: bool) -> Result<()> {
        self.locked(move |_, work| {
            if keep {
                work.check()?;
            }
            let growth =
                work.savepoints.pop().ok_or_else(|| Error::invalid("no savepoint is open"))?;
            work.edit.view.overlay.end_savepoint(keep);
            work.edit.releases.end_savepoint(keep);
            if !keep {
                (work.edit.growth, work.failure) = (growth, None);
            }
            Ok(())
        })
        .await
    }

    async fn commit(self: Box<Self>) -> Result<Commit> {
        let wrote = {
            let work = self.work.lock();
            work.lock.is_some() || !work.deferred.is_empty()
        };
        if wrote {
            self.locked(|local, work| {
                work.check()?;
                Mutator { local, edit: &mut work.edit }.discard_released()?;
                work.edit.commit()?;

                let engine = local.engine();
                if engine.options.sync_commits { engine.sync() } else { Ok(()) }
            })
            .await?;
        }
        Ok(Commit::default())
    }
}
