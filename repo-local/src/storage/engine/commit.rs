//! Committing an overlay atomically, and showing it to readers.

use std::ops::Bound;
use std::sync::Arc;

use fjall::{Keyspace, Slice};
use foldhash::HashMap;
use nearcopy_core::{ErrorKind, Result};
use parking_lot::MutexGuard;

use super::{Engine, State, Tables, catalog_of, keyspace_name};
use crate::storage::overlay::Layer;
use crate::storage::{Draft, Overlay, Tree, View};

/// While this key exists, the spilled layers that it lists are committed but not all applied.
const REDO: &str = "redo";
const REDO_BATCH: usize = 4 << 20;

/// The keyspace of each tree written to, and the bytes written to each since its last flush.
#[derive(Default)]
pub(super) struct Buffers {
    keyspaces: HashMap<u32, Keyspace>,
    unflushed: HashMap<u64, (Keyspace, usize)>,
}

/// The right to commit. Only one exists at a time.
pub(crate) struct Writer<'a> {
    engine: &'a Arc<Engine>,
    buffers: MutexGuard<'a, Buffers>,
}

impl Engine {
    pub(crate) fn writer<'a>(self: &'a Arc<Self>) -> Writer<'a> {
        Writer { engine: self, buffers: self.writer.lock() }
    }

    /// The writer, if a small commit can be made now with no risk of waiting.
    pub(crate) fn idle_writer<'a>(self: &'a Arc<Self>) -> Option<Writer<'a>> {
        let buffers = self.writer.try_lock()?;
        let calm = |(keyspace, _): &(Keyspace, _)| {
            keyspace.sealed_memtable_count() == 0 && keyspace.l0_table_count() < 16
        };
        buffers.unflushed.values().all(calm).then_some(Writer { engine: self, buffers })
    }
}

