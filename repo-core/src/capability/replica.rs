//! What the replicator asks of the store that holds the copy.

use std::any::Any;
use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;

use crate::{Key, Result, Row, Table, Written};

/// One change to a copy.
#[derive(Clone, Debug)]
pub enum Change {
    /// The row is now this. If it fails its table's row filter, it is removed.
    Put(Row),
    /// The same, but the values at `kept` are taken from the row stored under `from`.
    Patch {
        /// The row, with nulls at `kept`.
        row: Row,
        /// The positions that the master's log left out.
        kept: Vec<usize>,
        /// The row's key before the change.
        from: Key,
    },
    /// The row is gone.
    Delete(Table, Key),
    /// All rows are gone.
    Truncate(Table),
}

impl Change {
    /// The table changed.
    pub fn table(&self) -> &Table {
        match self {
            Self::Put(row) | Self::Patch { row, .. } => row.table(),
            Self::Delete(table, _) | Self::Truncate(table) => table,
        }
    }

    /// The keys changed, or `None` if all are.
    pub fn keys(&self) -> Option<Vec<Key>> {
        match self {
            Self::Put(row) => Some(vec![row.key()]),
            Self::Patch { row, from, .. } => Some(vec![row.key(), from.clone()]),
            Self::Delete(_, key) => Some(vec![key.clone()]),
            Self::Truncate(_) => None,
        }
    }

    /// About how many bytes of memory the change takes.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Put(row) | Self::Patch { row, .. } => row.weight(),
                Self::Delete(_, key) => key.weight(),
                Self::Truncate(_) => 0,
            }
    }
}

/// Something that the replica holds on disk for the caller, and discards when this is dropped.
pub type Handle = Arc<dyn Any + Send + Sync>;

/// Changes that readers see, and a crash keeps, all together or not at all.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Batch {
    /// Changes from [`ReplicaCapability::spool`], which come first.
    pub spool: Option<Handle>,
    /// The changes, in order.
    pub changes: Vec<Change>,
    /// Small values of the caller's own to set, or with `None` to remove.
    pub notes: Vec<(String, Option<String>)>,
}

/// What a [`Batch`] did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Applied {
    /// The rows that really changed, in all tables but the `unlisted` ones.
    pub rows: Vec<Written>,
    /// The tables that changed and have no rows listed: those that were flipped, truncated or
    /// changed by a batch with a spool, and those whose rows would take too much memory.
    pub unlisted: BTreeSet<String>,
    /// Rows that are missing because a [`Change::Patch`] found nothing to take values from, and no
    /// later change set them. At most 10,000 are listed, and fewer if their keys are long.
    pub incomplete: Vec<(Table, Key)>,
    /// The tables that have more such rows than `incomplete` lists.
    pub incomplete_tables: BTreeSet<String>,
}

/// A row's key and a hash of its content.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Summary {
    /// The key.
    pub key: Key,
    /// The hash, or `None` if the row cannot be decoded.
    pub hash: Option<u128>,
}

/// What a scan shows the stored rows to.
pub trait Visitor: Send {
    /// Whether the row with this key is worth decoding. A row may be shown without asking.
    fn wants(&self, _key: &Key) -> bool {
        true
    }

    /// Takes a row, or the key of one that cannot be decoded.
    fn visit(&mut self, row: Result<&Row, Key>);

    /// Whether the scan should stop before its limit.
    fn is_full(&self) -> bool {
        false
    }
}

impl<F: FnMut(Result<&Row, Key>) + Send> Visitor for F {
    fn visit(&mut self, row: Result<&Row, Key>) {
        self(row);
    }
}

/// What the replicator asks of the store that holds the copy.
///
/// A call waits only for calls that change one of its own tables, so a batch of notes alone waits
/// for no long work. A batch takes effect, notes included, at one moment within its call, and what a
/// crash or a power cut keeps is the batches up to some such moment.
#[async_trait]
pub trait ReplicaCapability: Send + Sync {
    /// The tables that are copies, each with its number of rows.
    fn copies(&self) -> Vec<(Table, u64)>;

    /// The notes whose names start with `prefix`.
    fn notes(&self, prefix: &str) -> Result<Vec<(String, String)>>;

    /// Shows `visitor` up to `limit` rows after the key `after`, in key order and off the async
    /// workers. Returns the key to go on after, unless the table ended.
    async fn scan(
        &self,
        table: &Table,
        after: Option<Key>,
        limit: usize,
        visitor: Box<dyn Visitor>,
    ) -> Result<Option<Key>>;

    /// Applies a batch to the copies. Uniqueness is not checked: that is the master's job.
    async fn apply(&self, batch: Batch) -> Result<Applied>;

    /// Adds `changes` to a spool on disk, or to a new one.
    async fn spool(&self, spool: Option<Handle>, changes: Vec<Change>) -> Result<Handle>;

    /// The changes of a spool, some at a time.
    fn unspool(&self, spool: Handle) -> BoxStream<'static, Result<Vec<Change>>>;

    /// Loads a new copy of `table` in bulk, unseen by readers.
    async fn load(&self, table: Table, rows: BoxStream<'_, Result<Vec<Row>>>) -> Result<Handle>;

    /// Applies `batch` to a loaded copy, and puts that in place of the old one.
    async fn flip(&self, loaded: Handle, batch: Batch) -> Result<Applied>;

    /// Changes what is known about a copy whose shape stays, building and dropping indexes.
    ///
    /// Batches on the copy go on meanwhile. It fails with `SchemaChanged` if the copy is removed,
    /// is replaced by one with another description, or is replaced again and again.
    async fn alter(&self, table: Table) -> Result<()>;

    /// Removes a copy, shelved or not, if there is one.
    async fn remove(&self, table: &str) -> Result<()>;

    /// Has a copy count as removed until the store is opened again, and keeps its rows on disk.
    async fn shelve(&self, table: &str) -> Result<()>;

    /// Makes everything applied so far survive a power cut.
    async fn persist(&self) -> Result<()>;

    /// Where and from what size sorts spill to disk.
    fn sort_options(&self) -> crate::cursor::SortOptions;

    /// Why the store takes no more writes until it is opened again, if it does not.
    fn failure(&self) -> Option<String>;
}
