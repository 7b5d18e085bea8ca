//! Points within long work at which a test can hold it, or make it fail.

use nearcopy_core::Result;

use super::Engine;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Checkpoint {
    /// Before a spooled change is staged.
    Replay,
    /// After a piece of a large commit is applied.
    Redo,
    /// While an index is searched for the entries of damaged rows.
    Purge,
    /// After a piece of a table is read for a build.
    Scan,
    /// Before an index build takes up a piece of the rows that changed.
    CatchUp,
    /// Before sorted entries are written to a new tree.
    Ingest,
    /// Before a backup copies a tree.
    Backup,
    /// Before waiting for the disk.
    Sync,
}

#[cfg(test)]
pub(crate) type Hook = std::sync::Arc<dyn Fn(Checkpoint) -> Result<()> + Send + Sync>;

impl Engine {
    #[cfg(not(test))]
    pub(crate) fn pass(&self, _: Checkpoint) -> Result<()> {
        Ok(())
    }

    #[cfg(test)]
    pub(crate) fn pass(&self, checkpoint: Checkpoint) -> Result<()> {
        let hook = self.hook.lock().clone();
        hook.map_or(Ok(()), |hook| hook(checkpoint))
    }
}
