//! Changes that are not committed yet, in bounded memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use fjall::Slice;
use nearcopy_core::Result;

use super::{Draft, Engine, Reads};

/// Keys with their new values. No stored value is empty, so an empty one is a removal.
pub(crate) type Changes = BTreeMap<Slice, Slice>;

/// About what an entry takes in memory besides its key and value.
pub(crate) const ENTRY_OVERHEAD: usize = 96;

/// The changes of an overlay, ready to be committed with no more work.
pub(crate) enum Sealed {
    Small(Changes),
    /// Spilled layers, oldest first.
    Large(Vec<Arc<Draft>>),
}

impl Default for Sealed {
    fn default() -> Self {
        Self::Small(Changes::new())
    }
}

#[derive(Clone)]
pub(super) enum Layer {
    Memory(Arc<Changes>),
    /// A keyspace of its own that holds the keys of other trees.
    Spilled(Arc<Draft>),
}

/// Layers of changes, oldest first. A clone shares them, and is not moved by later changes.
#[derive(Clone, Default)]
pub(crate) struct Overlay {
    pub(super) layers: Vec<Layer>,
    /// How many layers there were at each open savepoint.
    savepoints: Vec<usize>,
    bytes: usize,
}

impl Overlay {
    pub(crate) fn insert(&mut self, key: impl Into<Slice>, value: impl Into<Slice>) {
        let (key, value) = (key.into(), value.into());
        self.bytes += key.len() + value.len() + ENTRY_OVERHEAD;
        let sealed = self.savepoints.last().copied().unwrap_or(0);
        match self.layers[sealed..].last_mut() {
            Some(Layer::Memory(changes)) => drop(Arc::make_mut(changes).insert(key, value)),
            _ => self.layers.push(Layer::Memory(Arc::new([(key, value)].into()))),
        }
    }

    pub(crate) fn remove(&mut self, key: impl Into<Slice>) {
        self.insert(key, Slice::empty());
    }

    /// Moves the changes to disk if they have outgrown their share of memory. It blocks.
    pub(crate) fn spill_if_large(&mut self, engine: &Arc<Engine>) -> Result<()> {
        if self.bytes > engine.options.work_memory() {
            self.spill(engine)?;
        }
        Ok(())
    }

    pub(crate) fn has_spilled(&self) -> bool {
        self.layers.iter().any(|layer| matches!(layer, Layer::Spilled(_)))
    }

    /// Brings all changes into memory or all onto disk. It blocks if any are on disk.
    pub(crate) fn seal(mut self, engine: &Arc<Engine>) -> Result<Sealed> {
        if self.has_spilled() {
            self.spill(engine)?;
        }

        let mut merged = Changes::new();
        let mut spilled = Vec::new();
        for layer in self.layers {
            match layer {
                Layer::Memory(changes) if merged.is_empty() => {
                    merged = Arc::unwrap_or_clone(changes)
                }
                Layer::Memory(changes) => merged.extend(Arc::unwrap_or_clone(changes)),
                Layer::Spilled(draft) => spilled.push(draft),
            }
        }
        Ok(if spilled.is_empty() { Sealed::Small(merged) } else { Sealed::Large(spilled) })
    }

    fn spill(&mut self, engine: &Arc<Engine>) -> Result<()> {
        let mut at = 0;
        while let Some(layer) = self.layers.get(at).cloned() {
            if let Layer::Memory(changes) = layer {
                let entries = changes.iter().map(|(key, value)| Ok((&**key, &**value)));
                match &self.layers[..at] {
                    // One keyspace takes spill after spill, or each read would look in them all.
                    [.., Layer::Spilled(below)]
                        if Arc::strong_count(below) == 1 && !self.savepoints.contains(&at) =>
                    {
                        engine.ingest(&below.tree, entries)?;
                        self.layers.remove(at);
                        self.savepoints
                            .iter_mut()
                            .filter(|sealed| **sealed > at)
                            .for_each(|sealed| *sealed -= 1);
                        continue;
                    }
                    _ => {
                        let draft = engine.draft(true, Reads::ByKey)?;
                        engine.ingest(&draft.tree, entries)?;
                        self.layers[at] = Layer::Spilled(Arc::new(draft));
                    }
                }
            }
            at += 1;
        }
        self.bytes = 0;
        Ok(())
    }

    pub(crate) fn savepoint(&mut self) {
        self.savepoints.push(self.layers.len());
    }

    pub(crate) fn end_savepoint(&mut self, keep: bool) {
        let Some(sealed) = self.savepoints.pop() else { return };
        if !keep {
            self.layers.truncate(sealed);
        } else if let [.., Layer::Memory(below), Layer::Memory(top)] =
            &mut self.layers[self.savepoints.last().copied().unwrap_or(0)..]
        {
            // Otherwise each savepoint would leave a layer for every later read to look through.
            Arc::make_mut(below).extend(std::mem::take(Arc::make_mut(top)));
            self.layers.pop();
        }
    }
}
