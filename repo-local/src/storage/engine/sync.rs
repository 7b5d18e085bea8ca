//! Waiting for the disk, with as little of the wait as possible passed on to commits.
//!
//! fjall holds its journal's lock, which every commit needs, while it syncs the journal or the last
//! file of an ingestion. So a large backlog is first written back through a handle of our own, and
//! fjall's sync finds little left to do. Durability rests on fjall's sync alone.

use std::fs::{self, OpenOptions};
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fjall::{Keyspace, PersistMode};
use nearcopy_core::Result;

use super::{Checkpoint, Engine};

/// Fewer bytes than this take the disk no longer than a second sync would.
pub(super) const SMALL_BACKLOG: usize = 1 << 20;
/// fjall numbers its files upwards, so those being written are among the last few.
const NEWEST_FILES: usize = 3;

#[derive(Default)]
pub(super) struct Journal {
    /// About how many bytes were committed since the last write-back.
    backlog: AtomicUsize,
    /// How many threads are in fjall's sync.
    syncing: AtomicUsize,
}

impl Journal {
    pub(super) fn grow(&self, bytes: usize) {
        self.backlog.fetch_add(bytes, Relaxed);
    }

    pub(super) fn is_syncing(&self) -> bool {
        self.syncing.load(Relaxed) > 0
    }
}

impl Engine {
    /// Makes every commit that has returned survive a power cut. Never call it as the writer.
    pub(crate) fn sync(&self) -> Result<()> {
        self.pass(Checkpoint::Sync)?;
        self.write_back_journal(SMALL_BACKLOG)?;

        self.journal.syncing.fetch_add(1, Relaxed);
        let synced = self.db.persist(PersistMode::SyncAll);
        self.journal.syncing.fetch_sub(1, Relaxed);
        self.faults.check(synced)
    }

    /// Writes the journal back, if its backlog is over `tolerated` bytes.
    pub(super) fn write_back_journal(&self, tolerated: usize) -> Result<()> {
        if self.journal.backlog.load(Relaxed) <= tolerated {
            return Ok(());
        }
        self.journal.backlog.store(0, Relaxed);
        self.write_back(&self.directory.store(), ".jnl")
    }

    pub(super) fn write_back_ingestion(&self, keyspace: &Keyspace) -> Result<()> {
        self.write_back(&keyspace.path().join("tables"), "")
    }

    /// Syncs the newest files in `folder` that are named by a number and `suffix`.
    fn write_back(&self, folder: &Path, suffix: &str) -> Result<()> {
        let number = |entry: io::Result<fs::DirEntry>| {
            entry.ok()?.file_name().to_str()?.strip_suffix(suffix)?.parse::<u64>().ok()
        };
        let mut numbers: Vec<_> =
            fs::read_dir(folder).into_iter().flatten().filter_map(number).collect();
        numbers.sort_unstable();

        for number in numbers.into_iter().rev().take(NEWEST_FILES) {
            // fjall may have removed the file since.
            let path = folder.join(format!("{number}{suffix}"));
            let Ok(file) = OpenOptions::new().write(true).open(path) else { continue };

            // Some systems report a lost write only once, and fjall would never hear of it.
            file.sync_data()
                .map_err(|error| self.faults.fail(&format!("the local disk failed: {error}")))?;
        }
        Ok(())
    }
}
