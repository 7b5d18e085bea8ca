//! What the replicator asks of a master.

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::BoxFuture;

use crate::backend::{Expr, Mutation, Summary};
use crate::{Catalog, ErrorKind, Key, Result, Row, Rows, Table};

/// A master's answer to "are you there?".
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Probe {
    /// Differs if the master has become another database.
    pub identity: String,
    /// Differs after a write, on a master that can tell cheaply.
    pub data_version: Option<i64>,
}

/// How a transaction stands on the master.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It may still commit.
    Running,
    /// It committed.
    Committed,
    /// It did not and will not.
    RolledBack,
    /// It is over, and the master cannot say how.
    Ended,
}

/// The most that one page of a scan may hold.
#[derive(Clone, Copy, Debug)]
pub struct PageLimit {
    /// The most rows. A page has room for one, even if this is zero.
    pub rows: usize,
    /// The page ends with the row that takes it past this [weight](Row::weight).
    pub bytes: usize,
}

/// One page of a scan.
#[derive(Clone, Debug)]
pub struct ScannedPage {
    /// At least one row, if there is one.
    pub rows: Vec<Row>,
    /// Whether the table is known to have no more. A full page may be followed by an empty one.
    pub is_last: bool,
}

/// What the replicator asks of a master. None of it waits for a connection that a transaction
/// holds, or for a row lock, so it is safe to call from inside one.
#[async_trait]
pub trait SourceCapability: Send + Sync {
    /// Checks that the master answers.
    async fn probe(&self) -> Result<Probe>;

    /// Tells it the tables as an earlier run left them, before its own are first read.
    fn recall(&self, _earlier: Arc<Catalog>) {}

    /// Whether its selection lets a table of this name through. It takes no connection to tell.
    fn selects(&self, _table: &str) -> bool {
        true
    }

    /// Whether its selection may hide a column or row of this stored copy. It takes no connection.
    fn hides_part_of(&self, _copy: &Table) -> bool {
        false
    }

    /// Forgets all connections, which may be hung.
    fn disconnect(&self);

    /// A page of the rows that pass `filter`, after the key `after`, in the master's index order.
    async fn scan(
        &self,
        table: &Table,
        filter: &Expr,
        after: Option<&Key>,
        limit: PageLimit,
    ) -> Result<ScannedPage>;

    /// Whether the master's index order is the order of [`Key`].
    fn scans_in_key_order(&self, table: &Table) -> bool;

    /// Whether pages can be expected to hold each row of `table` once.
    fn can_page(&self, _table: &Table) -> bool {
        true
    }

    /// How many rows pass `filter`, found without paging, unless the master cannot tell in time.
    async fn count(&self, _table: &Table, _filter: &Expr) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Whether pages of these `lengths` hold as many rows as a count finds in the same snapshot,
    /// unless the master cannot tell in time. The last length goes for all further pages.
    async fn pages_add_up(
        &self,
        _table: &Table,
        _filter: &Expr,
        _lengths: &[u64],
    ) -> Result<Option<bool>> {
        Ok(None)
    }

    /// The rows that pass `filter`, in any order and from one statement, for where pages fail.
    async fn scan_at_once(&self, table: &Table, _filter: &Expr) -> Result<Rows> {
        Err(ErrorKind::Unsupported.because("it can only be read in pages").in_table(&table.name))
    }

    /// The rows that these keys find, from one snapshot.
    ///
    /// Gives up with `None` once it has found several that together [weigh](Row::weight) more than
    /// `max_bytes`. One row is returned whatever it weighs, so asking for fewer keys always helps.
    async fn read(&self, keys: &[(Table, Vec<Key>)], max_bytes: usize) -> Result<Option<Vec<Row>>>;

    /// Readies `update` as one statement that commits by itself, if it can be that.
    async fn shortcut(&self, update: &Mutation) -> Result<Option<Shortcut>>;

    /// A way to compare `table` without reading it, if the master has one.
    async fn digests(&self, table: &Table) -> Result<Option<Arc<dyn Digests>>>;

    /// How the transaction with this [`token`](crate::Transaction::token) stands.
    async fn outcome(&self, token: &str) -> Result<Outcome>;
}

/// An update that takes one round trip.
pub struct Shortcut {
    /// The name by which the master can be asked how it ended.
    pub token: String,
    /// Sends it. With no row, nothing was written, and a transaction will find out why.
    pub run: BoxFuture<'static, Result<Option<Row>>>,
}

/// Hashes of one table's rows that the master and the replica can both compute.
///
/// Rows are grouped by a hash of their key, so the groups are the same whatever order each side
/// keeps its keys in. A stretch is the keys above `after` and up to `last`, in the master's order.
#[async_trait]
pub trait Digests: Send + Sync {
    /// How many groups there are.
    fn groups(&self) -> usize;

    /// The group of the row with this key.
    fn group(&self, key: &Key) -> usize;

    /// The hash that the master computes for an equal row.
    fn hash(&self, row: &Row) -> u64;

    /// The last key of a stretch of up to `rows` rows, or `None` for one that runs to the end.
    ///
    /// It is shorter where keys are long, so that its [`members`](Self::members) fit in memory.
    async fn stretch(&self, after: Option<&Key>, rows: usize) -> Result<Option<Key>>;

    /// Each group's number, rows and wrapping sum of hashes, within a stretch.
    async fn sums(&self, after: Option<&Key>, last: Option<&Key>)
    -> Result<Vec<(usize, u64, u64)>>;

    /// The key and hash of each row of `groups`, within a stretch.
    async fn members(
        &self,
        groups: &[usize],
        after: Option<&Key>,
        last: Option<&Key>,
    ) -> Result<Vec<Summary>>;
}
