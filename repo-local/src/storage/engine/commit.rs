//! Committing changes atomically, and showing them to readers.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fjall::{Keyspace, Slice};
use foldhash::HashMap;
use nearcopy_core::{ErrorKind, Result};
use parking_lot::MutexGuard;

use super::redo::{Redo, Unapplied};
use super::{Engine, State, Tables, catalog_of, keyspace_name};
use crate::storage::{Changes, ENTRY_OVERHEAD, Sealed, Tree};

/// Changes that readers see, and a crash keeps, all together or not at all.
#[derive(Default)]
pub(crate) struct Commit {
    /// Rows and index entries. Nobody else may change their tables until the commit's redo is over.
    pub(crate) rows: Sealed,
    /// Changes to the store's own tree. They are never redone, so later commits may overwrite them.
    pub(crate) meta: Changes,
    /// All tables, if any of them is new, replaced or gone.
    pub(crate) tables: Option<Tables>,
}

/// What only the writer may touch.
#[derive(Default)]
pub(super) struct Ledger {
    /// The keyspace of each tree that was written to.
    keyspaces: HashMap<u32, Keyspace>,
    /// By the id of their keyspace.
    buffers: HashMap<u64, Buffer>,
    /// The large commits whose redo is not over, oldest first.
    pub(super) unapplied: Vec<Unapplied>,
}

struct Buffer {
    keyspace: Keyspace,
    /// What was written since we last had it flushed.
    bytes: usize,
}

/// The right to commit. Every write waits for it, so it is held for one batch of fjall's and never
/// for staging, a scan or a sync.
pub(crate) struct Writer<'a> {
    pub(super) engine: &'a Arc<Engine>,
    pub(super) ledger: MutexGuard<'a, Ledger>,
}

impl Engine {
    pub(crate) fn writer<'a>(self: &'a Arc<Self>) -> Writer<'a> {
        Writer { engine: self, ledger: self.writer.lock() }
    }

    /// The writer, if a small commit can be made now with no risk of waiting.
    pub(crate) fn idle_writer<'a>(self: &'a Arc<Self>) -> Option<Writer<'a>> {
        let ledger = self.writer.try_lock()?;
        let calm = |Buffer { keyspace, .. }: &Buffer| {
            keyspace.sealed_memtable_count() == 0 && keyspace.l0_table_count() < 16
        };
        let idle = !self.journal.is_syncing() && ledger.buffers.values().all(calm);
        idle.then_some(Writer { engine: self, ledger })
    }

    /// Commits changes to the store's own tree alone.
    pub(crate) fn commit_meta(self: &Arc<Self>, meta: Changes) -> Result<()> {
        self.writer().commit(Commit { meta, ..Commit::default() }).map(drop)
    }
}

