//! The fjall database, and the snapshot of it that readers see.
//!
//! A snapshot that is opened during a commit can hold half of it. So readers never open one: the
//! single [`Writer`] does, after each commit, and publishes it together with the tables.

mod checkpoint;
mod commit;
mod faults;
mod ingest;
mod redo;
mod sync;
mod tuning;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use fjall::{Database, Readable, Slice, Snapshot};
use foldhash::HashMap;
use nearcopy_core::cursor::SortOptions;
use nearcopy_core::{Catalog, ErrorKind, Result};
use parking_lot::Mutex;

pub(crate) use checkpoint::Checkpoint;
pub(crate) use commit::{Commit, Writer};
use faults::Faults;
pub(super) use redo::REDO;
use tuning::{keyspace_options, shared_options, tuned};

use super::directory::Directory;
use super::{Draft, Reads, TableLocks, Tree, View};
use crate::LocalOptions;
use crate::codec::key::MAX_LENGTH;
use crate::table::{DESCRIPTORS, Stored};

const SHARED: &str = "shared";

pub(crate) type Tables = HashMap<String, Arc<Stored>>;

/// Everything that one reader sees.
pub(crate) struct State {
    pub(super) snapshot: Snapshot,
    /// The layers of large commits, oldest first, while the snapshot has only part of them.
    pub(super) unapplied: Vec<Arc<Draft>>,
    pub(super) faults: Arc<Faults>,
    pub(crate) tables: Arc<Tables>,
    pub(crate) catalog: Arc<Catalog>,
    /// The copies that are still stored, and that nobody sees until the store is opened again.
    shelved: Arc<Tables>,
}

impl State {
    pub(crate) fn stored(&self, name: &str) -> Result<&Arc<Stored>> {
        self.tables.get(name).ok_or_else(|| {
            let names = self.tables.keys().map(String::as_str);
            ErrorKind::UnknownTable.because(nearcopy_core::backend::unknown("table", name, names))
        })
    }

    pub(crate) fn get(&self, tree: &Tree, key: &[u8]) -> Result<Option<Slice>> {
        if key.len() > MAX_LENGTH {
            return Ok(None);
        }
        for layer in self.unapplied.iter().rev() {
            if let Some(value) = self.faults.check(layer.tree.keyspace.get(key))? {
                return Ok(Some(value).filter(|value| !value.is_empty()));
            }
        }
        self.faults.check(self.snapshot.get(&tree.keyspace, key))
    }

    pub(crate) fn is_shelved(&self, name: &str) -> bool {
        self.shelved.contains_key(name)
    }

    pub(super) fn trees(&self) -> impl Iterator<Item = &Tree> {
        self.tables.values().chain(self.shelved.values()).flat_map(|stored| stored.trees())
    }
}

pub(crate) struct Engine {
    pub(crate) options: LocalOptions,
    pub(crate) published: ArcSwap<State>,
    /// Tree 0: descriptors, row counts, sequences and the replicator's notes.
    pub(crate) meta: Tree,
    /// Rows and index entries that finished queries have looked at.
    pub(crate) examined: AtomicU64,
    /// The bytes that have gone through the write buffers.
    pub(crate) buffered: AtomicU64,
    /// Taken before the writer, by whoever changes a copy.
    pub(crate) locks: TableLocks,
    #[cfg(test)]
    pub(crate) hook: Mutex<Option<checkpoint::Hook>>,
    writer: Mutex<commit::Ledger>,
    journal: sync::Journal,
    retired: Mutex<Vec<Tree>>,
    next_id: AtomicU32,
    faults: Arc<Faults>,
    db: Database,
    pub(crate) directory: Arc<Directory>,
}

impl Engine {
    /// Opens the store. One that is damaged and holds only copies is set aside for an empty one.
    pub(crate) fn open(options: LocalOptions) -> Result<Arc<Self>> {
        let directory = Arc::new(Directory::open(&options.directory, options.handover)?);
        if let Some(cause) = directory.damage() {
            directory.set_aside(&cause)?;
        }
        let faults = Arc::new(Faults::new(directory.clone()));
        let attempt = std::panic::AssertUnwindSafe(|| Self::recover(&options, &directory, &faults));
        // fjall asserts on some kinds of damage.
        let cause = match std::panic::catch_unwind(attempt) {
            Ok(Ok(engine)) => return Ok(engine),
            Ok(Err(error)) if !faults.met_damage() => return Err(error),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "the storage engine could not read it".into(),
        };
        directory.set_aside(&cause)?;
        Self::recover(&options, &directory, &Arc::new(Faults::new(directory.clone())))
    }

