//! Filling new trees from unsorted entries, in bounded memory.

use std::sync::Arc;

use nearcopy_core::{ErrorKind, Result};

use super::runs::Runs;
use super::{Draft, Engine};

/// A tree smaller than this goes to the shared keyspace.
const SMALL: usize = 1 << 20;

/// One tree in the making.
#[derive(Default)]
struct Load {
    /// The entries that are not on disk yet.
    bytes: Vec<u8>,
    /// Where each entry's key starts, where its value starts, and where that ends.
    entries: Vec<[usize; 3]>,
    draft: Option<Draft>,
    /// The greatest key that was ingested.
    last: Vec<u8>,
    /// The runs that overlap what was ingested. fjall would merge them again and again.
    unmerged: Option<Runs>,
}

/// Sorts entries in runs. A run that comes after all before it is ingested at once, and the others
/// are merged at the end.
pub(crate) struct Bulk {
    engine: Arc<Engine>,
    loads: Vec<Load>,
    held: usize,
}

impl Bulk {
    pub(crate) fn new(engine: &Arc<Engine>, trees: usize) -> Self {
        Self {
            engine: engine.clone(),
            loads: (0..trees).map(|_| Load::default()).collect(),
            held: 0,
        }
    }

    /// Adds an entry to the tree at `index`. The first bytes of `key` become that tree's number.
    pub(crate) fn push(&mut self, index: usize, key: &[u8], value: &[u8]) -> Result<()> {
        let load = &mut self.loads[index];
        let start = load.bytes.len();
        load.bytes.extend_from_slice(key);
        load.bytes.extend_from_slice(value);
        load.entries.push([start, start + key.len(), load.bytes.len()]);
        self.held += key.len() + value.len() + size_of::<[usize; 3]>();
        if self.held > 2 * self.engine.options.work_memory()
            && let Some(largest) = self.loads.iter_mut().max_by_key(|load| load.weight())
        {
            self.held -= largest.weight();
            largest.draft = Some(largest.flush(&self.engine, true)?);
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<Vec<Draft>> {
        let engine = &self.engine;
        if self.loads.iter().all(|load| load.draft.is_none()) {
            return self.loads.into_iter().map(|load| load.finish(engine)).collect();
        }
        let lost = |_| ErrorKind::Internal.because("a load did not finish");
        std::thread::scope(|scope| {
            let spawn = |load: Load| {
                std::thread::Builder::new().spawn_scoped(scope, || load.finish(engine))
            };
            let threads = self.loads.into_iter().map(spawn).collect::<std::io::Result<Vec<_>>>()?;
            threads.into_iter().map(|thread| thread.join().map_err(lost)?).collect()
        })
    }
}

impl Load {
    fn weight(&self) -> usize {
        self.bytes.len() + size_of_val(self.entries.as_slice())
    }

    fn flush(&mut self, engine: &Arc<Engine>, large: bool) -> Result<Draft> {
        let (mut bytes, mut entries) =
            (std::mem::take(&mut self.bytes), std::mem::take(&mut self.entries));
        let draft = self.draft.take().map_or_else(|| engine.draft(large), Ok)?;
        let prefix = draft.tree.prefix();
        for [start, ..] in &entries {
            bytes[*start..][..prefix.len()].copy_from_slice(&prefix);
        }
        let key = |[start, middle, _]: &[usize; 3]| &bytes[*start..*middle];
        entries.sort_unstable_by(|a, b| key(a).cmp(key(b)));
        entries.dedup_by(|a, b| key(a) == key(b));
        let Some((first, last)) = entries.first().zip(entries.last()) else { return Ok(draft) };
        let sorted = entries.iter().map(|at| (key(at), &bytes[at[1]..at[2]]));
        if key(first) > &*self.last {
            self.last = key(last).to_vec();
            engine.ingest(&draft.tree, sorted.map(Ok))?;
        } else {
            let runs =
                self.unmerged.take().map_or_else(|| Runs::new(&engine.directory.path), Ok)?;
            self.unmerged.insert(runs).add(sorted)?;
        }
        Ok(draft)
    }

    fn finish(mut self, engine: &Arc<Engine>) -> Result<Draft> {
        let draft = self.flush(engine, self.bytes.len() > SMALL)?;
        if let Some(runs) = self.unmerged {
            engine.ingest(&draft.tree, runs.merge()?.map(|entry| Ok(entry?)))?;
        }
        Ok(draft)
    }
}
