//! Transactions on a master. An update or delete locks its row, checks it, and then writes.

use std::any::Any;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{Action, Mutation};
use nearcopy_core::capability::Request;
use nearcopy_core::{
    Catalog, Commit, Error, ErrorKind, Key, Plan, Query, Reader, Result, Row, Rows, Table,
    Transaction, TransactionOptions, Value, Write, Written,
};
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use super::database::Database;
use super::fit::{blame_column, check_kept};
use crate::connection::Lease;
use crate::error::after_commit_was_sent;
use crate::statement::key_batches;

/// Lends the connection of the transaction that it is asked of.
///
/// A replica does not see what is written through it until the feed or a resync brings that.
#[async_trait]
pub trait SqlConnectionCapability: Send + Sync {
    /// The connection, of whichever sqlx type. The transaction waits while it is lent.
    async fn lend_any(&self) -> Result<MappedMutexGuard<'_, dyn Any + Send>>;
}

impl dyn SqlConnectionCapability {
    /// The connection, as the sqlx type of this master, such as `SqliteConnection`.
    pub async fn lend<C: sqlx::Connection + 'static>(&self) -> Result<LentConnection<'_, C>> {
        let typed = MappedMutexGuard::try_map(self.lend_any().await?, |any| any.downcast_mut());
        typed
            .map(LentConnection)
            .map_err(|_| Error::invalid("the master's connection is of another type"))
    }
}

/// A sqlx connection inside a transaction. Do not commit or roll back through it.
pub struct LentConnection<'a, C>(MappedMutexGuard<'a, C>);

impl<C> Deref for LentConnection<'_, C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.0
    }
}

impl<C> DerefMut for LentConnection<'_, C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.0
    }
}

pub(super) struct SqlTransaction {
    database: Arc<Database>,
    token: String,
    read_only: bool,
    session: Arc<Mutex<Session>>,
}

struct Session {
    /// Gone once the transaction is committed or dropped, even if a capability outlives it.
    lease: Option<Lease>,
    failure: Option<Error>,
    savepoints: usize,
    lent: bool,
}

impl Session {
    fn lease(&mut self) -> Result<&mut Lease> {
        match (&self.failure, &mut self.lease) {
            (Some(failure), _) => Err(failure.clone().context("the transaction has failed")),
            (None, Some(lease)) => Ok(lease),
            (None, None) => Err(Error::invalid("the transaction has ended")),
        }
    }
}

impl SqlTransaction {
    pub(super) async fn begin(
        database: Arc<Database>,
        options: TransactionOptions,
    ) -> Result<Self> {
        let attempt = async || {
            let mut lease = database.pools.foreground.lease().await?;
            lease.in_transaction = true;
            let begun = database.server.begin(&mut lease, options).await;
            Result::<_>::Ok(begun.map(|token| (lease, token)))
        };
        let (mut lease, token) = match attempt().await? {
            // The connection may have died while it was idle.
            Err(error) if error.kind() == ErrorKind::MasterUnavailable => attempt().await??,
            begun => begun?,
        };
        let token = token.unwrap_or(lease.connection()?.session().to_owned());
        let session = Session { lease: Some(lease), failure: None, savepoints: 0, lent: false };
        Ok(Self {
            database,
            token,
            read_only: options.read_only,
            session: Arc::new(session.into()),
        })
    }

    /// Runs one call. Unless it ends in a way known to leave no trace, the transaction has failed:
    /// servers differ in what they keep after an error, and a write may take several statements.
    async fn call<T>(&self, call: impl AsyncFnOnce(&mut Lease) -> Result<T>) -> Result<T> {
        let session = &mut *self.session.lock().await;
        session.lease()?;
        let Some(lease) = &mut session.lease else {
            return Err(Error::invalid("the transaction has ended"));
        };
        session.failure = Some(Error::invalid("a call was cancelled midway"));
        let result = call(lease).await;
        use ErrorKind::{NotFound, PreconditionFailed, VersionConflict};
        session.failure = result
            .as_ref()
            .err()
            .filter(|e| !matches!(e.kind(), NotFound | VersionConflict | PreconditionFailed))
            .cloned();
        result
    }

    fn writable(&self, table: &str) -> Result<Table> {
        let table = self.table(table)?;
        match (self.read_only, &table.unwritable) {
            (true, _) => Err(Error::invalid("the transaction is read-only")),
            (_, Some(reason)) => Err(ErrorKind::Forbidden.because(reason).in_table(&table.name)),
            _ => Ok(table),
        }
    }

