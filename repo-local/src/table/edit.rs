//! Changing rows together with their index entries. Every write to the store passes through here.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::{HashMap, HashSet};
use nearcopy_core::backend::Releases;
use nearcopy_core::{Error, ErrorKind, Key, Result, Row, Value, Written};

use super::{Built, Indexed, Stored, StoredIndex};
use crate::storage::{
    Changes, Checkpoint, Commit, ENTRY_OVERHEAD, Engine, Pieces, Sealed, State, Tables, Tree, View,
    Writer,
};

/// Uncommitted changes on top of a snapshot.
///
/// Whoever makes them keeps others from the tables changed, from the snapshot until the commit
/// returns: by a table lock for a copy, and by the write locks for the application's tables.
pub(crate) struct Edit {
    pub(crate) engine: Arc<Engine>,
    pub(crate) view: View,
    /// Changes to the store's own tree, which the view does not show.
    pub(crate) meta: Changes,
    /// How many rows each table has gained.
    pub(crate) growth: HashMap<String, i64>,
    /// Those of the application's tables in which it has changed a row.
    pub(crate) changed: HashSet<String>,
    /// The large objects that their rows have let go of.
    pub(crate) releases: Releases,
    /// By table, the keys of replaced rows that could not be decoded to find their index entries.
    damaged: HashMap<String, HashSet<Vec<u8>>>,
    /// About how much memory those keys take.
    damaged_bytes: usize,
    /// Tables that are new or replaced, or with `None` removed.
    replaced: HashMap<String, Option<Arc<Stored>>>,
}

/// A row, and the bytes that it is stored as.
#[derive(Clone, Copy)]
struct Version<'a> {
    row: &'a Row,
    bytes: &'a [u8],
}

impl Edit {
    pub(crate) fn new(engine: &Arc<Engine>, state: Arc<State>) -> Self {
        Self {
            engine: engine.clone(),
            view: View::new(state),
            meta: Changes::new(),
            growth: HashMap::default(),
            changed: HashSet::default(),
            releases: Releases::default(),
            damaged: HashMap::default(),
            damaged_bytes: 0,
            replaced: HashMap::default(),
        }
    }

    /// Moves on to the latest snapshot, so that long work does not pin what others write meanwhile.
    pub(crate) fn renew(&mut self) {
        self.view.state = self.engine.state();
    }

    /// The table with this name as the edit leaves it.
    pub(crate) fn find(&self, name: &str) -> Option<Arc<Stored>> {
        self.replaced
            .get(name)
            .cloned()
            .unwrap_or_else(|| self.view.state.tables.get(name).cloned())
    }

    pub(crate) fn replace(&mut self, stored: Stored) -> Result<()> {
        stored.save(&self.engine, &mut self.meta)?;
        self.growth.remove(&stored.table.name);
        self.damaged.remove(&stored.table.name);
        self.replaced.insert(stored.table.name.clone(), Some(Arc::new(stored)));
        Ok(())
    }

    pub(crate) fn remove_table(&mut self, name: &str) {
        Stored::erase(name, &self.engine, &mut self.meta);
        self.replaced.insert(name.to_owned(), None);
    }

    /// Makes `new` the row under `key`. Returns the change, unless the row was that already.
    pub(crate) fn set(
        &mut self,
        stored: &Stored,
        key: &Key,
        new: Option<Row>,
    ) -> Result<Option<Written>> {
        let dormant = stored.get_dormant(&self.view, key)?;
        self.set_with(stored, key, new, &dormant)
    }

