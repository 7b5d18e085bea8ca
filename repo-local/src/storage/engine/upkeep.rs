//! Removing trees that nothing refers to, and letting go of old snapshots.

use std::sync::Arc;

use fjall::Slice;
use foldhash::HashSet;
use nearcopy_core::Result;

use super::Engine;
use crate::storage::{Pieces, Tree, View};

impl Engine {
    /// Has the next sweep remove `tree`, unless a table refers to it.
    pub(crate) fn retire(&self, tree: Tree) {
        self.retired.lock().push(tree);
    }

    /// Retires every tree on disk, since a crash may have left drafts behind.
    pub(super) fn retire_leftovers(&self) -> Result<()> {
        for name in self.db.list_keyspace_names() {
            if let Some(id) = name.strip_prefix('t').and_then(|id| id.parse().ok()) {
                self.retire(self.tree(id, true)?);
            }
        }
        let mut next = 1_u32;
        while let Some(entry) = self.meta.keyspace.range(next.to_be_bytes()..).next() {
            let id = Tree::id_of(&self.faults.check(entry.key())?);
            self.retire(self.tree(id, false)?);
            let Some(following) = id.checked_add(1) else { break };
            next = following;
        }
        Ok(())
    }

    /// Removes retired trees. Readers that still use one keep their snapshot of it.
    pub(crate) fn sweep(self: &Arc<Self>) -> Result<()> {
        if self.failure().is_some() {
            return Ok(());
        }

        let unused = self.take_unused();
        if !unused.is_empty() {
            // The commit that let go of a tree must outlive the tree's files.
            self.sync()?;
        }
        for tree in unused {
            match self.is_large(&tree) {
                true => self.faults.check(self.db.delete_keyspace(tree.keyspace.clone()))?,
                false => self.erase(&tree)?,
            }
            self.writer().forget(&tree);
        }

        metrics::gauge!("nearcopy_disk_bytes").set(self.faults.check(self.db.disk_space())? as f64);
        Ok(())
    }

    /// Takes the retired trees that no table refers to and no redo may still write to.
    fn take_unused(self: &Arc<Self>) -> Vec<Tree> {
        let mut writer = self.writer();
        // The published snapshot pins the files and buffers of its time, even if nothing is written.
        writer.publish(None);

        let state = self.state();
        let mut retired = self.retired.lock();
        if retired.is_empty() {
            return Vec::new();
        }
        let live: HashSet<_> = state.trees().map(|tree| tree.id).collect();
        retired.retain(|tree| !live.contains(&tree.id));

        let tables = writer.ledger.unapplied.iter().flat_map(|redo| redo.tables_before.values());
        let redone: HashSet<_> = tables.flat_map(|old| old.trees()).map(|tree| tree.id).collect();
        retired.extract_if(.., |tree| !redone.contains(&tree.id)).collect()
    }

    /// Removes every key of a tree in the shared keyspace.
    fn erase(self: &Arc<Self>, tree: &Tree) -> Result<()> {
        let mut pieces = Pieces::new(&View::new(self.state()), tree)?;
        loop {
            let Some(piece) = pieces.next(&View::new(self.state()))? else { return Ok(()) };
            let removals = piece.into_iter().map(|(key, _)| (Slice::from(&*key), Slice::empty()));
            self.write_piece(removals.collect())?;
        }
    }
}
