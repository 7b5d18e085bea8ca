//! Settings of a local store.

use std::path::PathBuf;
use std::time::Duration;

const DEFAULT_MEMORY: usize = 192 << 20;

/// Where a local store lives, and what it may use.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use]
pub struct LocalOptions {
    /// The data directory.
    pub directory: PathBuf,
    /// The bytes for block cache, write buffers, bulk loads and sorts, however many tables exist.
    pub memory: usize,
    /// How many indexes of one copy may carry its rows. Each takes about as much disk as the rows do.
    pub carrying_indexes: usize,
    /// The longest that a query may work without producing its next rows.
    pub query_timeout: Duration,
    /// The longest that a transaction waits for another one to end.
    pub lock_timeout: Duration,
    /// Whether a transaction on local-only tables waits for the disk, and so survives a power cut.
    pub sync_commits: bool,
    /// How long an idempotency key is remembered.
    pub idempotency_keep: Duration,
    /// The most bytes that such keys take with their results.
    pub idempotency_size: u64,
    /// The longest that opening waits for the last user of the directory to let go of it.
    #[doc(hidden)]
    pub handover: Duration,
}

impl LocalOptions {
    /// The default settings, for a store in `directory`.
    pub fn new(directory: impl Into<PathBuf>) -> Self {
        Self {
            directory: directory.into(),
            memory: DEFAULT_MEMORY,
            carrying_indexes: 2,
            query_timeout: Duration::from_secs(30),
            lock_timeout: Duration::from_secs(10),
            sync_commits: true,
            idempotency_keep: Duration::from_secs(24 * 3600),
            idempotency_size: 256 << 20,
            handover: Duration::from_secs(1),
        }
    }

    /// Sets the memory budget.
    pub fn memory(self, memory: usize) -> Self {
        Self { memory, ..self }
    }

    pub(crate) fn block_cache(&self) -> usize {
        self.memory - self.buffers()
    }

    /// Half of the memory up to the default, and an eighth of any more, which reads gain most from.
    fn buffers(&self) -> usize {
        self.memory.min(DEFAULT_MEMORY) / 2 + self.memory.saturating_sub(DEFAULT_MEMORY) / 8
    }

    pub(crate) fn write_buffers(&self) -> usize {
        self.buffers() / 3
    }

    /// What one sort, bulk load or transaction holds before it goes to disk.
    pub(crate) fn work_memory(&self) -> usize {
        (self.buffers() / 6).max(64 << 10)
    }
}
