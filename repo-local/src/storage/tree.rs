//! Trees: the ordered maps that hold one table's rows or one index's entries.
//!
//! Every key begins with its tree's number. Small trees share one keyspace, since a keyspace is
//! slow to create and has buffers of its own. One that is loaded with much data gets a keyspace to
//! itself, which can be ingested into and dropped whole.

use std::sync::{Arc, Weak};

use fjall::Keyspace;

use super::Engine;

#[derive(Clone)]
pub(crate) struct Tree {
    pub(crate) id: u32,
    pub(crate) keyspace: Keyspace,
}

impl Tree {
    /// The bytes that its number takes in a key.
    pub(crate) const PREFIX: usize = 4;

    /// The start of each of its keys.
    pub(crate) fn prefix(&self) -> Vec<u8> {
        let mut key = Vec::with_capacity(48);
        key.extend(self.id.to_be_bytes());
        key
    }

    pub(crate) fn key(&self, rest: impl AsRef<[u8]>) -> Vec<u8> {
        let mut key = self.prefix();
        key.extend_from_slice(rest.as_ref());
        key
    }

    /// The tree that `key` belongs to.
    pub(crate) fn id_of(key: &[u8]) -> u32 {
        key.first_chunk().map_or(0, |prefix| u32::from_be_bytes(*prefix))
    }
}

/// How a tree is read. Filters and hashes speed up only a read by key, and take time to make.
#[derive(Clone, Copy)]
pub(crate) enum Reads {
    ByKey,
    ByRange,
    /// By range, with values that are long beside their keys.
    RowsByRange,
}

/// A tree that no table refers to yet. It is removed when dropped, unless a table does by then.
pub(crate) struct Draft {
    pub(crate) tree: Tree,
    engine: Weak<Engine>,
}

impl Draft {
    pub(super) fn new(tree: Tree, engine: &Arc<Engine>) -> Self {
        Self { tree, engine: Arc::downgrade(engine) }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(engine) = self.engine.upgrade() {
            engine.retire(self.tree.clone());
        }
    }
}