    /// The same, with these values for the dormant columns, in place of those that the row has.
    pub(crate) fn set_with(
        &mut self,
        stored: &Stored,
        key: &Key,
        new: Option<Row>,
        dormant: &[Value],
    ) -> Result<Option<Written>> {
        let mut place = stored.rows.prefix();
        match &new {
            Some(new) => stored.put_key(new.values(), &mut place)?,
            None => place = stored.locate(key),
        }
        let mut encoded = Vec::new();
        if let Some(new) = &new {
            encoded.reserve(256);
            stored.layouts.encode(new.values(), dormant, &mut encoded);
        }
        let before = self.view.get(&stored.rows, &place)?;
        if before.as_deref().unwrap_or_default() == encoded {
            return Ok(None);
        }
        let old = match before.as_ref().map(|bytes| stored.decode(bytes)).transpose() {
            Err(_) if stored.copy => {
                let keys = self.damaged.entry(stored.table.name.clone()).or_default();
                keys.insert(place[Tree::PREFIX..].to_vec());
                self.damaged_bytes += place.len() + ENTRY_OVERHEAD;
                None
            }
            old => old?,
        };

        if !stored.copy && !self.changed.contains(&stored.table.name) {
            self.changed.insert(stored.table.name.clone());
        }
        stored.backfill.log(&place, before.as_deref().unwrap_or_default());
        let building = stored.backfill.maintained();
        let version = new.as_ref().map(|row| Version { row, bytes: &encoded });
        for index in stored.indexes.iter().chain(building.iter().flat_map(|b| b.new_indexes())) {
            self.reindex(stored, index, &place, old.as_ref(), version)?;
        }
        self.view.overlay.insert(place, encoded);
        if before.is_some() != new.is_some() {
            *self.growth.entry(stored.table.name.clone()).or_default() +=
                if new.is_some() { 1 } else { -1 };
        }

        self.view.overlay.spill_if_large(&self.engine)?;
        if self.damaged_bytes > self.engine.options.work_memory() {
            self.purge_damaged()?;
        }
        Ok(Some(Written::new(old, new)))
    }

    /// In the new indexes of `built`, puts the entries of the row at `place` where those of its
    /// earlier version `before` may be. Returns the bytes that it read.
    pub(crate) fn mend_entries(
        &mut self,
        built: &Built,
        place: &[u8],
        before: &[u8],
    ) -> Result<usize> {
        let stored = &built.stored;
        let now = self.view.get(&stored.rows, place)?;
        let now = now.as_deref().unwrap_or_default();
        let decode = |bytes: &[u8]| (!bytes.is_empty()).then(|| stored.decode(bytes)).transpose();
        let old = decode(before)?;
        let new = decode(now)?;

        // In two steps, since the index may lack the entries even if the versions agree on them.
        for index in built.new_indexes() {
            self.reindex(stored, index, place, old.as_ref(), None)?;
            let version = new.as_ref().map(|row| Version { row, bytes: now });
            self.reindex(stored, index, place, None, version)?;
        }
        self.view.overlay.spill_if_large(&self.engine)?;
        Ok(place.len() + before.len() + now.len())
    }

    fn reindex(
        &mut self,
        stored: &Stored,
        index: &StoredIndex,
        place: &[u8],
        old: Option<&Row>,
        new: Option<Version<'_>>,
    ) -> Result<()> {
        let (table, view, mut buffer) = (&stored.table, &mut self.view, Vec::new());
        if let Some(old) = old {
            let mut used = index.spec.parts.iter().map(|part| &part.position).chain(&table.key);
            let stays =
                new.is_some_and(|new| used.all(|at| old.values()[*at] == new.row.values()[*at]));
            match stays {
                true if index.carries => {}
                true => return Ok(()),
                false => {
                    let old = Indexed { place, values: old.values(), bytes: &[] };
                    index.entries(table, old, &mut buffer, |entry| {
                        view.overlay.remove(entry.key);
                        Ok(())
                    })?;
                }
            }
        }
        let Some(Version { row, bytes }) = new else { return Ok(()) };
        let new = Indexed { place, values: row.values(), bytes };
        index.entries(table, new, &mut buffer, |entry| {
            // On a copy the master enforces uniqueness, and two rows may clash in passing.
            if let Some(prefix) = entry.unique.filter(|_| !stored.copy) {
                if prefix == index.overflow() {
                    return Err(stored.too_long("an alternate key"));
                }
                if view
                    .prefix(&index.tree, prefix)
                    .next()
                    .transpose()?
                    .is_some_and(|(key, _)| key != entry.key)
                {
                    let message =
                        format!("another row has the same ({})", index.spec.describe(table));
                    return Err(ErrorKind::DuplicateKey.because(message).in_table(&table.name));
                }
            }
            view.overlay.insert(entry.key, entry.value);
            Ok(())
        })
    }

