//! Settings of a replicated stack.

use std::num::NonZeroU32;
use std::time::Duration;

/// When and how fast a replica is checked, and how long things are waited for.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use]
pub struct ReplicatorOptions {
    /// The time between scheduled resyncs, give or take a tenth. `None` schedules none.
    pub resync_every: Option<Duration>,
    /// The share of full speed at which those run.
    pub resync_speed: f64,
    /// The most rows that they read from the master in a second.
    pub resync_rows_per_second: Option<NonZeroU32>,
    /// Whether to resync when a master that can tell (SQLite) says that it has changed.
    pub watch: bool,
    /// Tables with fewer rows are compared whole rather than by digests.
    pub digest_rows: u64,
    /// The time between checks that the master answers, and between looks at its catalog.
    pub probe_every: Duration,
    /// How long the master may take to answer such a check.
    pub probe_timeout: Duration,
    /// How long a write or read waits for the change feed.
    pub feed_wait: Duration,
    /// Whether to keep comparing the tables that are followed with the master.
    pub audit: bool,
    /// The most rows that this reads in a second. Above 500, its share of the master's time rises too.
    pub audit_rows_per_second: NonZeroU32,
    #[doc(hidden)]
    pub audit_every: Duration,
    #[doc(hidden)]
    pub limits: Limits,
    #[cfg(feature = "sabotage")]
    #[doc(hidden)]
    pub ignore_tickets: bool,
}

impl Default for ReplicatorOptions {
    fn default() -> Self {
        Self {
            resync_every: Some(Duration::from_secs(300)),
            resync_speed: 0.25,
            resync_rows_per_second: None,
            watch: true,
            digest_rows: 20_000,
            probe_every: Duration::from_secs(1),
            probe_timeout: Duration::from_secs(3),
            feed_wait: Duration::from_secs(3),
            audit: true,
            audit_rows_per_second: NonZeroU32::MIN.saturating_add(499),
            audit_every: Duration::from_secs(1),
            limits: Limits::default(),
            #[cfg(feature = "sabotage")]
            ignore_tickets: false,
        }
    }
}

impl ReplicatorOptions {
    /// Sets the time between scheduled resyncs.
    pub fn resync_every(self, resync_every: Option<Duration>) -> Self {
        Self { resync_every, ..self }
    }
}

/// How much is held in memory, in bytes. Only tests change these, to reach what happens past them.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Whole transactions of the feed that are applied together.
    pub feed_batch: usize,
    /// Changes of the feed, or for a fill, before they go to a spool on disk.
    pub spool: usize,
    /// The rows of one read from the master.
    pub page: usize,
    /// The rows of one read that must be applied together, since a transaction ties them.
    pub tied_rows: usize,
    /// Each set of keys: of rows applied lately, in doubt, or reached by a cascade.
    pub keys: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            feed_batch: 2 << 20,
            spool: 8 << 20,
            page: 8 << 20,
            tied_rows: 32 << 20,
            keys: 16 << 20,
        }
    }
}