impl Writer<'_> {
    /// Commits the changes of `view`, and with them a new set of `tables` if one is given.
    pub(crate) fn commit(&mut self, view: &mut View, tables: Option<Tables>) -> Result<()> {
        let (engine, mut overlay) = (self.engine, std::mem::take(&mut view.overlay));
        if let Some(cause) = engine.failure() {
            return Err(ErrorKind::Storage.because(cause));
        }
        if overlay.layers.len() > 1 && overlay.layers.iter().all(|l| matches!(l, Layer::Memory(_)))
        {
            // Within one batch, a key may come only once.
            let mut merged = crate::storage::overlay::Changes::new();
            for layer in overlay.layers.drain(..) {
                if let Layer::Memory(changes) = layer {
                    merged.extend(Arc::unwrap_or_clone(changes));
                }
            }
            overlay.layers.push(Layer::Memory(merged.into()));
        }
        match overlay.layers.as_slice() {
            [] => {}
            [Layer::Memory(changes)] => {
                self.write(changes.iter().map(|(k, v)| (k.clone(), v.clone())))?
            }
            _ => return self.commit_large(overlay, view, tables),
        }
        self.publish(tables);
        Ok(())
    }

    /// Commits by listing the layers under the redo key, then applies them in pieces. A crash is
    /// followed by applying them all again.
    ///
    /// fjall keeps every write buffer that was filled since the oldest open snapshot. So readers
    /// get a new snapshot after each piece, with the layers on top to make it whole.
    fn commit_large(
        &mut self,
        mut overlay: Overlay,
        view: &mut View,
        tables: Option<Tables>,
    ) -> Result<()> {
        overlay.spill(self.engine)?;
        let spilled = |layer| if let Layer::Spilled(draft) = layer { Some(draft) } else { None };
        let layers: Vec<_> = overlay.layers.into_iter().filter_map(spilled).collect();
        let listed: Vec<_> = layers.iter().flat_map(|draft| draft.tree.prefix()).collect();
        self.write([(self.engine.meta.key(REDO).into(), listed.into())].into_iter())?;
        self.publish_under(layers.clone(), tables);
        let applied = self.finish_redo(|writer| {
            writer.publish_under(layers.clone(), None);
            view.state = writer.engine.state();
        });
        applied.map(|()| self.publish(None)).map_err(|error| {
            // Only opening the store again can finish it.
            self.engine.faults.fail(error.message());
            ErrorKind::OutcomeUnknown.because(format!("a large commit was cut short: {error}"))
        })
    }

    pub(super) fn finish_redo(&mut self, mut after_piece: impl FnMut(&mut Self)) -> Result<()> {
        let (engine, key) = (self.engine, self.engine.meta.key(REDO));
        let Some(listed) = engine.faults.check(engine.meta.keyspace.get(&key))? else {
            return Ok(());
        };
        for id in listed.chunks(Tree::PREFIX).map(Tree::id_of) {
            let layer = engine.existing(id, true).map_err(|e| engine.faults.damage(e))?;
            let mut after = Bound::Unbounded;
            loop {
                // An iterator is a snapshot too, so each piece has its own.
                let (mut piece, mut bytes) = (Vec::new(), 0);
                for entry in layer.keyspace.range::<Slice, _>((after, Bound::Unbounded)) {
                    let (key, value) = engine.faults.check(entry.into_inner())?;
                    bytes += key.len() + value.len() + 64;
                    // Copies, or the write buffers would keep whole blocks of the layer in memory.
                    piece.push((Slice::from(&*key), Slice::from(&*value)));
                    if bytes > REDO_BATCH {
                        break;
                    }
                }
                let Some((last, _)) = piece.last() else { break };
                after = Bound::Excluded(last.clone());
                self.write(piece.into_iter())?;
                after_piece(self);
            }
        }
        self.write([(key.into(), Slice::empty())].into_iter())
    }

    pub(super) fn write(&mut self, entries: impl Iterator<Item = (Slice, Slice)>) -> Result<()> {
        let (engine, Buffers { keyspaces, unflushed }) = (self.engine, &mut *self.buffers);
        let mut batch = engine.db.batch();
        for (key, value) in entries {
            let id = Tree::id_of(&key);
            let keyspace = match keyspaces.entry(id) {
                std::collections::hash_map::Entry::Occupied(known) => known.into_mut(),
                std::collections::hash_map::Entry::Vacant(unknown) => unknown.insert(
                    engine.tree(id, engine.db.keyspace_exists(&keyspace_name(id)))?.keyspace,
                ),
            };
            unflushed.entry(keyspace.id()).or_insert_with(|| (keyspace.clone(), 0)).1 +=
                key.len() + value.len() + 96;
            match value.is_empty() {
                true => batch.remove(keyspace, key),
                false => batch.insert(keyspace, key, value),
            }
        }
        engine.faults.check(batch.commit())?;
        // fjall bounds each keyspace's write buffer, but not their sum.
        if unflushed.values().map(|(_, bytes)| bytes).sum::<usize>()
            > engine.options.write_buffers()
            && let Some((keyspace, bytes)) = unflushed.values_mut().max_by_key(|(_, bytes)| *bytes)
        {
            *bytes = 0;
            if let Err(error) = engine.faults.check(keyspace.rotate_memtable()) {
                engine.faults.fail(error.message());
            }
        }
        Ok(())
    }

    /// Shows readers what is committed. Trees that `tables` no longer has are retired.
    pub(crate) fn publish(&mut self, tables: Option<Tables>) {
        // After a failure, a large commit may be half applied.
        let unapplied = self.engine.failure().map(|_| self.engine.state().unapplied.clone());
        self.publish_under(unapplied.unwrap_or_default(), tables);
    }

    fn publish_under(&mut self, unapplied: Vec<Arc<Draft>>, tables: Option<Tables>) {
        let (engine, before) = (self.engine, self.engine.state());
        let (tables, catalog) = match tables {
            None => (before.tables.clone(), before.catalog.clone()),
            Some(tables) => {
                let replaced = before.tables.iter().filter(|(name, old)| {
                    tables.get(*name).is_none_or(|new| !Arc::ptr_eq(old, new))
                });
                replaced
                    .flat_map(|(_, old)| old.trees())
                    .for_each(|tree| engine.retire(tree.clone()));
                let catalog = Arc::new(catalog_of(&tables));
                (Arc::new(tables), catalog)
            }
        };
        let (snapshot, faults) = (engine.db.snapshot(), engine.faults.clone());
        engine.published.store(Arc::new(State { snapshot, unapplied, faults, tables, catalog }));
    }

    /// Makes all commits survive a power cut.
    pub(crate) fn persist(&mut self) -> Result<()> {
        self.engine.sync()
    }

    pub(super) fn forget(&mut self, tree: &Tree) {
        self.buffers.keyspaces.remove(&tree.id);
        if self.engine.is_large(tree) {
            self.buffers.unflushed.remove(&tree.keyspace.id());
        }
    }
}
