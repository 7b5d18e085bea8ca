//! Finding and repairing drift.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::Arc;

use async_trait::async_trait;
use serde::Serialize;

use crate::{Filter, Result, Written};

/// A row that differs: `old` is the replica's, and `new` the master's.
pub type Drift = Written;

type Listener = Arc<dyn Fn(&Drift) + Send + Sync>;

/// What to compare, and how fast.
#[derive(Clone)]
#[non_exhaustive]
#[must_use]
pub struct ResyncOptions {
    /// The tables; all, if empty.
    pub tables: Vec<String>,
    /// Only the rows that pass this on either side.
    pub filter: Option<Filter>,
    /// The share of full speed, above 0 and at most 1.
    pub speed: f64,
    /// The most rows to read from the master in a second.
    pub rows_per_second: Option<NonZeroU32>,
    /// Whether to count drift and repair nothing.
    pub dry_run: bool,
    /// Whether to read and compare every value, rather than digests.
    pub full: bool,
    /// Called with each row that is repaired, or in a dry run would be.
    pub listener: Option<Listener>,
}

impl Default for ResyncOptions {
    fn default() -> Self {
        let (filter, rows_per_second, listener) = (None, None, None);
        Self {
            tables: Vec::new(),
            filter,
            speed: 1.0,
            rows_per_second,
            dry_run: false,
            full: false,
            listener,
        }
    }
}

impl ResyncOptions {
    /// Adds a table.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.tables.push(name.into());
        self
    }

    /// Sets the filter.
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// Sets the share of full speed: 0.5 takes about twice as long.
    pub fn speed(self, speed: f64) -> Self {
        Self { speed, ..self }
    }

    /// Repairs nothing.
    pub fn dry_run(self) -> Self {
        Self { dry_run: true, ..self }
    }

    /// Compares every value.
    pub fn full(self) -> Self {
        Self { full: true, ..self }
    }

    /// Sets the listener, which must not block.
    pub fn on_drift(self, listener: impl Fn(&Drift) + Send + Sync + 'static) -> Self {
        Self { listener: Some(Arc::new(listener)), ..self }
    }
}

impl fmt::Debug for ResyncOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResyncOptions").field("tables", &self.tables).finish_non_exhaustive()
    }
}

/// Whether a resync has ended, and how.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ResyncState {
    /// It has not ended.
    #[default]
    Running,
    /// It compared every row.
    Done,
    /// Some table could not be compared; see the error.
    Failed,
    /// It was cancelled. What it repaired stays repaired.
    Cancelled,
}

/// One of the first rows that a resync found to differ.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Sample {
    /// The row's table.
    pub table: String,
    /// Its key, for people.
    pub key: String,
    /// `missing`, `extra` or `different`, as seen from the replica.
    pub kind: &'static str,
    /// The columns that differ.
    pub columns: Vec<String>,
}

/// The progress or result of a resync. A dry run counts what it would do.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct ResyncReport {
    /// The job's number.
    pub id: u64,
    /// Whether it has ended.
    pub state: ResyncState,
    /// The tables; all, if empty.
    pub tables: Vec<String>,
    /// Keys compared so far.
    pub compared: u64,
    /// Rows that the replica lacked.
    pub inserted: u64,
    /// Rows that differed.
    pub updated: u64,
    /// Rows that only the replica had.
    pub deleted: u64,
    /// The rows that the replica had in these tables at the start.
    pub total: u64,
    /// The share of full speed.
    pub speed: f64,
    /// Whether it repairs nothing.
    pub dry_run: bool,
    /// Why it failed.
    pub error: Option<String>,
    /// The first rows that differed.
    pub samples: Vec<Sample>,
}

impl ResyncReport {
    /// How many rows differed.
    pub fn drift(&self) -> u64 {
        self.inserted + self.updated + self.deleted
    }
}

/// A running or ended resync. It goes on when the handle is dropped.
#[async_trait]
pub trait ResyncJob: Send + Sync {
    /// Its progress or result.
    fn report(&self) -> ResyncReport;

    /// Changes the share of full speed, at once.
    fn set_speed(&self, speed: f64) -> Result<()>;

    /// Stops it.
    fn cancel(&self);

    /// Waits for it to end.
    async fn wait(&self) -> ResyncReport;
}

/// Compares a replica with its master, and repairs it, while reads and writes go on.
pub trait ResyncCapability: Send + Sync {
    /// Starts a resync.
    fn start(&self, options: ResyncOptions) -> Result<Arc<dyn ResyncJob>>;

    /// The running jobs and the latest ended ones, oldest first.
    fn jobs(&self) -> Vec<Arc<dyn ResyncJob>>;
}
