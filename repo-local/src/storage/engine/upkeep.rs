//! Removing trees that nothing refers to, and letting go of old snapshots.

use std::sync::Arc;

use fjall::Slice;
use foldhash::HashSet;
use nearcopy_core::Result;

use super::Engine;
use crate::storage::{Tree, View};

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
        let mut writer = self.writer();
        // The published snapshot pins the files and buffers of its time, even if nothing is written.
        writer.publish(None);
        let mut retired = std::mem::take(&mut *self.retired.lock());
        let view = View::new(self.state());
        if !retired.is_empty() {
            let live: HashSet<_> = view.state.trees().map(|tree| tree.id).collect();
            retired.retain(|tree| !live.contains(&tree.id));
        }
        if !retired.is_empty() {
            // The commit that let go of a tree must outlive the tree's files.
            writer.persist()?;
        }
        drop(writer);
        for tree in retired {
            if self.is_large(&tree) {
                self.faults.check(self.db.delete_keyspace(tree.keyspace.clone()))?;
            } else {
                let mut entries = view.prefix(&tree, &tree.prefix()).peekable();
                while entries.peek().is_some() {
                    let removals = entries
                        .by_ref()
                        .take(4096)
                        .map(|entry| Ok((Slice::from(&*entry?.0), Slice::empty())));
                    let removals = removals.collect::<Result<Vec<_>>>()?;
                    self.writer().write(removals.into_iter())?;
                }
            }
            self.writer().forget(&tree);
        }
        metrics::gauge!("nearcopy_disk_bytes").set(self.faults.check(self.db.disk_space())? as f64);
        Ok(())
    }
}
