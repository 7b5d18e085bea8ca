//! Applying a batch: lock its tables, stage its changes, commit.

use std::sync::Arc;

use nearcopy_core::backend::{Applied, Batch, Change};
use nearcopy_core::{Key, Result, Row, Table, Value};
use parking_lot::Mutex;

use super::listing::Listing;
use super::spool::Spool;
use super::{NOTES, downcast};
use crate::storage::{Checkpoint, Draft, Engine};
use crate::table::{Builder, Edit, Stored};

/// A batch up to this weight and length is applied on the caller's thread if the store is idle.
const SMALL_WEIGHT: usize = 16 << 10;
const SMALL_LENGTH: usize = 16;
/// A batch over this weight counts as long work.
const LONG_WEIGHT: usize = 1 << 20;

/// Applies a small batch, unless that would mean waiting.
pub(super) fn try_apply(engine: &Arc<Engine>, batch: &Batch) -> Result<Option<Applied>> {
    let small = batch.spool.is_none()
        && batch.changes.len() <= SMALL_LENGTH
        && weight(batch) <= SMALL_WEIGHT
        && batch.changes.iter().all(|change| !matches!(change, Change::Truncate(_)));
    if !small {
        return Ok(None);
    }

    let tables = names(batch.changes.iter().map(Change::table));
    let Some(_lock) = engine.locks.try_lock(tables) else { return Ok(None) };
    let mut staged = Staged::new(engine, true);
    staged.add(batch)?;
    Ok(staged.edit.try_commit()?.then(|| staged.listing.finish()))
}

/// Applies any batch, after putting the copy `loaded` in place if there is one. It blocks.
pub(super) fn apply(
    engine: &Arc<Engine>,
    loaded: Option<&Stored>,
    batch: &Batch,
) -> Result<Applied> {
    let spool = batch.spool.as_ref().map(downcast::<Mutex<Spool>>).transpose()?;
    let mut spool = spool.map(Mutex::lock);

    let tables = (batch.changes.iter().map(Change::table))
        .chain(spool.iter().flat_map(|spool| spool.tables()))
        .chain(loaded.map(|loaded| &loaded.table));
    let lock = engine.locks.lock(names(tables));
    if spool.is_some() || weight(batch) > LONG_WEIGHT {
        lock.expect_long_work();
    }

    let mut staged = Staged::new(engine, spool.is_none() && loaded.is_none());
    if let Some(loaded) = loaded {
        staged.put_in_place(loaded)?;
    }
    if let Some(spool) = &mut spool {
        spool.replay(|change| {
            engine.pass(Checkpoint::Replay)?;
            staged.edit.renew();
            staged.change(&change)
        })?;
    }
    staged.add(batch)?;

    if staged.edit.is_long_work() {
        lock.expect_long_work();
    }
    staged.edit.commit()?;
    Ok(staged.listing.finish())
}

fn weight(batch: &Batch) -> usize {
    batch.changes.iter().map(Change::weight).sum()
}

/// Each name once.
fn names<'a>(tables: impl Iterator<Item = &'a Table>) -> Vec<String> {
    let mut names = Vec::new();
    for table in tables {
        if !names.contains(&table.name) {
            names.push(table.name.clone());
        }
    }
    names
}

/// A batch on its way into the store. Its tables are locked.
struct Staged {
    edit: Edit,
    listing: Listing,
    /// Whether changed rows are listed in the result, or only their tables.
    lists_rows: bool,
    /// The trees of truncated tables, which must live until the commit.
    emptied: Vec<Draft>,
}

impl Staged {
    fn new(engine: &Arc<Engine>, lists_rows: bool) -> Self {
        let edit = Edit::new(engine, engine.state());
        let listing = Listing::new(2 * engine.options.work_memory());
        Self { edit, listing, lists_rows, emptied: Vec::new() }
    }

    fn put_in_place(&mut self, loaded: &Stored) -> Result<()> {
        // The published snapshot may be from before the load.
        self.edit.engine.writer().publish(None);
        self.edit.renew();

        self.listing.leave_out(&loaded.table);
        self.edit.replace(loaded.clone())
    }

    /// Stages all of `batch` but its spool.
    fn add(&mut self, batch: &Batch) -> Result<()> {
        batch.changes.iter().try_for_each(|change| self.change(change))?;
        for (name, value) in &batch.notes {
            // A leading byte keeps an empty note from being taken for a removal.
            let value = value.as_ref().map(|value| format!("={value}")).unwrap_or_default();
            let key = self.edit.engine.meta.key(format!("{NOTES}{name}"));
            self.edit.meta.insert(key.into(), value.into());
        }
        Ok(())
    }

    fn change(&mut self, change: &Change) -> Result<()> {
        let table = change.table();
        // A spool can outlast the copy that it was made for.
        let found =
            self.edit.find(&table.name).filter(|s| s.copy && s.table.shape() == table.shape());
        let Some(stored) = found else { return Ok(()) };
        match change {
            Change::Put(row) => self.put(&stored, row.clone()),
            Change::Delete(_, key) => self.set(&stored, key, None),
            Change::Patch { row, kept, from } => self.patch(&stored, row, kept, from),
            Change::Truncate(_) => self.truncate(&stored),
        }
    }

    fn truncate(&mut self, stored: &Stored) -> Result<()> {
        let built = Builder::new(&self.edit.engine, stored.table.clone(), true)?.finish()?;
        self.edit.replace(built.stored.clone())?;
        self.emptied.extend(built.into_drafts());

        self.listing.leave_out(&stored.table);
        Ok(())
    }

    fn patch(&mut self, stored: &Stored, row: &Row, kept: &[usize], from: &Key) -> Result<()> {
        // A row that cannot be read counts as missing, which has the caller fetch it again.
        let Some(source) = stored.get(&self.edit.view, from).ok().flatten() else {
            self.listing.complete(row.table(), from);
            self.listing.incomplete(row.table(), row.key());
            return Ok(());
        };

        let mut values: Vec<Value> = row.values().to_vec();
        kept.iter().for_each(|at| values[*at] = source.values()[*at].clone());
        let row = Row::new(row.table().clone(), values)?;
        if *from != row.key() {
            self.set(stored, from, None)?;
        }
        self.put(stored, row)
    }

    fn put(&mut self, stored: &Stored, row: Row) -> Result<()> {
        self.set(stored, &row.key(), stored.table.admits(&row).then_some(row))
    }

    fn set(&mut self, stored: &Stored, key: &Key, row: Option<Row>) -> Result<()> {
        self.listing.complete(&stored.table, key);
        match self.edit.set(stored, key, row)? {
            Some(written) if self.lists_rows => self.listing.changed(&stored.table, written),
            Some(_) => self.listing.leave_out(&stored.table),
            None => {}
        }
        Ok(())
    }
}