    async fn locked(&self, lease: &mut Lease, table: &Table, key: &Key) -> Result<Option<Row>> {
        Ok(lease
            .rows(&self.database.writer().by_keys(table, std::slice::from_ref(key), true))
            .await?
            .pop())
    }

    /// The row as it is stored after a write, which `returned` it or else put it under `key`.
    async fn stored(
        &self,
        lease: &mut Lease,
        table: &Table,
        returned: Option<Row>,
        key: Option<Key>,
    ) -> Result<Row> {
        let final_already =
            self.database.dialect().abilities().exact_returning && !table.has_triggers;
        let row = match (returned, key) {
            (Some(row), _) if final_already => Some(row),
            (Some(row), _) if row.key().contains(&Value::Null) => {
                return Err(ErrorKind::Constraint.because("the key needs a value"));
            }
            (Some(row), _) => self.locked(lease, table, &row.key()).await?,
            (None, Some(key)) => self.locked(lease, table, &key).await?,
            (None, None) => None,
        };
        row.ok_or_else(|| {
            ErrorKind::Constraint
                .because("a trigger, rule or policy on the master kept the row from being stored")
        })
    }

    async fn insert(&self, lease: &mut Lease, mutation: &Mutation) -> Result<Row> {
        let (table, values) = (&mutation.table, mutation.insertion());
        let statement = self.database.writer().insert(table, &values);
        if self.database.dialect().abilities().insert_returning {
            let returned = lease.rows(&statement).await?.pop();
            return self.stored(lease, table, returned, None).await;
        }
        let number = lease.execute(statement).await?.inserted_id;
        let part = |at: &usize| match mutation.value(*at).filter(|value| !value.is_null()) {
            Some(value) => Ok(value.clone()),
            None if table.columns[*at].automatic && number != 0 => Ok(number.into()),
            None => Err(Error::invalid(format!(
                "give {}: this master cannot return a key that it made",
                table.columns[*at].name
            ))),
        };
        self.stored(lease, table, None, Some(table.key.iter().map(part).collect::<Result<_>>()?))
            .await
    }

    async fn mutate(&self, lease: &mut Lease, mutation: &Mutation) -> Result<Written> {
        let table = &mutation.table;
        let (Action::Update(key) | Action::Delete(key)) = &mutation.action else {
            return Ok(Written::new(None, Some(self.insert(lease, mutation).await?)));
        };
        let old = mutation
            .check(key, self.locked(lease, table, key).await?.filter(|row| table.admits(row)))?;
        if let Action::Delete(_) = mutation.action {
            return match lease
                .execute(self.database.writer().delete(table, &[old.key()]))
                .await?
                .rows
            {
                0 => Err(ErrorKind::Constraint
                    .because("a trigger, rule or policy on the master kept the row")),
                _ => Ok(Written::new(Some(old), None)),
            };
        }
        let values = mutation.assignments(&old)?;
        if values.is_empty() {
            return Ok(Written::new(Some(old.clone()), Some(old)));
        }
        let returned = lease
            .rows(&self.database.writer().update(table, &old.key(), &values, &[]))
            .await?
            .pop();
        let part = |at: &usize| {
            values
                .iter()
                .find(|(set, _)| set == at)
                .map_or(&old.values()[*at], |(_, value)| value)
                .clone()
        };
        let key = (!self.database.dialect().abilities().exact_returning)
            .then(|| table.key.iter().map(part).collect());
        let new = self.stored(lease, table, returned, key).await?;
        Ok(Written::new(Some(old), Some(new)))
    }
}

#[async_trait]
impl Reader for SqlTransaction {
    fn catalog(&self) -> Arc<Catalog> {
        self.database.catalog.current.load_full()
    }

    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>> {
        self.table(table)?.coerce_key(key)?;
        self.call(async |lease| self.database.get(lease, table, key).await).await
    }

    async fn fetch(&self, query: &Query) -> Result<Rows> {
        self.explain(query).await?;
        self.call(async |lease| self.database.fetch(lease, query).await).await
    }

    async fn count(&self, query: &Query) -> Result<u64> {
        self.explain(query).await?;
        self.call(async |lease| self.database.count(lease, query).await).await
    }

    async fn explain(&self, query: &Query) -> Result<Plan> {
        self.database.explain(query)
    }
}

