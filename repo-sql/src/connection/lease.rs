//! A connection in use, and the rule that one in an unknown state is never used again.

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{self, Object};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::{Error, ErrorKind, Result, Row, Rows};
use tokio::sync::OwnedSemaphorePermit;

use super::cells::Cells;
use super::driver::{Connection, Executed};
use super::manager::Manager;
use super::spool::spool;
use super::statement::{Effect, Statement};
use super::timeout::within;
use crate::error::unavailable;

/// How much of an unwanted result is read and thrown away, to save opening another connection.
const WORTH_DRAINING: usize = 8 << 20;

/// The first rows of a result.
#[derive(Default)]
pub(crate) struct Prefix {
    pub(crate) rows: Vec<Row>,
    pub(crate) weight: usize,
    /// Whether the result had no others.
    pub(crate) is_whole: bool,
}

/// A connection, which goes back to its pool when this is dropped.
pub(crate) struct Lease {
    object: Option<Object<Manager>>,
    pool: Arc<managed::Pool<Manager>>,
    timeout: Duration,
    /// False during a call, so also after one that was cancelled or cut off.
    sound: bool,
    pub(crate) in_transaction: bool,
    /// What a read holds for as long as it has the connection.
    pub(super) turn: Option<OwnedSemaphorePermit>,
}

impl Lease {
    pub(super) fn new(
        object: Object<Manager>,
        pool: Arc<managed::Pool<Manager>>,
        timeout: Duration,
    ) -> Self {
        Self { object: Some(object), pool, timeout, sound: true, in_transaction: false, turn: None }
    }

    pub(crate) fn connection(&mut self) -> Result<&mut dyn Connection> {
        match &mut self.object {
            Some(object) if self.sound => Ok(&mut ***object),
            _ => Err(unavailable("the connection was lost")),
        }
    }

    /// Makes one call, after which the connection is kept only if the server answered.
    pub(crate) async fn call<'a, T, F>(
        &'a mut self,
        call: impl FnOnce(&'a mut dyn Connection) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let Some(object) = self.object.as_mut().filter(|_| self.sound) else {
            return Err(unavailable("the connection was lost"));
        };
        self.sound = false;
        let result = within(self.timeout, call(&mut ***object)).await;
        match result.as_ref().map_err(Error::kind) {
            // Its idle neighbours are likely to be dead too.
            Err(ErrorKind::MasterUnavailable) => drop(self.pool.retain(|_, _| false)),
            Err(ErrorKind::Internal | ErrorKind::Storage | ErrorKind::SchemaChanged)
                if !self.in_transaction => {}
            _ => self.sound = true,
        }
        result
    }

    pub(crate) async fn query(&mut self, statement: impl Into<Statement>) -> Result<Vec<Cells>> {
        let statement = statement.into();
        self.call(|connection| connection.fetch(&statement).map_ok(Cells).try_collect()).await
    }

    /// The last row of a query that has one.
    pub(crate) async fn one(&mut self, statement: impl Into<Statement>) -> Result<Cells> {
        self.query(statement)
            .await?
            .pop()
            .ok_or_else(|| ErrorKind::Internal.because("the master returned no row"))
    }

    pub(crate) async fn rows(&mut self, statement: &Statement) -> Result<Vec<Row>> {
        let rows =
            self.call(|connection| connection.fetch(statement).try_collect::<Vec<_>>()).await;
        rows.map_err(|error| statement.blame(error))?
            .into_iter()
            .map(|values| statement.row(values))
            .collect()
    }

    /// Reads the whole result, to disk if it is large, so that a slow reader holds no connection.
    pub(crate) async fn spooled(&mut self, statement: Statement) -> Result<Rows> {
        let spooled = self.call(|connection| spool(connection.fetch(&statement))).await;
        let rows = spooled.map_err(|error| statement.blame(error))?;
        Ok(rows.map(move |values| statement.row(values?)).boxed())
    }

    /// The rows of a query, up to the one that takes their weight past `max_bytes`.
    ///
    /// Unless that is the whole result, the connection may be closed, and its transaction with it.
    pub(crate) async fn rows_up_to(
        &mut self,
        statement: &Statement,
        max_bytes: usize,
    ) -> Result<Prefix> {
        let mut prefix = Prefix::default();
        let mut drained = 0;
        let read = self.call(|connection| async {
            let mut result = connection.fetch(statement);
            while drained <= WORTH_DRAINING
                && let Some(values) = result.try_next().await?
            {
                let row = statement.row(values)?;
                if prefix.weight > max_bytes {
                    drained += row.weight();
                } else {
                    prefix.weight += row.weight();
                    prefix.rows.push(row);
                }
            }
            Ok(())
        });
        read.await.map_err(|error| statement.blame(error))?;

        if drained > WORTH_DRAINING {
            // Left open, it would hold the server's snapshot, and its next user would read the rest.
            self.spoil();
        }
        prefix.is_whole = drained == 0;
        Ok(prefix)
    }

    pub(crate) async fn execute(&mut self, statement: impl Into<Statement>) -> Result<Executed> {
        let statement = statement.into();
        self.call(|connection| connection.execute(&statement)).await
    }

    pub(crate) async fn commit(&mut self) -> Result<()> {
        self.execute(Statement { effect: Effect::Commit, .."COMMIT".into() }).await?;
        self.in_transaction = false;
        Ok(())
    }

    /// Has the connection closed rather than used again.
    pub(crate) fn spoil(&mut self) {
        self.sound = false;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(object) = self.object.take() else { return };
        match (self.sound, self.in_transaction, tokio::runtime::Handle::try_current()) {
            (true, false, _) => {}
            (true, true, Ok(runtime)) => {
                let (pool, timeout) = (self.pool.clone(), self.timeout);
                // Unsound until the rollback is through, in case the task never runs.
                let mut lease = Self {
                    object: Some(object),
                    pool,
                    timeout,
                    sound: false,
                    in_transaction: false,
                    turn: self.turn.take(),
                };
                runtime.spawn(async move {
                    lease.sound = true;
                    if lease.execute(Statement::verbatim("ROLLBACK")).await.is_err() {
                        lease.spoil();
                    }
                });
            }
            // Closing it rolls back whatever it had begun.
            _ => drop(Object::take(object)),
        }
    }
}
