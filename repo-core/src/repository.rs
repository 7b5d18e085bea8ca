//! The traits that every repository and layer implements.

use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;

use crate::backend::{Bound, Resolved, Sink, past_deadlocks, patience, run_writes};
use crate::capability::{Position, Request};
use crate::{
    Aggregate, Catalog, Command, ErrorKind, IdempotencyKey, Key, Plan, Query, Receipt, Result, Row,
    Table, Write, Written,
};

/// The rows of a query, as they are read.
pub type Rows = BoxStream<'static, Result<Row>>;

/// Reading, from a repository or from one of its transactions.
#[async_trait]
pub trait Reader: Send + Sync {
    /// The tables that can be read now.
    fn catalog(&self) -> Arc<Catalog>;

    /// The table with this name, or why it cannot be read.
    fn table(&self, name: &str) -> Result<Table> {
        self.catalog().table(name).cloned()
    }

    /// Checks a query without running it.
    fn resolve(&self, query: &Query) -> Result<Resolved> {
        query.resolve(&self.catalog())
    }

    /// The row with this primary key.
    async fn get(&self, table: &str, key: &Key) -> Result<Option<Row>>;

    /// The rows of a query.
    async fn fetch(&self, query: &Query) -> Result<Rows>;

    /// Lends `sink` the rows of a prepared query. With `false` it has lent none, since this reader
    /// cannot, or has another catalog by now; [`Reader::fetch`] then gives them.
    #[doc(hidden)]
    async fn read_into(&self, _query: &Bound<'_>, _sink: &mut dyn Sink) -> Result<bool> {
        Ok(false)
    }

    /// How many rows a query has.
    async fn count(&self, query: &Query) -> Result<u64>;

    /// One row for each group of an aggregate.
    async fn aggregate(&self, aggregate: &Aggregate) -> Result<Rows> {
        crate::query::aggregate::by_fetching(aggregate, self).await
    }

    /// How a query would be answered.
    async fn explain(&self, query: &Query) -> Result<Plan>;
}

/// A store of tables, or a layer over others.
#[async_trait]
pub trait Repository: Reader + 'static {
    /// Starts a transaction.
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>>;

    /// Offers this layer's capabilities, then passes `request` to the layers below.
    fn provide(&self, request: &mut Request);

    /// Runs `writes` as one transaction. Each may take [results](crate::Input::result_of) of those
    /// before it, and inserts into one table that follow each other are sent in few statements.
    async fn write_all(&self, writes: &[Write]) -> Result<(Vec<Written>, Commit)> {
        let attempt =
            || async { self.begin(TransactionOptions::default()).await?.run_all(writes).await };
        past_deadlocks(patience(writes), attempt).await
    }

    /// Runs one write as a transaction of its own.
    async fn write(&self, write: &Write) -> Result<Written> {
        let (mut results, _) = self.write_all(std::slice::from_ref(write)).await?;
        results.pop().ok_or_else(|| ErrorKind::Internal.because("a write had no result"))
    }

    /// Runs `command` as one transaction.
    async fn run(&self, command: &Command) -> Result<Receipt> {
        command.run(self).await
    }

    /// Runs `command`, unless it has been run under `key`: then this gives what it gave, and waits
    /// for that if need be. After [`ErrorKind::OutcomeUnknown`] it finds out, or says so again.
    /// Another command under the same key is refused. It needs a stack with a local store.
    async fn run_once(&self, key: &IdempotencyKey, command: &Command) -> Result<Receipt> {
        crate::command::once::run_once(self, key, command).await
    }

    /// Deletes every row of a table, as one transaction, and returns how many there were.
    async fn truncate(&self, table: &str) -> Result<u64> {
        let transaction = self.begin(TransactionOptions::default()).await?;
        let deleted = transaction.truncate(table).await?;
        transaction.commit().await?;
        Ok(deleted)
    }
}

/// The generic methods of [`Repository`], which a trait object cannot have itself.
pub trait RepositoryExt: Repository {
    /// The outermost implementation of a capability, such as `dyn ResyncCapability`.
    fn capability<C: ?Sized + 'static>(&self) -> Option<Arc<C>> {
        let mut request = Request::new::<C>();
        self.provide(&mut request);
        request.take()
    }

    /// Like [`RepositoryExt::capability`], with absence as an error.
    fn require<C: ?Sized + 'static>(&self) -> Result<Arc<C>> {
        self.capability().ok_or_else(lacks::<C>)
    }
}

impl<R: Repository + ?Sized> RepositoryExt for R {}

/// How a transaction runs.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct TransactionOptions {
    /// Whether it only reads, all from one snapshot.
    pub read_only: bool,
    /// The least isolation wanted; the repository's own default, if none.
    pub isolation: Option<Isolation>,
}

/// How far a transaction is shielded from others. A repository that lacks a level uses the next
/// higher one that it has, and refuses if there is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Isolation {
    /// It may see writes that are not committed.
    ReadUncommitted,
    /// Each read sees what was committed before it.
    ReadCommitted,
    /// A row reads the same each time.
    RepeatableRead,
    /// It runs as if it were alone.
    Serializable,
}

