//! The state of a replica and its master.

use std::time::SystemTime;

use serde::{Serialize, Serializer};

use super::fleet::FleetStatus;
use super::resync::Sample;
use crate::{DateTime, Value};

/// Whether the master answers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum MasterState {
    /// It answered the last probe.
    Up,
    /// It did not, or has not been reached yet.
    #[default]
    Down,
}

/// The state of the master.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct MasterStatus {
    /// Up or down.
    pub state: MasterState,
    /// When that began.
    #[serde(serialize_with = "timestamp")]
    pub since: Option<SystemTime>,
    /// Why it is down.
    pub error: Option<String>,
}

/// What the change feed is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FeedState {
    /// Following is not switched on.
    #[default]
    Off,
    /// It delivers changes as they happen.
    Following,
    /// It works through a backlog.
    CatchingUp,
    /// It is not connected, and nearcopy works as if there were none.
    Down,
}

/// The state of the change feed.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct FeedStatus {
    /// What it is doing.
    pub state: FeedState,
    /// How long the oldest position that the master is known to have reached has been waited for.
    pub lag_seconds: f64,
    /// Why it is down, or cannot be relied on.
    pub error: Option<String>,
}

/// What the audit of followed tables has done since the start.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct AuditStatus {
    /// How many times it has compared a row with the master's.
    pub checked: u64,
    /// How many rows it has found wrong. The resync that follows may find more.
    pub wrong: u64,
}

/// Whether a table can be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TableState {
    /// Its first copy is being made.
    #[default]
    Filling,
    /// It has a whole copy.
    Ready,
    /// It cannot be copied as it is defined.
    Skipped,
    /// Copying it failed, and will be tried again.
    Failed,
}

/// The state of one table.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct TableStatus {
    /// Its name.
    pub name: String,
    /// Whether it can be read.
    pub state: TableState,
    /// The rows in the copy; while filling, those read so far.
    pub rows: u64,
    /// Why it is skipped, failed, being rebuilt or not followed.
    pub reason: Option<String>,
    /// When the copy was last known to equal the master's table.
    #[serde(serialize_with = "timestamp")]
    pub current_as_of: Option<SystemTime>,
    /// Whether the change feed keeps it current, and is not known to have missed a change.
    pub followed: bool,
    /// How many rows resyncs have found wrong since the start.
    pub drift: u64,
    /// How many rows a dry run has found wrong, at least, that no resync has repaired since.
    pub unrepaired: u64,
    /// The first of those.
    pub unrepaired_samples: Vec<Sample>,
}

/// The writes that have been sent to the master, and that the replica does not have yet.
///
/// With 10,000 of them, or 128 MiB of their keys and cascading rows, new writes are refused.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct PendingCommitsStatus {
    /// How many there are.
    pub count: u64,
    /// How many of those could not be brought in before their reply.
    pub unresolved: u64,
    /// How long the oldest unresolved one has been pending in this run.
    pub oldest_seconds: f64,
    /// What keeps that one from being resolved.
    pub error: Option<String>,
}

/// How the rules that choose tables, columns and rows fit the master's tables.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct RulesStatus {
    /// One for each rule that matches nothing, or cannot be applied.
    pub errors: Vec<String>,
    /// Whether there is an `include`, and none of it matches.
    pub includes_nothing: bool,
}

/// The state of a replica and its master.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The master.
    pub master: MasterStatus,
    /// The change feed.
    pub feed: FeedStatus,
    /// The audit of what the feed has brought.
    pub audit: AuditStatus,
    /// The writes that are on their way to the replica.
    pub pending_commits: PendingCommitsStatus,
    /// What is wrong with the rules for tables.
    pub rules: RulesStatus,
    /// Each table, by name.
    pub tables: Vec<TableStatus>,
    /// Why the local store takes no more writes until it is opened again, if it does not.
    pub storage_error: Option<String>,
    /// Its place in a fleet, if it is in one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fleet: Option<FleetStatus>,
}

fn timestamp<S: Serializer>(time: &Option<SystemTime>, serializer: S) -> Result<S::Ok, S::Error> {
    let since_1970 = time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    let at =
        since_1970.and_then(|since| DateTime::from_unix_micros(since.as_millis() as i64 * 1000));
    at.map(|at| Value::TimestampTz(at).to_string()).serialize(serializer)
}

/// Tells how a replica and its master are doing.
#[async_trait::async_trait]
pub trait HealthCapability: Send + Sync {
    /// The state now.
    fn status(&self) -> Status;

    /// Whether each table known at the start has become ready, skipped or failed. Once true, it
    /// stays so.
    fn is_ready(&self) -> bool;

    /// Waits until [`HealthCapability::is_ready`].
    async fn ready(&self);
}
