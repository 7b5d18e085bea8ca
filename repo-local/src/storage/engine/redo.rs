//! Commits that are too large for one batch of fjall's.
//!
//! Such a commit is made by one small batch, which lists its spilled layers under the redo key.
//! The layers are then applied in pieces, while readers see them on top of each snapshot and other
//! commits go on. A crash is followed by applying all listed layers again.
//!
//! So no later commit may write a key that a listed layer has:
//!
//! ```text
//! large commit   list the layers ---- piece ---- piece: k = 1 ---- unlist them
//! later commit                    k = 2          (lost here, or by the redo after a crash)
//! ```
//!
//! Rows and index entries are safe, since their tables stay locked until the layers are unlisted.
//! Notes, counts and descriptors are safe since they are in no layer: they go in the first batch.

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use fjall::{Keyspace, Slice};
use nearcopy_core::{ErrorKind, Result};

use super::{Checkpoint, Engine, Tables, Writer};
use crate::storage::{Changes, Draft, ENTRY_OVERHEAD, Tree};

/// While this key exists, the spilled layers that it lists are committed but not all applied.
pub(in crate::storage) const REDO: &str = "redo";
/// The bytes that are applied in one turn as the writer.
const PIECE: usize = 512 << 10;
/// The most of the journal that a redo leaves for fjall to sync while commits wait.
const JOURNAL_BACKLOG: usize = 8 << 20;

/// A large commit, as the writer remembers it until its redo is over.
pub(super) struct Unapplied {
    pub(super) layers: Vec<Arc<Draft>>,
    /// The tables as the commit found them. It may write to a tree that it also lets go of.
    pub(super) tables_before: Arc<Tables>,
}

/// The duty to apply the layers of a commit.
#[must_use]
pub(crate) struct Redo {
    engine: Arc<Engine>,
    layers: Vec<Arc<Draft>>,
}

impl Redo {
    /// Applies the layers. The caller must let go of any old snapshot in `after_piece`.
    pub(crate) fn finish(self, mut after_piece: impl FnMut()) -> Result<()> {
        let engine = &self.engine;
        let mut layers = self.layers.iter();
        let finished = layers
            .try_for_each(|layer| engine.apply_layer(&layer.tree, &mut after_piece))
            .and_then(|()| engine.writer().end_redo(&self.layers));

        finished.map_err(|error| {
            // Only opening the store again can finish it. Until then readers keep the layers.
            engine.faults.fail(error.message());
            ErrorKind::OutcomeUnknown.because(format!("a large commit was cut short: {error}"))
        })
    }
}

impl Writer<'_> {
    pub(super) fn begin_redo(&mut self, layers: Vec<Arc<Draft>>, meta: Changes) -> Result<Redo> {
        let listing = self.listing(self.listed().chain(&layers));
        self.write(meta.into_iter().chain([listing]))?;

        let tables_before = self.engine.state().tables.clone();
        self.ledger.unapplied.push(Unapplied { layers: layers.clone(), tables_before });
        Ok(Redo { engine: self.engine.clone(), layers })
    }

    fn end_redo(&mut self, layers: &[Arc<Draft>]) -> Result<()> {
        let is_done = |layer: &Arc<Draft>| layers.iter().any(|done| Arc::ptr_eq(done, layer));
        let listing = self.listing(self.listed().filter(|layer| !is_done(layer)));
        self.write([listing].into_iter())?;

        self.ledger.unapplied.retain(|commit| !commit.layers.iter().any(is_done));
        self.publish(None);
        Ok(())
    }

    fn listed(&self) -> impl Iterator<Item = &Arc<Draft>> {
        self.ledger.unapplied.iter().flat_map(|commit| &commit.layers)
    }

    /// The redo key, and its value for `layers`. With none, that is a removal.
    fn listing<'a>(&self, layers: impl Iterator<Item = &'a Arc<Draft>>) -> (Slice, Slice) {
        let numbers: Vec<u8> = layers.flat_map(|layer| layer.tree.prefix()).collect();
        (self.engine.meta.key(REDO).into(), numbers.into())
    }
}

impl Engine {
    /// Finishes the large commits that the last run left. Nothing else may be under way.
    pub(super) fn recover_redo(self: &Arc<Self>) -> Result<()> {
        let key = self.meta.key(REDO);
        let Some(listed) = self.faults.check(self.meta.keyspace.get(&key))? else { return Ok(()) };
        for id in listed.chunks(Tree::PREFIX).map(Tree::id_of) {
            let layer = self.existing(id, true).map_err(|error| self.faults.damage(error))?;
            self.apply_layer(&layer, || {})?;
        }
        self.writer().end_redo(&[])
    }

    fn apply_layer(self: &Arc<Self>, layer: &Tree, mut after_piece: impl FnMut()) -> Result<()> {
        let mut after = Bound::Unbounded;
        loop {
            let piece = self.read_piece(layer, after)?;
            let Some((last, _)) = piece.last() else { return Ok(()) };
            after = Bound::Excluded(last.clone());

            self.write_piece(piece)?;
            after_piece();
            self.write_back_journal(JOURNAL_BACKLOG)?;
            self.pass(Checkpoint::Redo)?;
        }
    }

    /// An iterator is a snapshot too, so each piece has its own.
    fn read_piece(&self, layer: &Tree, after: Bound<Slice>) -> Result<Vec<(Slice, Slice)>> {
        let mut piece = Vec::new();
        let mut bytes = 0;
        for entry in layer.keyspace.range::<Slice, _>((after, Bound::Unbounded)) {
            let (key, value) = self.faults.check(entry.into_inner())?;
            bytes += key.len() + value.len() + ENTRY_OVERHEAD;
            // Copies, or the write buffers would keep whole blocks of the layer in memory.
            piece.push((Slice::from(&*key), Slice::from(&*value)));
            if bytes > PIECE {
                break;
            }
        }
        Ok(piece)
    }

    /// Writes one piece of long work, whose keys are in order.
    pub(super) fn write_piece(self: &Arc<Self>, piece: Vec<(Slice, Slice)>) -> Result<()> {
        let mut trees: Vec<_> = piece.iter().map(|(key, _)| Tree::id_of(key)).collect();
        trees.dedup();
        for tree in trees {
            let keyspace = self.writer().keyspace(tree)?;
            give_way(&keyspace);
        }

        let mut writer = self.writer();
        writer.write(piece.into_iter())?;
        // fjall keeps every write buffer that was filled since the oldest open snapshot.
        writer.publish(None);
        Ok(())
    }
}

/// Slows long work down before fjall would, since fjall puts the writer to sleep, and with it all
/// other commits. The wait is bounded: it may take another flush to start a compaction.
fn give_way(keyspace: &Keyspace) {
    for _ in 0..40 {
        // fjall holds writes back at 4 and at 20.
        if keyspace.sealed_memtable_count() < 2 && keyspace.l0_table_count() < 16 {
            return;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}