impl TransactionOptions {
    /// A transaction that only reads, all from one snapshot.
    pub fn read_only() -> Self {
        Self { read_only: true, isolation: None }
    }

    /// Asks for at least this isolation.
    pub fn isolation(self, level: Isolation) -> Self {
        Self { isolation: Some(level), ..self }
    }
}

/// What is known after a commit.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Commit {
    /// With a change feed, a position at or after the commit.
    pub position: Option<Position>,
    /// Whether reads through the same repository see the commit already.
    pub visible: bool,
}

impl Default for Commit {
    fn default() -> Self {
        Self { position: None, visible: true }
    }
}

/// Reads and writes that take effect together. Dropping it rolls it back.
///
/// Its reads see its own writes. A write that finds no row, or a row of another version, changes
/// nothing. After any other failure, the transaction can only be rolled back, wholly or to a
/// savepoint.
#[async_trait]
pub trait Transaction: Reader {
    /// Runs one write.
    async fn write(&self, write: &Write) -> Result<Written>;

    /// Runs inserts into one table, or updates of the same columns in different rows of one, in few
    /// statements. With `None` nothing was written, and running each by itself will tell why.
    #[doc(hidden)]
    async fn write_together(&self, _writes: &[Write]) -> Result<Option<Vec<Written>>> {
        Ok(None)
    }

    /// Deletes those of the rows with these keys that exist, and returns them.
    async fn delete_keys(&self, table: &str, keys: &[Key]) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        for key in keys {
            match self.write(&Write::delete(table, key.clone())).await {
                Ok(written) => rows.extend(written.old),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(rows)
    }

    /// Deletes every row of a table, and returns how many there were.
    async fn truncate(&self, table: &str) -> Result<u64> {
        Query::new(table).delete_in(self).await
    }

    /// The next number of a sequence that serves `table`.
    async fn next_value(&self, table: &str, sequence: &str) -> Result<i64>;

    /// Marks a point that the transaction can return to. Savepoints nest.
    async fn savepoint(&self) -> Result<()>;

    /// Ends the innermost savepoint, and unless `keep` undoes the writes made since.
    async fn end_savepoint(&self, keep: bool) -> Result<()>;

    /// Offers the capabilities that act inside this transaction.
    async fn provide(&self, _request: &mut Request) -> Result<()> {
        Ok(())
    }

    /// A name by which the master can be asked how the transaction ended.
    fn token(&self) -> Option<String> {
        None
    }

    /// The same, if the master can tell that even long after.
    #[doc(hidden)]
    async fn lasting_token(&self) -> Result<Option<String>> {
        Ok(None)
    }

    /// Makes the writes permanent.
    async fn commit(self: Box<Self>) -> Result<Commit>;
}

impl dyn Transaction + '_ {
    /// A capability that acts inside this transaction.
    pub async fn capability<C: ?Sized + 'static>(&self) -> Result<Arc<C>> {
        let mut request = Request::new::<C>();
        self.provide(&mut request).await?;
        request.take().ok_or_else(lacks::<C>)
    }

    /// Runs `writes` and commits.
    pub async fn run_all(self: Box<Self>, writes: &[Write]) -> Result<(Vec<Written>, Commit)> {
        let results = run_writes(&*self, writes).await?;
        Ok((results, self.commit().await?))
    }
}

fn lacks<C: ?Sized>() -> crate::Error {
    let name = std::any::type_name::<C>().rsplit("::").next().unwrap_or_default();
    ErrorKind::Unsupported.because(format!("this repository has no {name}"))
}

/// Implements [`Reader`] for a layer by passing each read to one of its fields.
#[macro_export]
macro_rules! forward_reads {
    ($layer:ty, $field:tt) => {
        #[async_trait::async_trait]
        impl $crate::Reader for $layer {
            fn catalog(&self) -> ::std::sync::Arc<$crate::Catalog> {
                self.$field.catalog()
            }

            fn table(&self, name: &str) -> $crate::Result<$crate::Table> {
                self.$field.table(name)
            }

            async fn get(
                &self,
                table: &str,
                key: &$crate::Key,
            ) -> $crate::Result<Option<$crate::Row>> {
                self.$field.get(table, key).await
            }

            async fn fetch(&self, query: &$crate::Query) -> $crate::Result<$crate::Rows> {
                self.$field.fetch(query).await
            }

            async fn read_into(
                &self,
                query: &$crate::backend::Bound<'_>,
                sink: &mut dyn $crate::backend::Sink,
            ) -> $crate::Result<bool> {
                self.$field.read_into(query, sink).await
            }

            async fn count(&self, query: &$crate::Query) -> $crate::Result<u64> {
                self.$field.count(query).await
            }

            async fn aggregate(
                &self,
                aggregate: &$crate::Aggregate,
            ) -> $crate::Result<$crate::Rows> {
                self.$field.aggregate(aggregate).await
            }

            async fn explain(&self, query: &$crate::Query) -> $crate::Result<$crate::Plan> {
                self.$field.explain(query).await
            }
        }
    };
}
