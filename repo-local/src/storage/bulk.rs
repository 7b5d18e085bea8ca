//! Filling new trees from unsorted entries, in bounded memory.

use std::sync::Arc;
use std::thread::JoinHandle;

use nearcopy_core::backend::Runs;
use nearcopy_core::{Error, ErrorKind, Result};
use parking_lot::Mutex;

use super::entry::Entry;
use super::unsorted::Unsorted;
use super::{Draft, Engine, Reads};

/// A tree smaller than this goes to the shared keyspace.
const SMALL: usize = 1 << 20;

/// Asked now and then during long work, which ends with its error.
pub(crate) type GoOn<'a> = &'a (dyn Fn() -> Result<()> + Sync);

/// Sorts entries in runs. While they come in order they are ingested at once, and the others are
/// merged at the end. Files that overlap would each have to be searched by every scan.
pub(crate) struct Bulk {
    engine: Arc<Engine>,
    /// For each tree, the entries that are not on disk yet, and those that are.
    held: Vec<Unsorted>,
    loads: Vec<Arc<Mutex<Load>>>,
    weight: usize,
    /// Whether a run is written on another thread while the next is gathered, and that thread.
    is_urgent: bool,
    writing: Option<JoinHandle<Result<()>>>,
}

/// One tree in the making.
struct Load {
    reads: Reads,
    draft: Option<Draft>,
    /// The greatest key that was ingested.
    last: Vec<u8>,
    /// The runs from the first that was out of order. fjall would merge them again and again.
    unmerged: Option<Runs<Entry>>,
}

impl Bulk {
    /// For one tree of each of these kinds. If it `is_urgent`, it takes a second core.
    pub(crate) fn new(engine: &Arc<Engine>, trees: &[Reads], is_urgent: bool) -> Self {
        let load =
            |reads: &Reads| Load { reads: *reads, draft: None, last: Vec::new(), unmerged: None };
        Self {
            engine: engine.clone(),
            held: trees.iter().map(|_| Unsorted::default()).collect(),
            loads: trees.iter().map(|reads| Arc::new(load(reads).into())).collect(),
            weight: 0,
            is_urgent,
            writing: None,
        }
    }

    /// Adds an entry to the tree at `index`. The first bytes of `key` become that tree's number.
    pub(crate) fn push(&mut self, index: usize, key: &[u8], value: &[u8]) -> Result<()> {
        let held = &mut self.held[index];
        self.weight -= held.weight();
        held.push(key, value);
        self.weight += held.weight();

        if self.weight > 2 * self.engine.options.work_memory() {
            self.write_largest()?;
        }
        Ok(())
    }

    fn write_largest(&mut self) -> Result<()> {
        self.await_writing()?;
        let trees = self.held.iter_mut().zip(&self.loads);
        let Some((held, load)) = trees.max_by_key(|(held, _)| held.weight()) else { return Ok(()) };
        self.weight -= held.weight();

        let run = std::mem::take(held);
        let (load, engine) = (load.clone(), self.engine.clone());
        let write = move || load.lock().write(&engine, run, false);
        match self.is_urgent {
            true => self.writing = Some(std::thread::Builder::new().spawn(write)?),
            false => write()?,
        }
        Ok(())
    }

    fn await_writing(&mut self) -> Result<()> {
        self.writing.take().map_or(Ok(()), |writing| writing.join().map_err(lost)?)
    }

    pub(crate) fn finish(mut self, go_on: GoOn<'_>) -> Result<Vec<Draft>> {
        self.await_writing()?;
        // The trees are finished side by side, so their merges share the memory.
        let memory = self.engine.options.work_memory() / self.loads.len().max(1);
        let finish = |(held, load): (Unsorted, &Arc<Mutex<Load>>)| {
            load.lock().finish(&self.engine, held, memory, go_on)
        };

        let trees = self.held.into_iter().zip(&self.loads);
        if self.loads.iter().all(|load| load.lock().draft.is_none()) {
            return trees.map(finish).collect();
        }
        std::thread::scope(|scope| {
            let spawn =
                |tree| std::thread::Builder::new().spawn_scoped(scope, move || finish(tree));
            let threads = trees.map(spawn).collect::<std::io::Result<Vec<_>>>()?;
            threads.into_iter().map(|thread| thread.join().map_err(lost)?).collect()
        })
    }
}

fn lost<T>(_panic: T) -> Error {
    ErrorKind::Internal.because("a load did not finish")
}

impl Load {
    /// Puts `run` on disk. Only a tree whose first run `is_last` can be small.
    fn write(&mut self, engine: &Arc<Engine>, mut run: Unsorted, is_last: bool) -> Result<()> {
        let may_ingest = self.unmerged.is_none() && (is_last || run.is_sorted());
        let draft = match self.draft.take() {
            Some(draft) => draft,
            None => engine.draft(!is_last || run.bytes() > SMALL, self.reads)?,
        };
        let tree = &self.draft.insert(draft).tree;
        let sorted = run.sort(tree);
        let ends = sorted.clone().next().zip(sorted.clone().next_back());
        let Some(((first, _), (last, _))) = ends else { return Ok(()) };

        if may_ingest && first > &*self.last {
            self.last = last.to_vec();
            return engine.ingest(tree, sorted.map(Ok));
        }
        let runs = self.unmerged.take().map_or_else(|| Runs::new(&engine.directory.path), Ok)?;
        let heaviest = sorted.clone().map(|(key, value)| key.len() + value.len()).max();
        let entries = sorted.map(|(key, value)| Ok(Entry::new(key, value)));
        self.unmerged.insert(runs).add(entries, heaviest.unwrap_or(0))
    }

    fn finish(
        &mut self,
        engine: &Arc<Engine>,
        rest: Unsorted,
        memory: usize,
        go_on: GoOn<'_>,
    ) -> Result<Draft> {
        self.write(engine, rest, true)?;
        let draft = self.draft.take().ok_or_else(|| lost(()))?;
        let Some(runs) = self.unmerged.take() else { return Ok(draft) };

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
        let watched = distinct.enumerate().map(|(count, entry)| match count % 1024 {
            0 => go_on().and(entry),
            _ => entry,
        });
        engine.ingest(&draft.tree, watched)?;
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
        let mut bulk = Bulk::new(&engine, &[Reads::ByRange], true);
        for n in (0..20_000_u64).map(|n| n * 7919 % 10_000) {
            bulk.push(0, &n.to_be_bytes(), &[1; 100]).unwrap();
        }
        let drafts = bulk.finish(&|| Ok(())).unwrap();

        engine.writer().publish(None);
        let tree = &drafts[0].tree;
        let stored = View::new(engine.state()).prefix(tree, &tree.prefix());
        let keys = stored.map(|entry| entry.unwrap().0.to_vec());
        assert!(keys.eq((0..10_000_u32).map(|n| tree.key(n.to_be_bytes()))));
    }
}
