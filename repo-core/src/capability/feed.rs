//! The master's log of committed changes.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use async_trait::async_trait;
use futures::stream::BoxStream;
use serde::Serialize;

use super::replica::Change;
use crate::{Catalog, Error, Result};

/// A place in a master's log. Later places compare greater; the number means nothing else.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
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

/// One event of a feed.
#[derive(Debug)]
pub enum FeedEvent {
    /// A change in the current transaction. Of the values that a patch leaves out, those of
    /// [unlogged](crate::Column::unlogged) columns must be read, and the others are unchanged.
    Change(Change),
    /// A row of this table got another key.
    Rekeyed(String),
    /// This table changed in a way that its rows in the log do not tell.
    Reshaped(String),
    /// Everything up to this position has been delivered, and no transaction is open.
    Commit(Position),
}

/// An open feed.
pub struct Feed {
    /// The position that the events follow. If it is not the one asked for, changes were lost.
    pub start: Position,
    /// The events. They end only with an error.
    pub events: BoxStream<'static, Result<FeedEvent>>,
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
    /// tables from now on. Returns those for which it does not, or not yet, each with the reason.
    async fn enroll(&self, catalog: &Catalog) -> Result<BTreeMap<String, String>>;

    /// Opens the feed after `from` if the master still has that, and else at its end.
    async fn open(&self, from: Option<Position>) -> Result<Feed>;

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

    /// Whether the log holds the changes that foreign keys cascade to.
    fn logs_cascades(&self) -> bool;
}