impl Writer<'_> {
    /// Commits and publishes. A large commit leaves a redo, which the caller must finish.
    pub(crate) fn commit(mut self, commit: Commit) -> Result<Option<Redo>> {
        if let Some(cause) = self.engine.failure() {
            return Err(ErrorKind::Storage.because(cause));
        }

        let redo = match commit.rows {
            Sealed::Small(rows) => {
                self.write(rows.into_iter().chain(commit.meta))?;
                None
            }
            Sealed::Large(layers) => Some(self.begin_redo(layers, commit.meta)?),
        };
        self.publish(commit.tables);
        Ok(redo)
    }

    /// Writes one atomic batch, in which a key may come only once. An empty value is a removal.
    pub(super) fn write(&mut self, entries: impl Iterator<Item = (Slice, Slice)>) -> Result<()> {
        let engine = self.engine;
        let mut batch = engine.db.batch();
        let mut written = 0;
        for (key, value) in entries {
            let buffer = self.buffer(Tree::id_of(&key))?;
            buffer.bytes += key.len() + value.len() + ENTRY_OVERHEAD;
            written += key.len() + value.len();
            match value.is_empty() {
                true => batch.remove(&buffer.keyspace, key),
                false => batch.insert(&buffer.keyspace, key, value),
            }
        }
        let buffered = written + batch.len() * ENTRY_OVERHEAD;
        engine.faults.check(batch.commit())?;

        engine.buffered.fetch_add(buffered as u64, Relaxed);
        engine.journal.grow(written);
        self.bound_buffers();
        Ok(())
    }

    pub(super) fn keyspace(&mut self, tree: u32) -> Result<Keyspace> {
        Ok(self.buffer(tree)?.keyspace.clone())
    }

    fn buffer(&mut self, tree: u32) -> Result<&mut Buffer> {
        let Ledger { keyspaces, buffers, .. } = &mut *self.ledger;
        let keyspace = match keyspaces.entry(tree) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let large = self.engine.db.keyspace_exists(&keyspace_name(tree));
                unknown.insert(self.engine.tree(tree, large)?.keyspace)
            }
        };
        let empty = || Buffer { keyspace: keyspace.clone(), bytes: 0 };
        Ok(buffers.entry(keyspace.id()).or_insert_with(empty))
    }

    /// fjall bounds each keyspace's write buffer, but not their sum.
    fn bound_buffers(&mut self) {
        let engine = self.engine;
        let buffers = &mut self.ledger.buffers;
        let total: usize = buffers.values().map(|buffer| buffer.bytes).sum();
        if total > engine.options.write_buffers()
            && let Some(largest) = buffers.values_mut().max_by_key(|buffer| buffer.bytes)
        {
            largest.bytes = 0;
            if let Err(error) = engine.faults.check(largest.keyspace.rotate_memtable()) {
                engine.faults.fail(error.message());
            }
        }
    }

    /// Shows readers what is committed. Trees that `tables` no longer has are retired.
    pub(crate) fn publish(&mut self, tables: Option<Tables>) {
        self.publish_beside(tables, self.engine.state().shelved.clone());
    }

    /// Hides a copy from readers, and changes nothing that is stored.
    pub(crate) fn shelve(&mut self, name: &str) {
        let before = self.engine.state();
        let mut tables = (*before.tables).clone();
        let Some(copy) = tables.remove(name).filter(|stored| stored.copy) else { return };

        let mut shelved = (*before.shelved).clone();
        shelved.insert(name.to_owned(), copy);
        self.publish_beside(Some(tables), Arc::new(shelved));
    }

    /// Retires the trees of a shelved copy, whose descriptor has been erased.
    pub(crate) fn discard_shelved(&mut self, name: &str) {
        let mut shelved = (*self.engine.state().shelved).clone();
        let Some(copy) = shelved.remove(name) else { return };
        copy.trees().for_each(|tree| self.engine.retire(tree.clone()));
        self.publish_beside(None, Arc::new(shelved));
    }

    fn publish_beside(&mut self, tables: Option<Tables>, shelved: Arc<Tables>) {
        let engine = self.engine;
        let before = engine.state();
        let unapplied = self.ledger.unapplied.iter().flat_map(|commit| &commit.layers);
        let mut state = State {
            snapshot: engine.db.snapshot(),
            unapplied: unapplied.cloned().collect(),
            faults: engine.faults.clone(),
            tables: before.tables.clone(),
            catalog: before.catalog.clone(),
            shelved,
        };

        if let Some(tables) = tables {
            for (name, old) in before.tables.iter() {
                if tables.get(name).is_none_or(|new| !Arc::ptr_eq(old, new)) {
                    old.trees().for_each(|tree| engine.retire(tree.clone()));
                }
            }
            // A new table has overwritten the descriptor of a shelved one with its name.
            for (name, old) in before.shelved.iter().filter(|(name, _)| tables.contains_key(*name))
            {
                old.trees().for_each(|tree| engine.retire(tree.clone()));
                Arc::make_mut(&mut state.shelved).remove(name);
            }
            state.catalog = Arc::new(catalog_of(&tables));
            state.tables = Arc::new(tables);
        }
        engine.published.store(Arc::new(state));
    }

    pub(super) fn forget(&mut self, tree: &Tree) {
        self.ledger.keyspaces.remove(&tree.id);
        if self.engine.is_large(tree) {
            self.ledger.buffers.remove(&tree.keyspace.id());
        }
    }
}
