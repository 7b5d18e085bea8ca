//! Scans of one state of the local store, for a front that joins and groups rows itself.

use std::sync::Arc;

use crate::backend::{Expr, Sink, SortKey};
use crate::{Catalog, Key, Result};

/// Which rows of one table are wanted.
pub struct Scan<'a> {
    /// The table.
    pub table: &'a str,
    /// It follows no join.
    pub filter: Expr,
    /// A total order, or none.
    pub order: Vec<SortKey>,
    /// The positions of the columns that the sink reads.
    pub columns: Vec<usize>,
    /// The most rows to lend.
    pub limit: Option<u64>,
}

/// All tables at one moment. Its scans run on the caller's thread, and may nest.
pub trait Snapshot: Send + Sync {
    /// The tables.
    fn catalog(&self) -> &Arc<Catalog>;

    /// Has scans fail once they have examined more than this many rows in all. With zero, it stops
    /// those that are under way on another thread.
    fn allow(&self, rows: u64);

    /// Whether they have.
    fn is_exhausted(&self) -> bool;

    /// Lends `sink` the row with just this key, if there is one.
    fn get(&self, table: &str, key: &Key, sink: &mut dyn Sink) -> Result<()>;

    /// Lends `sink` the rows.
    fn scan(&self, scan: Scan<'_>, sink: &mut dyn Sink) -> Result<()>;
}

/// Gives snapshots of the local store.
pub trait SnapshotCapability: Send + Sync {
    /// The latest state, which allows no rows yet.
    fn snapshot(&self) -> Arc<dyn Snapshot>;

    /// The bytes that have gone through the write buffers. Whoever reads one state of the store keeps
    /// in memory all that come after it.
    fn bytes_written(&self) -> u64;
}
