//! Building a table's trees in bulk, unseen until an edit puts the result in place.

use std::sync::Arc;

use nearcopy_core::{ErrorKind, Result, Table, Value};

use super::{IndexSpec, Layouts, Part, Stored, StoredIndex};
use crate::storage::{Bulk, Draft, Engine, View};

pub(crate) struct Builder {
    stored: Stored,
    /// Whether the rows are built too, as the bulk's last tree.
    with_rows: bool,
    /// The places in `stored.indexes` of those that are built.
    fresh: Vec<usize>,
    bulk: Bulk,
    count: u64,
    buffers: [Vec<u8>; 2],
}

/// A table, and those of its trees that go away unless it is committed.
pub(crate) struct Built {
    pub(crate) stored: Stored,
    drafts: Vec<Draft>,
}

impl Builder {
    /// Starts a table with no rows.
    pub(crate) fn new(engine: &Arc<Engine>, table: Table, copy: bool) -> Result<Self> {
        let layouts = Layouts::new(Vec::new(), &table)?;
        let (rows, key) = (engine.meta.clone(), Part::of_key(&table));
        let stored =
            Stored { table, copy, layouts, rows, key, indexes: Vec::new(), count: Arc::default() };
        Self::start(engine, stored, None)
    }

    /// Takes the rows of `old` as they are for `table`, and builds the indexes that `old` lacks.
    pub(crate) fn alter(
        engine: &Arc<Engine>,
        view: &View,
        old: &Stored,
        table: Table,
    ) -> Result<Built> {
        let layouts = Layouts::new(old.layouts.all.clone(), &table)?;
        let stored = Stored {
            key: Part::of_key(&table),
            table,
            layouts,
            indexes: Vec::new(),
            ..old.clone()
        };
        let mut builder = Self::start(engine, stored.clone(), Some(old))?;
        if !builder.fresh.is_empty() {
            stored.scan(view).try_for_each(|row| builder.push(row?.values()))?;
        }
        builder.finish()
    }

    fn start(engine: &Arc<Engine>, mut stored: Stored, old: Option<&Stored>) -> Result<Self> {
        let identity = |spec: &IndexSpec, table: &Table| {
            let part = |part: &Part| {
                let column = &table.columns[part.position];
                (
                    column.id,
                    column.ty.clone(),
                    column.collation.clone(),
                    part.descending,
                    part.folded,
                )
            };
            (spec.parts.iter().map(part).collect::<Vec<_>>(), spec.unique, spec.members)
        };
        let mut fresh = Vec::new();
        for spec in IndexSpec::wanted(&stored.table)? {
            let wanted = identity(&spec, &stored.table);
            let kept = old.and_then(|old| {
                old.indexes.iter().find(|i| identity(&i.spec, &old.table) == wanted)
            });
            fresh.extend(kept.is_none().then_some(stored.indexes.len()));
            let tree = kept.map_or(&engine.meta, |index| &index.tree).clone();
            stored.indexes.push(StoredIndex::new(spec, tree, &stored.table)?);
        }
        let bulk = Bulk::new(engine, fresh.len() + usize::from(old.is_none()));
        Ok(Self {
            stored,
            with_rows: old.is_none(),
            fresh,
            bulk,
            count: 0,
            buffers: Default::default(),
        })
    }

    /// Adds a row, whose key no earlier one has.
    pub(crate) fn push(&mut self, values: &[Value]) -> Result<()> {
        let Self { stored, bulk, buffers: [key, buffer], .. } = self;
        key.clear();
        key.extend(stored.rows.id.to_be_bytes());
        stored.put_key(values, key)?;
        for (run, index) in self.fresh.iter().enumerate() {
            let index = &stored.indexes[*index];
            index.entries(&stored.table, (key, values), buffer, |entry| {
                bulk.push(run, entry.key, entry.value)
            })?;
        }
        self.count += 1;
        if self.with_rows {
            buffer.clear();
            stored.encode(values, buffer);
            bulk.push(self.fresh.len(), key, buffer)?;
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<Built> {
        let (mut stored, drafts) = (self.stored, self.bulk.finish()?);
        for (index, draft) in self.fresh.iter().zip(&drafts) {
            stored.indexes[*index].tree = draft.tree.clone();
        }
        if let Some(draft) = drafts.last().filter(|_| self.with_rows) {
            (stored.rows, stored.count) = (draft.tree.clone(), Arc::new(self.count.into()));
        }
        Ok(Built { stored, drafts })
    }
}

impl Built {
    /// Refuses rows that break a new alternate key. `view` must be from after the build.
    pub(crate) fn check_unique(&self, view: &View) -> Result<()> {
        let Stored { table, indexes, .. } = &self.stored;
        let fresh =
            |index: &&StoredIndex| self.drafts.iter().any(|draft| draft.tree.id == index.tree.id);
        for index in indexes.iter().filter(|index| index.spec.unique).filter(fresh) {
            for row in self.stored.scan(view) {
                let row = row?;
                let place = self.stored.locate(&row.key());
                index.entries(
                    table,
                    (&place, row.values()),
                    &mut Vec::new(),
                    |entry| match entry
                        .unique
                        .and_then(|prefix| view.prefix(&index.tree, prefix).nth(1))
                        .transpose()?
                    {
                        None => Ok(()),
                        Some(_) => {
                            let message = format!(
                                "({}) cannot be unique: rows share a value",
                                index.spec.describe(table)
                            );
                            Err(ErrorKind::DuplicateKey
                                .because(message)
                                .in_table(&table.name)
                                .at_key(row.key()))
                        }
                    },
                )?;
            }
        }
        Ok(())
    }
}
