//! Filling new trees from unsorted entries, in bounded memory.

use std::sync::Arc;

use nearcopy_core::backend::Runs;
use nearcopy_core::{ErrorKind, Result};

use super::entry::Entry;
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
    unmerged: Option<Runs<Entry>>,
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
        // The trees are finished side by side, so their merges share the memory.
        let memory = engine.options.work_memory() / self.loads.len().max(1);
        if self.loads.iter().all(|load| load.draft.is_none()) {
            return self.loads.into_iter().map(|load| load.finish(engine, memory)).collect();
        }
        let lost = |_| ErrorKind::Internal.because("a load did not finish");
        std::thread::scope(|scope| {
            let spawn = |load: Load| {
                std::thread::Builder::new().spawn_scoped(scope, move || load.finish(engine, memory))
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
            let heaviest = entries.iter().map(|[start, _, end]| end - start).max().unwrap_or(0);
            let run = sorted.map(|(key, value)| Ok(Entry::new(key, value)));
            self.unmerged.insert(runs).add(run, heaviest)?;
        }
        Ok(draft)
    }

    fn finish(mut self, engine: &Arc<Engine>, memory: usize) -> Result<Draft> {
        let draft = self.flush(engine, self.bytes.len() > SMALL)?;
        let Some(runs) = self.unmerged else { return Ok(draft) };

        // A collection can have a member twice, and its two entries can be in two runs.
        let mut merged = runs.merge(memory, |a, b| a.key.cmp(&b.key))?.peekable();
        let distinct = std::iter::from_fn(|| {
            Some(merged.next()?.map(|Entry { key, value }| {
                while merged
                    .next_if(|next| next.as_ref().is_ok_and(|next| next.key == key))
                    .is_some()
                {}
                (key, value)
            }))
        });
        engine.ingest(&draft.tree, distinct)?;
        Ok(draft)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::LocalOptions;
    use crate::storage::View;

    #[test]
    fn scrambled_entries_that_come_twice_are_stored_once_and_in_order() {
        let directory = tempfile::tempdir().unwrap();
        let engine = Engine::open(LocalOptions::new(directory.path()).memory(1 << 20)).unwrap();
        let mut bulk = Bulk::new(&engine, 1);
        for n in (0..20_000_u64).map(|n| n * 7919 % 10_000) {
            bulk.push(0, &n.to_be_bytes(), &[1; 100]).unwrap();
        }
        let drafts = bulk.finish().unwrap();

        engine.writer().publish(None);
        let tree = &drafts[0].tree;
        let stored = View::new(engine.state()).prefix(tree, &tree.prefix());
        let keys = stored.map(|entry| entry.unwrap().0.to_vec());
        assert!(keys.eq((0..10_000_u32).map(|n| tree.key(n.to_be_bytes()))));
    }
}