    /// Whether committing takes a scan or a redo.
    pub(crate) fn is_long_work(&self) -> bool {
        !self.damaged.is_empty() || self.view.overlay.has_spilled()
    }

    /// Removes the index entries of damaged rows, which only a scan of each index can find.
    fn purge_damaged(&mut self) -> Result<()> {
        self.damaged_bytes = 0;
        for (name, keys) in std::mem::take(&mut self.damaged) {
            let Some(stored) = self.find(&name) else { continue };
            let building = stored.backfill.maintained();
            for index in stored.indexes.iter().chain(building.iter().flat_map(|b| b.new_indexes()))
            {
                self.remove_entries(index, &keys)?;
                for place in keys.iter().map(|key| stored.rows.key(key)) {
                    let Some(bytes) = self.view.get(&stored.rows, &place)? else { continue };
                    let version = Version { row: &stored.decode(&bytes)?, bytes: &bytes };
                    self.reindex(&stored, index, &place, None, Some(version))?;
                    self.view.overlay.spill_if_large(&self.engine)?;
                }
            }
        }
        Ok(())
    }

    fn remove_entries(&mut self, index: &StoredIndex, rows: &HashSet<Vec<u8>>) -> Result<()> {
        let mut pieces = Pieces::new(&self.view, &index.tree)?;
        while let Some(piece) = pieces.next(&self.view)? {
            for (key, value) in piece {
                if rows.contains(StoredIndex::split(&key, &value)?.1) {
                    self.view.overlay.remove(&*key);
                }
            }
            self.view.overlay.spill_if_large(&self.engine)?;
            self.renew();
            self.engine.pass(Checkpoint::Purge)?;
        }
        Ok(())
    }

    /// Commits, and blocks for as long as that takes. It is the writer only for short steps.
    pub(crate) fn commit(&mut self) -> Result<()> {
        self.purge_damaged()?;
        let engine = self.engine.clone();
        let rows = std::mem::take(&mut self.view.overlay).seal(&engine)?;
        self.commit_as(engine.writer(), rows)
    }

    /// Commits if that takes neither long work nor a wait. Returns whether it did.
    pub(crate) fn try_commit(&mut self) -> Result<bool> {
        if self.is_long_work() {
            return Ok(false);
        }
        let engine = self.engine.clone();
        let Some(writer) = engine.idle_writer() else { return Ok(false) };
        let rows = std::mem::take(&mut self.view.overlay).seal(&engine)?;
        self.commit_as(writer, rows).map(|()| true)
    }

    fn commit_as(&mut self, writer: Writer<'_>, rows: Sealed) -> Result<()> {
        // Other tables may have come and gone since the edit began.
        self.renew();
        let tables = self.tables_after()?;

        let mut counts = Vec::new();
        for (name, growth) in &self.growth {
            let Some(stored) = self.find(name).filter(|_| *growth != 0) else { continue };
            let count = stored.count.load(Relaxed).saturating_add_signed(*growth);
            stored.save_count(count, &self.engine, &mut self.meta);
            counts.push((stored, count));
        }

        let redo = writer.commit(Commit { rows, meta: std::mem::take(&mut self.meta), tables })?;
        counts.iter().for_each(|(stored, count)| stored.count.store(*count, Relaxed));
        redo.map_or(Ok(()), |redo| redo.finish(|| self.renew()))
    }

    /// All tables as the edit leaves them, unless it replaces none.
    fn tables_after(&self) -> Result<Option<Tables>> {
        if self.replaced.is_empty() {
            return Ok(None);
        }

        let mut tables = (*self.view.state.tables).clone();
        for (name, stored) in &self.replaced {
            let Some(stored) = stored else {
                tables.remove(name);
                continue;
            };
            // The two kinds are under different locks, so only the writer can tell who came first.
            let old = tables.insert(name.clone(), stored.clone());
            if let Some(old) = old.filter(|old| old.copy != stored.copy) {
                let kind = if old.copy { "copied" } else { "local-only" };
                return Err(Error::invalid(format!("a {kind} table has this name")).in_table(name));
            }
        }
        Ok(Some(tables))
    }
}