#[async_trait]
impl Transaction for SqlTransaction {
    async fn write(&self, write: &Write) -> Result<Written> {
        self.writable(write.table())?;
        let mutation = write.resolve(&self.catalog())?;
        let written = self.call(async |lease| {
            let written = self
                .mutate(lease, &mutation)
                .await
                .map_err(|error| blame_column(error, &mutation))?;
            check_kept(self.database.dialect(), &mutation, &written)?;
            mutation.check_generated(&written).map(|()| written)
        });
        written.await.map_err(|error| error.in_table(write.table()))
    }

    async fn delete_keys(&self, table: &str, keys: &[Key]) -> Result<Vec<Row>> {
        let table = self.writable(table)?;
        let keys: Vec<_> = keys
            .iter()
            .map(|key| Ok(table.coerce_key(key)?.into_owned()))
            .collect::<Result<_>>()?;
        let deleted = self.call(async |lease| {
            let mut deleted = Vec::new();
            for keys in key_batches(&keys) {
                let mut rows =
                    lease.rows(&self.database.writer().by_keys(&table, keys, true)).await?;
                rows.retain(|row| table.admits(row));
                if !rows.is_empty() {
                    let keys: Vec<_> = rows.iter().map(Row::key).collect();
                    lease.execute(self.database.writer().delete(&table, &keys)).await?;
                }
                deleted.extend(rows);
            }
            Ok(deleted)
        });
        deleted.await.map_err(|error| error.in_table(&table.name))
    }

    async fn truncate(&self, table: &str) -> Result<u64> {
        let statement = self.database.writer().delete_all(&self.writable(table)?)?;
        self.call(async |lease| Ok(lease.execute(statement).await?.rows))
            .await
            .map_err(|error| error.in_table(table))
    }

    async fn next_value(&self, _: &str, sequence: &str) -> Result<i64> {
        self.call(async |lease| self.database.server.next_value(lease, sequence).await).await
    }

    async fn savepoint(&self) -> Result<()> {
        let session = &mut *self.session.lock().await;
        let statement = format!("SAVEPOINT nearcopy_{}", session.savepoints);
        session.lease()?.execute(statement).await?;
        session.savepoints += 1;
        Ok(())
    }

    async fn end_savepoint(&self, keep: bool) -> Result<()> {
        let session = &mut *self.session.lock().await;
        let number = session
            .savepoints
            .checked_sub(1)
            .ok_or_else(|| Error::invalid("no savepoint is open"))?;
        if let (false, Some(lease)) = (keep, &mut session.lease) {
            // It fails if the server has rolled back everything, as MySQL does after a deadlock.
            let undone = lease.execute(format!("ROLLBACK TO SAVEPOINT nearcopy_{number}")).await;
            session.failure = undone.err().map(|error| session.failure.take().unwrap_or(error));
        }
        session.lease()?.execute(format!("RELEASE SAVEPOINT nearcopy_{number}")).await?;
        session.savepoints = number;
        Ok(())
    }

    async fn provide(&self, request: &mut Request) -> Result<()> {
        request.offer::<dyn SqlConnectionCapability>(self.session.clone());
        Ok(())
    }

    fn token(&self) -> Option<String> {
        Some(self.token.clone())
    }

    async fn commit(self: Box<Self>) -> Result<Commit> {
        let session = &mut *self.session.lock().await;
        if session.lent {
            // After an error that only the borrower saw, PostgreSQL would roll back without a word.
            session.lease()?.execute("SELECT 1").await?;
        }
        let lease = session.lease()?;
        lease.connection()?;
        let committed = lease.end("COMMIT").await.map_err(after_commit_was_sent);
        if committed.as_ref().is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown) {
            lease.spoil();
        }
        committed.map(|()| Commit::default())
    }
}

impl Drop for SqlTransaction {
    fn drop(&mut self) {
        if let Ok(mut session) = self.session.try_lock() {
            session.lease = None;
        }
    }
}

#[async_trait]
impl SqlConnectionCapability for Mutex<Session> {
    async fn lend_any(&self) -> Result<MappedMutexGuard<'_, dyn Any + Send>> {
        let mut session = self.lock().await;
        session.lease()?.connection()?;
        session.lent = true;
        let driver = MutexGuard::try_map(session, |session| {
            Some(session.lease().ok()?.connection().ok()?.driver())
        });
        driver.map_err(|_| Error::invalid("the transaction has ended"))
    }
}
