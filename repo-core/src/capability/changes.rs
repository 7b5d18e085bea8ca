//! The stream of what changed in a replica.

use std::fmt;
use std::str::FromStr;

use futures::stream::BoxStream;

use crate::{Error, Result, Written};

/// How a change reached the replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// A write through this instance.
    Write,
    /// The master's change feed.
    Feed,
    /// A conflict, or a read from the master.
    Repair,
    /// A resync or a rebuild.
    Resync,
}

impl Cause {
    /// The name in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Write => "write",
            Self::Feed => "feed",
            Self::Repair => "repair",
            Self::Resync => "resync",
        }
    }
}

/// An event's place in the stream of one run of one instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EventId {
    /// Tells runs apart, since their events are not kept.
    pub run: u64,
    /// Counts from 1.
    pub sequence: u64,
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{}", self.run, self.sequence)
    }
}

impl FromStr for EventId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = |(run, sequence): (&str, &str)| {
            Some(Self { run: u64::from_str_radix(run, 16).ok()?, sequence: sequence.parse().ok()? })
        };
        text.split_once('-').and_then(parse).ok_or_else(|| Error::invalid("not an event id"))
    }
}

/// What an event says.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ChangeKind {
    /// One row changed.
    Row(Written, Cause),
    /// Any row of this table may have changed: it was rebuilt, truncated or dropped, or was part
    /// of a transaction too large to report row by row.
    Reset(String, Cause),
    /// Events were missed, because the subscriber fell behind or its id is no longer held.
    Lagged,
}

/// One event of the change stream.
#[derive(Clone, Debug)]
pub struct ChangeEvent {
    /// What to resume after.
    pub id: EventId,
    /// What happened.
    pub kind: ChangeKind,
}

/// Tells applications what changed in the replica.
pub trait ChangeStreamCapability: Send + Sync {
    /// The events after `after`, or from now on. A slow subscriber holds nobody up.
    fn subscribe(&self, after: Option<EventId>) -> BoxStream<'static, ChangeEvent>;
}
