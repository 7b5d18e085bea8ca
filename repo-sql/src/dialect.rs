//! All that differs between kinds of server.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use nearcopy_core::backend::{ChangeFeedCapability, Discovered, Outcome, Probe};
use nearcopy_core::capability::Finding;
use nearcopy_core::{Catalog, Column, Error, ErrorKind, Result, Table, TransactionOptions, Value};

use crate::connection::{Cells, Lease};
use crate::repository::Hashing;
use crate::repository::Shared;
use crate::statement::Statement;

/// What a statement that returns no rows did.
pub(crate) struct Executed {
    pub(crate) rows: u64,
    /// The number that the server gave an automatic column, where it has no `RETURNING`.
    pub(crate) inserted_id: u64,
}

#[async_trait]
pub(crate) trait Connection: Send {
    /// The rows of a statement: values of its table if it has one, and otherwise text or integers.
    fn fetch<'a>(&'a mut self, statement: &'a Statement) -> BoxStream<'a, Result<Vec<Value>>>;

    async fn execute(&mut self, statement: &Statement) -> Result<Executed>;

    /// A token for [`Dialect::outcome`] that stands for whatever this connection is doing.
    fn session(&self) -> &str;

    /// The sqlx connection.
    fn driver(&mut self) -> &mut (dyn Any + Send);
}

/// The statements that only some servers can make.
#[derive(Clone, Copy)]
pub(crate) struct Abilities {
    pub(crate) insert_returning: bool,
    /// Whether `RETURNING` works on updates too, and gives values just as they are stored.
    pub(crate) exact_returning: bool,
    /// Whether `(a, b) > (x, y)` uses an index.
    pub(crate) row_comparison: bool,
}

#[async_trait]
pub(crate) trait Dialect: Send + Sync {
    async fn connect(&self) -> Result<Box<dyn Connection>>;

    fn abilities(&self) -> Abilities;

    /// A short text that changes whenever the catalog may have, if there is a cheap one.
    async fn fingerprint(&self, _lease: &mut Lease) -> Result<Option<String>> {
        Ok(None)
    }

    async fn discover(&self, lease: &mut Lease) -> Result<Vec<Discovered>>;

    async fn probe(&self, lease: &mut Lease) -> Result<Probe>;

    /// Starts a transaction. Returns its token, if it has one apart from its session's.
    async fn begin(&self, lease: &mut Lease, options: TransactionOptions)
    -> Result<Option<String>>;

    async fn outcome(&self, lease: &mut Lease, token: &str) -> Result<Outcome>;

    async fn next_value(&self, lease: &mut Lease, sequence: &str) -> Result<i64>;

    fn quote(&self, name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    /// The table's name where rows are inserted.
    fn name(&self, table: &Table) -> String {
        table.origin.iter().take(2).map(|part| self.quote(part)).collect::<Vec<_>>().join(".")
    }

    /// The table's name where rows are read, updated or deleted.
    fn source(&self, table: &Table) -> String {
        self.name(table)
    }

    /// The select list that [`Connection::fetch`] decodes as a row of `table`.
    fn select_list(&self, table: &Table, prefix: &str) -> String;

    /// An expression for `value`, binding it to `parameters` if need be.
    fn value(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String;

    /// The same, for comparing in the order of the column's index.
    fn index_value(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        self.value(column, value, parameters)
    }

    /// `expression`, made to compare and sort as [`Value::compare`] does.
    fn exact(&self, column: &Column, expression: &str) -> String;

    /// Whether the column's index is in that order already.
    fn index_is_exact(&self, column: &Column) -> bool;

    /// `expression`, made to be compared for equality with any value without an error.
    fn comparable(&self, _column: &Column, expression: &str) -> String {
        expression.to_owned()
    }

    /// Whether the master may store another text for `value`, rather than refuse it.
    fn may_alter(&self, _column: &Column, _value: &Value) -> bool {
        false
    }

    fn is_null(&self, expression: &str) -> String {
        format!("{expression} IS NULL")
    }

    /// `query`, which returns one value of `column`, as an expression.
    fn subquery(&self, _column: &Column, query: &str) -> String {
        format!("({query})")
    }

    fn starts_with(&self, column: &Column, expression: &str, prefix: &str) -> String;

    /// An order term that has nulls last when ascending.
    fn nulls_last(&self, expression: &str, descending: bool) -> String {
        format!("{expression} {}", if descending { "DESC NULLS FIRST" } else { "NULLS LAST" })
    }

    /// What follows a query to lock the rows of its first table.
    fn lock_clause(&self) -> &'static str;

    /// What follows the table's name in an insert that gives no values.
    fn no_values(&self) -> &'static str {
        "DEFAULT VALUES"
    }

    async fn hashing(
        &self,
        _lease: &mut Lease,
        _table: &Table,
    ) -> Result<Option<Box<dyn Hashing>>> {
        Ok(None)
    }

    /// The follower of this master's log, if one is asked for.
    fn follower(self: Arc<Self>, _shared: &Arc<Shared>) -> Option<Arc<dyn Follower>> {
        None
    }
}

/// A change feed, with what an operator needs to set it up and take it down.
#[async_trait]
pub(crate) trait Follower: ChangeFeedCapability {
    async fn check(&self, catalog: &Catalog) -> Result<Vec<Finding>>;

    async fn detach(&self) -> Result<Vec<String>>;
}

/// The number in the answer to a request for a sequence's next value.
pub(crate) fn sequence_value(answer: Result<Cells>) -> Result<i64> {
    const TABLE: &str =
        "CREATE TABLE nearcopy_sequences (name varchar(190) PRIMARY KEY, value bigint NOT NULL)";
    match answer {
        Err(error) if error.kind() != ErrorKind::SchemaChanged => Err(error),
        Err(error) if error.message().contains("nearcopy_sequences") => Err(Error::invalid(
            format!("the master has no such sequence, and no table of them; run {TABLE}"),
        )),
        Err(error) => {
            Err(Error::invalid(format!("the master has no such sequence: {}", error.message())))
        }
        Ok(cells) => cells
            .number(0)
            .ok_or_else(|| Error::invalid("the sequence's value is no 64-bit integer")),
    }
}
