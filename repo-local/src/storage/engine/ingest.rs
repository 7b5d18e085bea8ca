//! Writing sorted entries to a tree that no reader knows of, without being the writer.

use fjall::Slice;
use nearcopy_core::Result;

use super::sync::SMALL_BACKLOG;
use super::{Checkpoint, Engine};
use crate::storage::{Allowance, Tree};

/// Until the store is opened again, fjall keeps the block index of an ingested file in the block
/// cache. That has more and smaller shards on more cores, and refuses what does not fit in one.
const FILE_BYTES: usize = 24 << 20;

impl Engine {
    /// The keys must ascend strictly. After an error the tree may hold any part of them.
    pub(in crate::storage) fn ingest<B: AsRef<[u8]> + Into<Slice>>(
        &self,
        tree: &Tree,
        entries: impl Iterator<Item = Result<(B, B)>>,
    ) -> Result<()> {
        self.pass(Checkpoint::Ingest)?;
        let mut entries = entries.peekable();
        while entries.peek().is_some() {
            match self.is_large(tree) {
                true => self.write_file(tree, &mut entries)?,
                false => self.write_batch(tree, &mut entries)?,
            }
        }
        Ok(())
    }

    /// Writes the next of `entries` straight to a new file of the tree's own keyspace.
    fn write_file<B: AsRef<[u8]> + Into<Slice>>(
        &self,
        tree: &Tree,
        mut entries: impl Iterator<Item = Result<(B, B)>>,
    ) -> Result<()> {
        let mut ingestion = self.faults.check(tree.keyspace.start_ingestion())?;
        let mut bytes = 0;
        while bytes < FILE_BYTES
            && let Some((key, value)) = entries.next().transpose()?
        {
            bytes += key.as_ref().len() + value.as_ref().len();
            self.faults.check(ingestion.write(key, value))?;
        }

        if bytes > SMALL_BACKLOG {
            self.write_back_ingestion(&tree.keyspace)?;
        }
        self.faults.check(ingestion.finish())
    }

    /// Writes the next piece of `entries` through the journal.
    fn write_batch<B: AsRef<[u8]> + Into<Slice>>(
        &self,
        tree: &Tree,
        mut entries: impl Iterator<Item = Result<(B, B)>>,
    ) -> Result<()> {
        let mut batch = self.db.batch();
        let mut allowance = Allowance::default();
        while !allowance.is_spent()
            && let Some((key, value)) = entries.next().transpose()?
        {
            allowance.spend(key.as_ref().len() + value.as_ref().len());
            batch.insert(&tree.keyspace, key, value);
        }
        self.faults.check(batch.commit())
    }
}
