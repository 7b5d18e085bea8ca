//! The master's log of committed changes.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use async_trait::async_trait;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

use super::replica::Change;
use crate::{Catalog, Error, Result};

/// A place in a master's log. Later places compare greater; the number means nothing else.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Position(pub u64);

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let number = u64::from_str_radix(text, 16).ok().filter(|_| text.len() == 16);
        number.map(Self).ok_or_else(|| Error::invalid("not a position that a write returned"))
    }
}

/// A position, with what it takes to tell that a later log is still the same up to there.
///
/// After a restore or a reset, a master writes another history under the same positions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waypoint {
    /// The position.
    pub position: Position,
    /// Something that this history has on its way there. Only the feed knows what.
    pub landmark: [u64; 2],
    /// Differs after a restart of the master, unless the log itself tells of restarts.
    pub run: u64,
}

impl Waypoint {
    /// Whether both are the same place in the same history.
    pub fn is_same_place(&self, other: &Self) -> bool {
        self.position == other.position && self.landmark == other.landmark
    }
}

impl From<Position> for Waypoint {
    fn from(position: Position) -> Self {
        Self { position, ..Self::default() }
    }
}

/// One event of a feed.
#[derive(Debug)]
pub enum FeedEvent {
    /// A change in the current transaction. Of the values that a patch leaves out, those of
    /// [unlogged](crate::Column::unlogged) columns must be read, and the others are unchanged.
    Change(Change),
    /// A row of this table got another key.
    Rekeyed(String),
    /// Rows of a table may have changed that the log does not list. Its other changes hold.
    Missed {
        /// The table.
        table: String,
        /// What the log has instead.
        reason: &'static str,
    },
    /// A table's changes in this transaction, and after it, cannot be applied to its copy.
    Reshaped {
        /// The table.
        table: String,
        /// What the log shows.
        reason: &'static str,
    },
    /// Everything up to here has been delivered, and no transaction is open.
    Commit(Waypoint),
}

/// An open feed.
pub struct Feed {
    /// The place that the events follow. If it is not the one asked for, changes were lost.
    pub start: Waypoint,
    /// The events. They end only with an error.
    pub events: BoxStream<'static, Result<FeedEvent>>,
}

/// Whether a master's log holds the changes of one table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Coverage {
    /// It does now.
    Logged {
        /// Differs from an earlier one if there may have been a moment in between when it did not.
        epoch: u64,
    },
    /// It does not, or not yet, for this reason.
    LeftOut(String),
}

/// How bad a [`Finding`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Severity {
    /// As it should be.
    Ok,
    /// Works, with a risk or a limit.
    Warning,
    /// Does not work.
    Error,
}

impl Severity {
    /// A finding of this severity.
    pub fn finding(self, message: impl Into<String>) -> Finding {
        Finding { severity: self, message: message.into(), fix: None }
    }
}

/// The result of one check.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// How bad it is.
    pub severity: Severity,
    /// What was found.
    pub message: String,
    /// The statement or setting that fixes it.
    pub fix: Option<String>,
}

impl Finding {
    /// Adds the fix.
    pub fn fix(mut self, fix: impl Into<String>) -> Self {
        self.fix = Some(fix.into());
        self
    }
}

/// What the replicator asks of a master that it follows.
#[async_trait]
pub trait ChangeFeedCapability: Send + Sync {
    /// Checks that the master can be followed at all, and has it log the changes of `catalog`'s
    /// tables from now on. Tells for each whether it does. `enrolled` has the last epoch of those
    /// for which it did.
    async fn enroll(
        &self,
        catalog: &Catalog,
        enrolled: &BTreeMap<String, u64>,
    ) -> Result<BTreeMap<String, Coverage>>;

    /// Opens the feed after `from` if the master still has that history, and else wherever it can.
    async fn open(&self, from: Option<Waypoint>) -> Result<Feed>;

    /// A position at or after every durable commit, which the feed reaches without more writes.
    async fn position(&self) -> Result<Position>;

    /// The same for every commit that a read can have seen, durable or not.
    async fn barrier(&self) -> Result<Position>;

    /// A text that changes with whatever decides, outside the log, what the log holds or what its
    /// rows mean. It fails if the feed that is open may no longer be reading this master's log.
    async fn conditions(&self) -> Result<String>;

    /// Waits until a new read would see every transaction that the feed has delivered.
    async fn await_visible(&self) -> Result<()>;

    /// Lets the master discard its log up to `position`.
    fn acknowledge(&self, position: Position);

    /// Whether a feed that has long given no event is working its way through the log.
    async fn is_working(&self) -> Result<bool> {
        Ok(false)
    }

    /// Lets the master discard all its log, while no feed is open. Tells whether it was keeping any.
    async fn give_up(&self) -> Result<bool> {
        Ok(false)
    }

    /// Has the next [`open`](Self::open) end the feed of whoever else reads under the same name.
    fn displace(&self) {}

    /// How many bytes of log the master keeps for this feed, if it keeps any.
    async fn retained(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Whether the log holds the changes that foreign keys cascade to.
    fn logs_cascades(&self) -> bool;
}
