//! Filling new trees from unsorted entries, in bounded memory.

use std::sync::Arc;

use nearcopy_core::Result;

use super::{Draft, Engine};

/// A tree smaller than this goes to the shared keyspace.
const SMALL: usize = 1 << 20;

/// The entries of one tree that are not on disk yet.
#[derive(Default)]
struct Run {
    bytes: Vec<u8>,
    /// Where each entry's key starts, where its value starts, and where that ends.
    entries: Vec<[usize; 3]>,
    draft: Option<Draft>,
}

/// Sorts entries in runs and ingests each run. fjall merges the runs as it compacts.
pub(crate) struct Bulk {
    engine: Arc<Engine>,
    runs: Vec<Run>,
    held: usize,
}

impl Bulk {
    pub(crate) fn new(engine: &Arc<Engine>, trees: usize) -> Self {
        Self { engine: engine.clone(), runs: (0..trees).map(|_| Run::default()).collect(), held: 0 }
    }

    /// Adds an entry to the tree at `index`. The first bytes of `key` become that tree's number.
    pub(crate) fn push(&mut self, index: usize, key: &[u8], value: &[u8]) -> Result<()> {
        let run = &mut self.runs[index];
        let start = run.bytes.len();
        run.bytes.extend_from_slice(key);
        run.bytes.extend_from_slice(value);
        run.entries.push([start, start + key.len(), run.bytes.len()]);
        self.held += key.len() + value.len();
        if self.held > 2 * self.engine.options.work_memory()
            && let Some(largest) = self.runs.iter_mut().max_by_key(|run| run.bytes.len())
        {
            self.held -= largest.bytes.len();
            largest.draft = Some(largest.flush(&self.engine, true)?);
        }
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<Vec<Draft>> {
        self.runs.iter_mut().map(|run| run.flush(&self.engine, run.bytes.len() > SMALL)).collect()
    }
}

impl Run {
    fn flush(&mut self, engine: &Arc<Engine>, large: bool) -> Result<Draft> {
        let Self { mut bytes, mut entries, draft } = std::mem::take(self);
        let draft = draft.map_or_else(|| engine.draft(large), Ok)?;
        let prefix = draft.tree.prefix();
        for [start, ..] in &entries {
            bytes[*start..][..prefix.len()].copy_from_slice(&prefix);
        }
        let key = |[start, middle, _]: &[usize; 3]| &bytes[*start..*middle];
        entries.sort_unstable_by(|a, b| key(a).cmp(key(b)));
        entries.dedup_by(|a, b| key(a) == key(b));
        engine.ingest(&draft.tree, entries.iter().map(|at| (key(at), &bytes[at[1]..at[2]])))?;
        Ok(draft)
    }
}
