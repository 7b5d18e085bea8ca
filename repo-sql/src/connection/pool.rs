//! Connections, and the rule that one in an unknown state is never used again.
//!
//! sqlx's own pool pings on every release, and hides a refused connection behind a timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use deadpool::managed::{self, Metrics, Object, PoolError, RecycleError, RecycleResult};
use futures::TryStreamExt;
use nearcopy_core::{Error, ErrorKind, Result, Row, Value};

use crate::dialect::{Connection, Dialect, Executed};
use crate::error::unavailable;
use crate::statement::Statement;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection that has been idle this long is tested before it is used.
const TRUSTED: Duration = Duration::from_secs(2);
/// The server ends a statement at its timeout; this is how much longer its answer is waited for.
const GRACE: Duration = Duration::from_secs(2);
const MAX_WAITING: usize = 1024;
/// How much of an unwanted result is read and thrown away, to save opening another connection.
const WORTH_DRAINING: usize = 8 << 20;

struct Connector(Arc<dyn Dialect>);

impl managed::Manager for Connector {
    type Type = Box<dyn Connection>;
    type Error = Error;

    async fn create(&self) -> Result<Self::Type> {
        within(CONNECT_TIMEOUT, self.0.connect()).await
    }

    async fn recycle(
        &self,
        connection: &mut Self::Type,
        metrics: &Metrics,
    ) -> RecycleResult<Error> {
        if metrics.last_used() > TRUSTED {
            within(CONNECT_TIMEOUT, connection.execute(&"SELECT 1".into()))
                .await
                .map_err(RecycleError::Backend)?;
        }
        Ok(())
    }
}

pub(crate) async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let timed = tokio::time::timeout(limit, call).await;
    timed.unwrap_or_else(|_| Err(unavailable(format_args!("no answer within {limit:?}"))))
}

pub(crate) struct Pool {
    pool: ArcSwap<managed::Pool<Connector>>,
    waiting: AtomicUsize,
    timeout: Duration,
}

impl Pool {
    pub(crate) fn new(dialect: &Arc<dyn Dialect>, size: usize, timeout: Duration) -> Result<Self> {
        let pool = managed::Pool::builder(Connector(dialect.clone())).max_size(size.max(1));
        let pool = pool
            .queue_mode(managed::QueueMode::Lifo)
            .build()
            .map_err(|e| Error::invalid(e.to_string()))?;
        Ok(Self { pool: ArcSwap::from_pointee(pool), waiting: AtomicUsize::new(0), timeout })
    }

    pub(crate) async fn lease(&self) -> Result<Lease> {
        struct Waiting<'a>(&'a AtomicUsize);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        let busy =
            || ErrorKind::Busy.because("all connections to the master are in use; try again");
        let (ahead, _waiting) = (self.waiting.fetch_add(1, Relaxed), Waiting(&self.waiting));
        if ahead >= MAX_WAITING {
            return Err(busy());
        }
        let pool = self.pool.load_full();
        match tokio::time::timeout(self.timeout.max(CONNECT_TIMEOUT + GRACE), pool.get())
            .await
            .map_err(|_| busy())?
        {
            Ok(object) => Ok(Lease {
                object: Some(object),
                pool,
                timeout: self.timeout + GRACE,
                sound: true,
                in_transaction: false,
            }),
            Err(PoolError::Backend(error)) => Err(error),
            Err(error) => Err(unavailable(error)),
        }
    }

    /// Runs one query on a connection of its own.
    pub(crate) async fn query(&self, statement: impl Into<Statement>) -> Result<Vec<Cells>> {
        self.lease().await?.query(statement).await
    }

    /// Closes the idle connections now, and the others when they come back.
    pub(crate) fn disconnect(&self) {
        let old = self.pool.load();
        let fresh = managed::Pool::builder(Connector(old.manager().0.clone()))
            .max_size(old.status().max_size);
        if let Ok(fresh) = fresh.queue_mode(managed::QueueMode::Lifo).build() {
            self.pool.swap(Arc::new(fresh)).close();
        }
    }
}

/// One row of a query on the server's own catalog or state.
pub(crate) struct Cells(pub(crate) Vec<Value>);

impl Cells {
    /// The cell as text; empty if it is null.
    pub(crate) fn text(&self, at: usize) -> String {
        self.0.get(at).filter(|value| !value.is_null()).map(Value::to_string).unwrap_or_default()
    }

    pub(crate) fn number<T: std::str::FromStr>(&self, at: usize) -> Option<T> {
        self.text(at).parse().ok()
    }

    pub(crate) fn flag(&self, at: usize) -> bool {
        matches!(self.text(at).as_str(), "1" | "t" | "true" | "YES" | "ON")
    }
}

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
    object: Option<Object<Connector>>,
    pool: Arc<managed::Pool<Connector>>,
    pub(crate) timeout: Duration,
    /// False during a call, so also after one that was cancelled or cut off.
    sound: bool,
    pub(crate) in_transaction: bool,
}

impl Lease {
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

    /// Ends the transaction with `COMMIT` or `ROLLBACK`.
    pub(crate) async fn end(&mut self, verb: &'static str) -> Result<()> {
        self.execute(verb).await?;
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
                };
                runtime.spawn(async move {
                    lease.sound = true;
                    if lease.execute("ROLLBACK").await.is_err() {
                        lease.spoil();
                    }
                });
            }
            // Closing it rolls back whatever it had begun.
            _ => drop(Object::take(object)),
        }
    }
}
