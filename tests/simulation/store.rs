//! The real local store, and what it held at each moment since it last synced.
//!
//! The store's commits reach the disk in order, so a power cut leaves one of those states.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{FutureExt, StreamExt, stream};
use nearcopy_core::backend::{Batch, ReplicaCapability};
use nearcopy_core::capability::Position;
use nearcopy_core::{Query, Reader, Result, Row, Table};
use nearcopy_local::{Local, LocalOptions};
use tempfile::TempDir;

use crate::executor::below;
use crate::schema::{KINDS, Kind};

/// Opening a store takes longer than a run, so it is emptied and used again this often.
const RUNS_PER_DIRECTORY: u32 = 25;

/// In a simulation the store's calls never wait.
pub(crate) fn at_once<T>(call: impl Future<Output = Result<T>>) -> T {
    call.now_or_never().expect("the store does not wait").unwrap()
}

pub(crate) struct Copy {
    pub(crate) table: Table,
    pub(crate) rows: Vec<Row>,
}

/// All that the store holds at one moment.
#[derive(Clone, Default)]
pub(crate) struct Image {
    pub(crate) copies: BTreeMap<Kind, Arc<Copy>>,
    pub(crate) notes: Arc<BTreeMap<String, String>>,
}

impl Image {
    /// Whether the copy is stored as continuous with the feed.
    pub(crate) fn is_followed(&self, kind: Kind) -> bool {
        let note = self.notes.get(&format!("table/{}", kind.name()));
        note.is_some_and(|note| note.contains(r#""synced":true"#))
    }

    /// The feed's position, if the copy has rows from after it.
    pub(crate) fn overtaken_position(&self) -> Option<Position> {
        let note =
            self.notes.get("feed/position").filter(|_| self.notes.contains_key("feed/ahead"));
        let (number, _) = note?.strip_prefix(r#"{"position":"#)?.split_once(',')?;
        number.parse().ok().map(Position)
    }
}

#[derive(Default)]
pub(crate) struct Store {
    /// It closes before its directory goes.
    local: Option<Local>,
    directory: Option<TempDir>,
    runs: u32,
    now: Image,
    /// The last state that was synced, and all after it.
    unsynced: Vec<Image>,
}

impl Store {
    /// Empties the store for a new run.
    pub(crate) fn reset(&mut self) {
        if self.runs.is_multiple_of(RUNS_PER_DIRECTORY) {
            self.local = None;
            let in_memory = tempfile::tempdir_in("/dev/shm");
            self.directory = Some(in_memory.or_else(|_| tempfile::tempdir()).unwrap());
            self.now = Image::default();
            self.reopen();
        }
        self.runs += 1;
        self.restore(Image::default());
    }

    /// Closes the store and opens it again. Nobody else may have it.
    pub(crate) fn reopen(&mut self) {
        self.local = None;
        let options = LocalOptions::new(self.directory.as_ref().unwrap().path()).memory(8 << 20);
        self.local = Some(at_once(Local::open(options)));
    }

    pub(crate) fn local(&self) -> Local {
        self.local.clone().unwrap()
    }

    pub(crate) fn image(&self) -> Image {
        self.now.clone()
    }

    /// Takes in a commit that wrote `tables` and `notes`.
    pub(crate) fn committed(&mut self, tables: &[Kind], notes: Vec<(String, Option<String>)>) {
        let local = self.local();
        for kind in tables {
            match local.table(kind.name()) {
                Ok(table) => {
                    let rows = at_once(Query::new(kind.name()).all(&local));
                    self.now.copies.insert(*kind, Arc::new(Copy { table, rows }))
                }
                Err(_) => self.now.copies.remove(kind),
            };
        }
        for (name, note) in notes {
            let notes = Arc::make_mut(&mut self.now.notes);
            match note {
                Some(note) => notes.insert(name, note),
                None => notes.remove(&name),
            };
        }
        self.unsynced.push(self.now.clone());
    }

    pub(crate) fn synced(&mut self) {
        self.unsynced = vec![self.now.clone()];
    }

    pub(crate) fn cut_power(&mut self) {
        let kept = if below(2) == 0 { 0 } else { below(self.unsynced.len() as u64) };
        self.restore(self.unsynced[kept as usize].clone());
    }

    fn restore(&mut self, image: Image) {
        let local = self.local();
        for kind in KINDS {
            at_once(local.remove(kind.name()));
        }
        for copy in image.copies.values() {
            let rows = stream::iter([Ok(copy.rows.clone())]).boxed();
            let loaded = at_once(local.load(copy.table.clone(), rows));
            at_once(local.flip(loaded, Batch::default()));
        }

        let mut batch = Batch::default();
        batch.notes.extend(self.now.notes.keys().map(|name| (name.clone(), None)));
        batch
            .notes
            .extend(image.notes.iter().map(|(name, note)| (name.clone(), Some(note.clone()))));
        at_once(local.apply(batch));

        self.now = image;
        self.synced();
    }
}