    fn recover(
        options: &LocalOptions,
        directory: &Arc<Directory>,
        faults: &Arc<Faults>,
    ) -> Result<Arc<Self>> {
        let builder = Database::builder(directory.private_store()?)
            .cache_size(options.block_cache() as u64)
            // The first worker spins while a compaction waits for one of the others.
            .worker_threads(4)
            .max_journaling_size(128 << 20);
        let db = faults.check(builder.open())?;
        let keyspace = faults.check(db.keyspace(SHARED, || shared_options(options)))?;
        let (tables, catalog, shelved) = Default::default();
        let state = State {
            snapshot: db.snapshot(),
            unapplied: Vec::new(),
            faults: faults.clone(),
            tables,
            catalog,
            shelved,
        };
        let engine = Arc::new(Self {
            options: options.clone(),
            published: ArcSwap::from_pointee(state),
            meta: Tree { id: 0, keyspace },
            examined: AtomicU64::new(0),
            buffered: AtomicU64::new(0),
            locks: TableLocks::default(),
            #[cfg(test)]
            hook: Mutex::default(),
            writer: Mutex::default(),
            journal: sync::Journal::default(),
            retired: Mutex::default(),
            next_id: AtomicU32::new(1),
            faults: faults.clone(),
            db,
            directory: directory.clone(),
        });
        engine.recover_redo()?;

        let view = View::new(engine.state());
        let mut tables = Tables::default();
        for entry in view.prefix(&engine.meta, &engine.meta.key(DESCRIPTORS)) {
            let stored = Stored::load(&entry?.1, &engine, &view).map_err(|e| faults.damage(e))?;
            tables.insert(stored.table.name.clone(), Arc::new(stored));
        }
        engine.writer().publish(Some(tables));

        engine.retire_leftovers()?;
        engine.sweep()?;
        Ok(engine)
    }

    pub(crate) fn state(&self) -> Arc<State> {
        self.published.load_full()
    }

    pub(crate) fn sort_options(&self) -> SortOptions {
        let mut options = SortOptions::default();
        options.memory = self.options.work_memory();
        options.directory.clone_from(&self.directory.path);
        options
    }

    /// The tree with this number, in a keyspace of its own if it is `large`.
    pub(crate) fn tree(&self, id: u32, large: bool) -> Result<Tree> {
        self.tree_for(id, large, Reads::ByKey)
    }

    /// `reads` counts only if the keyspace is new.
    fn tree_for(&self, id: u32, large: bool, reads: Reads) -> Result<Tree> {
        self.next_id.fetch_max(id.saturating_add(1), Relaxed);
        let options = || tuned(keyspace_options(&self.options), reads);
        let keyspace = match large {
            true => self.faults.check(self.db.keyspace(&keyspace_name(id), options))?,
            false => self.meta.keyspace.clone(),
        };
        Ok(Tree { id, keyspace })
    }

    /// The stored tree with this number, which is known to be `large` or not.
    pub(crate) fn existing(&self, id: u32, large: bool) -> Result<Tree> {
        if large && !self.db.keyspace_exists(&keyspace_name(id)) {
            return Err(ErrorKind::Storage.because(format!("the files of tree {id} are missing")));
        }
        self.tree(id, large)
    }

    pub(crate) fn is_large(&self, tree: &Tree) -> bool {
        tree.keyspace != self.meta.keyspace
    }

    /// No less than the bytes that `tree` takes in its keyspace's files.
    pub(crate) fn size_of(&self, tree: &Tree) -> u64 {
        tree.keyspace.disk_space()
    }

    pub(crate) fn draft(self: &Arc<Self>, large: bool, reads: Reads) -> Result<Draft> {
        Ok(Draft::new(self.tree_for(self.next_id.fetch_add(1, Relaxed), large, reads)?, self))
    }

    pub(super) fn reserve_ids(&self, source: &Self) {
        self.next_id.fetch_max(source.next_id.load(Relaxed), Relaxed);
    }

    /// Why the store must be opened again before it can be relied on, if it must.
    pub(crate) fn failure(&self) -> Option<String> {
        self.faults.failure()
    }
}

fn catalog_of(tables: &Tables) -> Catalog {
    Catalog::new(tables.values().map(|stored| stored.table.clone()), BTreeMap::new())
}

fn keyspace_name(id: u32) -> String {
    format!("t{id}")
}
