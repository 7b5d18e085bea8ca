//! Changing rows together with their index entries. Every write to the store passes through here.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::{HashMap, HashSet};
use nearcopy_core::{ErrorKind, Key, Result, Row, Written};

use super::{Stored, StoredIndex};
use crate::storage::{Engine, State, Tree, View, Writer};

/// Uncommitted changes on top of a snapshot.
pub(crate) struct Edit {
    pub(crate) engine: Arc<Engine>,
    pub(crate) view: View,
    /// How many rows each table has gained.
    pub(crate) growth: HashMap<String, i64>,
    /// By table, the keys of replaced rows that could not be decoded to find their index entries.
    damaged: HashMap<String, HashSet<Vec<u8>>>,
    /// Tables that are new or replaced, or with `None` removed.
    replaced: HashMap<String, Option<Arc<Stored>>>,
}

impl Edit {
    pub(crate) fn new(engine: &Arc<Engine>, state: Arc<State>) -> Self {
        let (growth, damaged, replaced) = Default::default();
        Self { engine: engine.clone(), view: View::new(state), growth, damaged, replaced }
    }

    /// The table with this name as the edit leaves it.
    pub(crate) fn find(&self, name: &str) -> Option<Arc<Stored>> {
        self.replaced
            .get(name)
            .cloned()
            .unwrap_or_else(|| self.view.state.tables.get(name).cloned())
    }

    pub(crate) fn replace(&mut self, stored: Stored) -> Result<()> {
        stored.save(&self.engine, &mut self.view.overlay)?;
        self.growth.remove(&stored.table.name);
        self.damaged.remove(&stored.table.name);
        self.replaced.insert(stored.table.name.clone(), Some(Arc::new(stored)));
        Ok(())
    }

    pub(crate) fn remove_table(&mut self, name: &str) {
        Stored::erase(name, &self.engine, &mut self.view.overlay);
        self.replaced.insert(name.to_owned(), None);
    }

    /// Makes `new` the row under `key`. Returns the change, unless the row was that already.
    pub(crate) fn set(
        &mut self,
        stored: &Stored,
        key: &Key,
        new: Option<Row>,
    ) -> Result<Option<Written>> {
        let mut place = stored.rows.prefix();
        match &new {
            Some(new) => stored.put_key(new.values(), &mut place)?,
            None => place = stored.locate(key),
        }
        let mut encoded = Vec::new();
        if let Some(new) = &new {
            encoded.reserve(256);
            stored.encode(new.values(), &mut encoded);
        }
        let before = self.view.get(&stored.rows, &place)?;
        if before.as_deref().unwrap_or_default() == encoded {
            return Ok(None);
        }
        let old = match before.as_ref().map(|bytes| stored.decode(bytes)).transpose() {
            Err(_) if stored.copy => {
                let keys = self.damaged.entry(stored.table.name.clone()).or_default();
                keys.insert(place[Tree::PREFIX..].to_vec());
                None
            }
            old => old?,
        };
        for index in &stored.indexes {
            self.reindex(stored, index, &place, old.as_ref(), new.as_ref())?;
        }
        self.view.overlay.insert(place, encoded);
        if before.is_some() != new.is_some() {
            *self.growth.entry(stored.table.name.clone()).or_default() +=
                if new.is_some() { 1 } else { -1 };
        }
        self.view.overlay.spill_if_large(&self.engine)?;
        Ok(Some(Written::new(old, new)))
    }

    fn reindex(
        &mut self,
        stored: &Stored,
        index: &StoredIndex,
        place: &[u8],
        old: Option<&Row>,
        new: Option<&Row>,
    ) -> Result<()> {
        let (table, view, mut buffer) = (&stored.table, &mut self.view, Vec::new());
        if let Some(old) = old {
            let mut used = index.spec.parts.iter().map(|part| &part.position).chain(&table.key);
            if new.is_some_and(|new| used.all(|at| old.values()[*at] == new.values()[*at])) {
                return Ok(());
            }
            index.entries(table, (place, old.values()), &mut buffer, |entry| {
                view.overlay.remove(entry.key);
                Ok(())
            })?;
        }
        let Some(new) = new else { return Ok(()) };
        index.entries(table, (place, new.values()), &mut buffer, |entry| {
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

    pub(crate) fn met_damage(&self) -> bool {
        !self.damaged.is_empty()
    }

    /// Removes the index entries of damaged rows, which only a scan of each index can find.
    fn purge_damaged(&mut self) -> Result<()> {
        for (name, keys) in std::mem::take(&mut self.damaged) {
            let Some(stored) = self.find(&name) else { continue };
            for index in &stored.indexes {
                for entry in self.view.prefix(&index.tree, &index.tree.prefix()) {
                    let (key, value) = entry?;
                    if keys.contains(StoredIndex::split(&key, &value)?.1) {
                        self.view.overlay.remove(key);
                    }
                }
                for place in keys.iter().map(|key| stored.rows.key(key)) {
                    let row =
                        self.view.get(&stored.rows, &place)?.map(|bytes| stored.decode(&bytes));
                    self.reindex(&stored, index, &place, None, row.transpose()?.as_ref())?;
                }
            }
        }
        Ok(())
    }

    pub(crate) fn commit(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        self.purge_damaged()?;
        self.view.state = self.engine.state();
        let mut counts = Vec::new();
        for (name, growth) in &self.growth {
            let Some(stored) = self.find(name).filter(|_| *growth != 0) else { continue };
            let count = stored.count.load(Relaxed).saturating_add_signed(*growth);
            stored.save_count(count, &self.engine, &mut self.view.overlay);
            counts.push((stored, count));
        }
        let tables = (!self.replaced.is_empty()).then(|| {
            let mut tables = (*self.view.state.tables).clone();
            for (name, stored) in self.replaced.drain() {
                match stored {
                    Some(stored) => tables.insert(name, stored),
                    None => tables.remove(&name),
                };
            }
            tables
        });
        writer.commit(&mut self.view, tables)?;
        counts.iter().for_each(|(stored, count)| stored.count.store(*count, Relaxed));
        Ok(())
    }
}
