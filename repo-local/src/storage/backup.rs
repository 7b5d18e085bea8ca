//! Copying one snapshot into a new data directory.

use std::path::Path;

use fjall::Slice;
use nearcopy_core::{Error, Result};

use super::engine::REDO;
use super::{Checkpoint, Engine, View};
use crate::LocalOptions;

impl Engine {
    pub(crate) fn backup(&self, to: &Path) -> Result<()> {
        if to.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
            return Err(Error::invalid(format!(
                "{} is not empty; choose a new directory",
                to.display()
            )));
        }
        let mut view = View::new(self.state());
        // The view has large commits whole, and the copy will not have their layers.
        view.overlay.remove(self.meta.key(REDO));

        let copy = Self::open(LocalOptions::new(to).memory(self.options.work_memory()))?;
        copy.reserve_ids(self);
        if self.directory.is_owned() {
            copy.directory.mark_owned()?;
        }
        // The catalog goes last, so that a copy that is cut short opens as an empty store.
        for tree in view.state.trees().chain([&self.meta]) {
            self.pass(Checkpoint::Backup)?;
            let target = copy.tree(tree.id, self.is_large(tree))?;
            // Copies, or the new files' indexes and buffers would keep whole blocks in memory.
            let entries = view.prefix(tree, &tree.prefix());
            let copied = |(key, value): (Slice, Slice)| (Slice::from(&*key), Slice::from(&*value));
            copy.ingest(&target, entries.map(|entry| entry.map(copied)))?;
        }
        copy.sync()
    }
}
