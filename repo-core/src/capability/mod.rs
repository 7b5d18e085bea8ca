//! What some repositories can do and others cannot.
//!
//! A capability is any trait, asked for by its type with
//! [`RepositoryExt::capability`](crate::RepositoryExt::capability). A layer offers its own and
//! passes the request on, so a trait that it has never heard of is still found below it.

mod changes;
mod define;
pub(crate) mod definitions;
pub(crate) mod feed;
mod fleet;
pub(crate) mod follower;
pub(crate) mod gateway;
mod health;
pub(crate) mod receipts;
pub(crate) mod replica;
mod resync;
pub(crate) mod sharing;
pub(crate) mod snapshot;
pub(crate) mod source;
pub(crate) mod stand_in;

use std::any::{Any, TypeId};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use serde::Serialize;

pub use changes::{Cause, ChangeEvent, ChangeKind, ChangeStreamCapability, EventId};
pub use define::{DefineCapability, Evolution, Evolved, Fields, Migration, MigrationStep};
pub use feed::{Finding, Position, Severity};
pub use fleet::{FleetCapability, FleetMember, FleetRole, FleetStatus};
pub use health::{
    AuditStatus, FeedState, FeedStatus, HealthCapability, MasterState, MasterStatus,
    PendingCommitsStatus, RulesStatus, Status, TableState, TableStatus,
};
pub use resync::{
    Drift, ResyncCapability, ResyncJob, ResyncOptions, ResyncReport, ResyncState, Sample,
};

use crate::{Catalog, Index, Members, Order, Reader, Result};

/// A request for one capability, on its way down a stack.
#[derive(Debug)]
pub struct Request {
    wanted: TypeId,
    found: Option<Box<dyn Any + Send>>,
}

impl Request {
    pub(crate) fn new<C: ?Sized + 'static>() -> Self {
        Self { wanted: TypeId::of::<C>(), found: None }
    }

    pub(crate) fn take<C: ?Sized + 'static>(self) -> Option<Arc<C>> {
        self.found?.downcast().ok().map(|capability| *capability)
    }

    /// Answers with `capability` if `C` is what is asked for, and no layer above has answered.
    pub fn offer<C: ?Sized + Send + Sync + 'static>(&mut self, capability: Arc<C>) -> &mut Self {
        if self.found.is_none() && self.wanted == TypeId::of::<C>() {
            self.found = Some(Box::new(capability));
        }
        self
    }
}

/// Reads the list of tables again from where it is kept.
#[async_trait]
pub trait CatalogCapability: Send + Sync {
    /// Returns the tables as they are now.
    async fn refresh(&self) -> Result<Arc<Catalog>>;
}

/// Copies a local store while it is in use.
#[async_trait]
pub trait BackupCapability: Send + Sync {
    /// Writes one snapshot to `directory`, which must be new or empty, as a data directory.
    async fn backup(&self, directory: &std::path::Path) -> Result<()>;
}

/// Adds to a master's table what the master does not know of it. Nothing is created there.
#[async_trait]
pub trait DeclareCapability: Send + Sync {
    /// Names the version column, and indexes for a replica to keep. It replaces what was declared
    /// for `table` before, and shows with the next [`CatalogCapability::refresh`].
    async fn declare(
        &self,
        table: &str,
        version: Option<String>,
        indexes: Vec<Index>,
    ) -> Result<()>;
}

/// Keeps tables of a master out of its replica.
#[async_trait]
pub trait PlacementCapability: Send + Sync {
    /// From now on `table` is not copied, and is read from the master.
    async fn keep_on_master(&self, table: &str) -> Result<()>;
}

/// Stops background work and makes what was written durable, in all layers.
#[async_trait]
pub trait ShutdownCapability: Send + Sync {
    /// Returns when it is safe to end the process.
    async fn shutdown(&self) -> Result<()>;
}

/// An index that the local store keeps.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct IndexInfo {
    /// The columns, each with its direction.
    pub columns: Vec<Order>,
    /// Whether it is an alternate key.
    pub unique: bool,
    /// Whether it holds text folded for equality, rather than as it is for order.
    pub folded: bool,
    /// For an index on a collection, the members that it holds.
    pub members: Option<Members>,
    /// Whether its entries hold their rows, so that a scan of it searches for none.
    pub carries_rows: bool,
}

/// Tells which indexes there are, and how well they work.
pub trait IndexInfoCapability: Send + Sync {
    /// The indexes of a table, after redundant ones are merged.
    fn indexes(&self, table: &str) -> Result<Vec<IndexInfo>>;

    /// How many rows and index entries all finished queries have looked at.
    fn rows_examined(&self) -> u64;
}

/// Counters of a cache.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CacheStats {
    /// Reads answered from memory.
    pub hits: u64,
    /// Reads passed to the store below.
    pub misses: u64,
    /// Rows and absences held.
    pub entries: u64,
    /// Their estimated size.
    pub bytes: u64,
}

/// Tells how a cache is doing.
pub trait CacheStatsCapability: Send + Sync {
    /// The counters now.
    fn stats(&self) -> CacheStats;
}

/// Tells how current a replica is, and reads past it.
#[async_trait]
pub trait FreshnessCapability: Send + Sync {
    /// How long ago `table` was last known to equal the master's.
    fn age(&self, table: &str) -> Option<Duration>;

    /// Waits a bounded time for the change feed, and tells whether `tables` have reached `position`.
    async fn wait_for(&self, position: Position, tables: &[&str]) -> Result<bool>;

    /// A snapshot of the master. Rows read from it are brought into the replica first, so a later
    /// local read does not go back.
    async fn read_master(&self) -> Result<Box<dyn Reader>>;
}

/// Finds what would keep a master from being copied or followed.
#[async_trait]
pub trait CheckCapability: Send + Sync {
    /// Checks the connection, the tables and, if following is on, what it needs.
    async fn check(&self) -> Vec<Finding>;

    /// Removes what following created on the master, and says what that was.
    async fn detach(&self) -> Result<Vec<String>>;
}
