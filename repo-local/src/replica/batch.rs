//! Applying a batch: stage its changes, commit.

use std::sync::Arc;

use nearcopy_core::backend::{Applied, Batch, Change};
use nearcopy_core::{Key, Result, Row, Value};
use parking_lot::Mutex;

use super::spool::Spool;
use super::{NOTES, downcast};
use crate::storage::{Engine, Writer};
use crate::table::{Builder, Built, Edit, Stored};

const MAX_INCOMPLETE: usize = 10_000;

/// A batch on its way into the store.
pub(super) struct Staged {
    pub(super) edit: Edit,
    applied: Applied,
    /// Whether changed rows are listed in the result.
    listing: bool,
    /// The trees of truncated tables, which must live until the commit.
    emptied: Vec<Built>,
}

impl Staged {
    pub(super) fn new(engine: &Arc<Engine>, loaded: Option<Stored>, batch: &Batch) -> Result<Self> {
        let listing = batch.spool.is_none() && loaded.is_none();
        let edit = Edit::new(engine, engine.state());
        let mut staged = Self { edit, applied: Applied::default(), listing, emptied: Vec::new() };
        loaded.map_or(Ok(()), |stored| staged.edit.replace(stored))?;
        if let Some(spool) = &batch.spool {
            downcast::<Mutex<Spool>>(spool)?.lock().replay(|change| staged.change(&change))?;
        }
        batch.changes.iter().try_for_each(|change| staged.change(change))?;
        for (name, value) in &batch.notes {
            // A leading byte keeps an empty note from being taken for a removal.
            let value = value.as_ref().map(|value| format!("={value}")).unwrap_or_default();
            staged.edit.view.overlay.insert(engine.meta.key(format!("{NOTES}{name}")), value);
        }
        Ok(staged)
    }

    pub(super) fn commit(mut self, writer: &mut Writer<'_>) -> Result<Applied> {
        self.edit.commit(writer)?;
        Ok(self.applied)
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
            Change::Truncate(_) => {
                let built =
                    Builder::new(&self.edit.engine, stored.table.clone(), true)?.finish()?;
                self.edit.replace(built.stored.clone())?;
                self.emptied.push(built);
                Ok(())
            }
        }
    }

    fn patch(&mut self, stored: &Stored, row: &Row, kept: &[usize], from: &Key) -> Result<()> {
        let key = row.key();
        let find = |key| stored.get(&self.edit.view, key).ok().flatten();
        let source = find(from);
        if source.is_none() && self.applied.incomplete.len() < MAX_INCOMPLETE {
            self.applied.incomplete.push((row.table().clone(), key.clone()));
        }
        // When the log is replayed over a copy that is ahead of it, the row has moved already.
        let Some(source) = source.or_else(|| find(&key)) else { return Ok(()) };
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
        let written = self.edit.set(stored, key, row)?;
        self.applied.rows.extend(written.filter(|_| self.listing));
        Ok(())
    }
}
