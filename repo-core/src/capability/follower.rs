//! How the copy stands to its feed, for a front whose clients write to the master themselves.

use std::time::Duration;

use async_trait::async_trait;

use crate::Result;

/// How far the feed's word counts for one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Currency {
    /// It has every change that the feed has passed, and no other.
    Level {
        /// How long ago it was last known to equal the master's table.
        age: Duration,
    },
    /// It is followed, and may show a part of a transaction: it waits for changes that the log has
    /// left out, or for the feed to reach rows that were read from the master.
    Behind,
    /// The feed does not keep it.
    Unfollowed,
}

/// What such a front asks of the replicator.
#[async_trait]
pub trait FollowerCapability: Send + Sync {
    /// Whether the master has failed its last probe.
    fn is_master_down(&self) -> bool;

    /// How long the last probe took.
    fn round_trip(&self) -> Duration;

    /// How `table` stands now.
    fn currency(&self, table: &str) -> Currency;

    /// A number that grows after a table has ceased to be level, and before its rows show that.
    fn upsets(&self) -> u64;

    /// Waits until the feed has applied every commit that a read can have seen before this call.
    async fn catch_up(&self) -> Result<()>;

    /// Waits until no table is level that the master has redefined before this call.
    async fn review(&self) -> Result<()>;
}
