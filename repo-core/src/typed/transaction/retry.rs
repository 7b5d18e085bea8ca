//! Running a transaction again after a conflict.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;

use crate::capability::Request;
use crate::typed::{Database, Tx};
use crate::{
    Aggregate, Catalog, Commit, Error, Key, Plan, Query, Reader, Result, Row, Rows, Table,
    Transaction, TransactionOptions, Write, Written,
};

const ATTEMPTS: u32 = 12;

impl Database {
    /// Runs `work` in a transaction and commits. After a conflict or deadlock it backs off and runs
    /// it again, up to 12 times in all.
    pub async fn retry<T>(&self, work: impl AsyncFn(&Tx<'_>) -> Result<T>) -> Result<T> {
        let mut attempts = 0;
        loop {
            let attempt = async {
                let transaction = self.begin().await?;
                let result = work(&transaction).await?;
                transaction.commit().await.map(|_| result)
            };
            attempts += 1;
            match attempt.await {
                Err(error) if error.is_conflict() && attempts < ATTEMPTS => {
                    back_off(attempts).await
                }
                result => return result,
            }
        }
    }

    /// The same, for `work` that has an error type of its own. That cannot be looked into, so `work`
    /// is run again if it fails, and the transaction's last call met a conflict.
    pub async fn retry_with<T, E: From<Error>>(
        &self,
        work: impl AsyncFn(&Tx<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempts = 0;
        loop {
            let conflicts = Conflicts::default();
            let attempt = async {
                let begun =
                    Tx::begin(self.clone(), TransactionOptions::default(), Some(conflicts.clone()));
                let transaction = conflicts.noting(begun.await)?;
                let result = work(&transaction).await?;
                conflicts.noting(transaction.commit().await)?;
                Ok(result)
            };
            attempts += 1;
            match attempt.await {
                Err(_) if conflicts.0.load(Relaxed) && attempts < ATTEMPTS => {}
                result => return result,
            }
            back_off(attempts).await;
        }
    }
}

async fn back_off(attempts: u32) {
    let longest = Duration::from_millis(1 << attempts.min(9));
    tokio::time::sleep(longest.mul_f64(rand::random())).await;
}

/// Whether the last call of a transaction met a conflict.
#[derive(Clone, Default)]
pub(crate) struct Conflicts(Arc<AtomicBool>);

impl Conflicts {
    /// `inner`, with the outcome of each read and write noted here.
    pub(crate) fn watch(&self, inner: Box<dyn Transaction>) -> Box<dyn Transaction> {
        Box::new(Watched { inner, conflicts: self.clone() })
    }

    pub(crate) fn note(&self, error: Option<&Error>) {
        self.0.store(error.is_some_and(Error::is_conflict), Relaxed);
    }

    fn noting<T>(&self, result: Result<T>) -> Result<T> {
        self.note(result.as_ref().err());
        result
    }
}

struct Watched {
    inner: Box<dyn Transaction>,
    conflicts: Conflicts,
}

#[async_trait]
impl Reader for Watched {
    fn catalog(&self) -> Arc<Catalog> {
        self.inner.catalog()
    }

    fn table(&self, name: &str) -> Result<Table> {
        self.inner.table(name)
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.conflicts.noting(self.inner.get(table, key).await)
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.conflicts.noting(self.inner.fetch(query).await)
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.conflicts.noting(self.inner.count(query).await)
    }

    async fn aggregate(&self, aggregate: &Aggregate) -> Result<Rows> {
        self.conflicts.noting(self.inner.aggregate(aggregate).await)
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.inner.explain(query).await
    }
}

#[async_trait]
impl Transaction for Watched {
    async fn write(&self, write: &Write) -> Result<Written> {
        self.conflicts.noting(self.inner.write(write).await)
    }

    async fn write_together(&self, writes: &[Write]) -> Result<Option<Vec<Written>>> {
        self.conflicts.noting(self.inner.write_together(writes).await)
    }

    async fn delete_keys(&self, table: &str, keys: &[Key]) -> Result<Vec<Row>> {
        self.conflicts.noting(self.inner.delete_keys(table, keys).await)
    }

    async fn truncate(&self, table: &str) -> Result<u64> {
        self.conflicts.noting(self.inner.truncate(table).await)
    }

    async fn next_value(&self, table: &str, sequence: &str) -> Result<i64> {
        self.conflicts.noting(self.inner.next_value(table, sequence).await)
    }

    async fn savepoint(&self) -> Result<()> {
        self.conflicts.noting(self.inner.savepoint().await)
    }

    /// Going back to a savepoint is what follows a conflict, and does not make it one of the past.
    async fn end_savepoint(&self, keep: bool) -> Result<()> {
        self.inner.end_savepoint(keep).await.inspect_err(|error| self.conflicts.note(Some(error)))
    }

    async fn provide(&self, request: &mut Request) -> Result<()> {
        self.conflicts.noting(self.inner.provide(request).await)
    }

    fn token(&self) -> Option<String> {
        self.inner.token()
    }

    async fn lasting_token(&self) -> Result<Option<String>> {
        self.inner.lasting_token().await
    }

    async fn commit(self: Box<Self>) -> Result<Commit> {
        self.inner.commit().await
    }
}
