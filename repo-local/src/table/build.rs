//! Building a table's trees in bulk, unseen until an edit puts the result in place.

use std::sync::Arc;

use nearcopy_core::{ErrorKind, Result, Table, Value};

use super::{Dormant, IndexSpec, Indexed, Layouts, Part, Stored, StoredIndex};
use crate::storage::{Bulk, Draft, Engine, GoOn, Reads, State};

/// Tells, for an index that a table has, whether it is to carry its rows.
pub(crate) type Carries<'a> = &'a dyn Fn(&StoredIndex) -> bool;

pub(crate) struct Builder {
    stored: Stored,
    /// Whether the rows are built too, as the bulk's last tree.
    with_rows: bool,
    /// The places in `stored.indexes` of those that are built.
    fresh: Vec<usize>,
    bulk: Bulk,
    count: u64,
    buffers: [Vec<u8>; 3],
}

/// A table, and those of its trees that go away unless it is committed.
pub(crate) struct Built {
    pub(crate) stored: Stored,
    drafts: Vec<Draft>,
}

impl Builder {
    /// Starts a table with no rows.
    pub(crate) fn new(engine: &Arc<Engine>, table: Table, copy: bool) -> Result<Self> {
        let layouts = Layouts::new(Vec::new(), &table, Vec::new())?;
        let (rows, key) = (engine.meta.clone(), Part::of_key(&table));
        let stored = Stored {
            table,
            copy,
            layouts,
            rows,
            key,
            indexes: Vec::new(),
            choices: Arc::default(),
            count: Arc::default(),
            backfill: Arc::default(),
        };
        Self::start(engine, stored, None)
    }

    /// Lets the rows of a new table have values for these columns too.
    pub(crate) fn with_dormant(mut self, dormant: Vec<Dormant>) -> Result<Self> {
        self.stored.layouts = Layouts::new(Vec::new(), &self.stored.table, dormant)?;
        Ok(self)
    }

    /// Takes the rows of `old` as they are for `table`, and builds the indexes that `old` lacks, and
    /// those that do not do as `carries` says. It gives up if `go_on` fails for one of the snapshots
    /// that it reads.
    pub(crate) fn rebuild(
        engine: &Arc<Engine>,
        old: &Stored,
        table: Table,
        dormant: Vec<Dormant>,
        carries: Carries<'_>,
        go_on: impl Fn(&State) -> Result<()> + Sync,
    ) -> Result<Built> {
        let layouts = Layouts::new(old.layouts.all.clone(), &table, dormant)?;
        let stored = Stored {
            key: Part::of_key(&table),
            table,
            layouts,
            indexes: Vec::new(),
            choices: Arc::default(),
            ..old.clone()
        };
        let mut builder = Self::start(engine, stored.clone(), Some((old, carries)))?;
        if !builder.fresh.is_empty() {
            stored.scan(engine, |view, row| {
                go_on(&view.state)?;
                builder.push(row.values())
            })?;
        }
        builder.finish_while(&|| go_on(&engine.state()))
    }

    fn start(
        engine: &Arc<Engine>,
        mut stored: Stored,
        old: Option<(&Stored, Carries<'_>)>,
    ) -> Result<Self> {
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
            let mut index = StoredIndex::new(spec, engine.meta.clone(), &stored.table)?;
            let same = old.and_then(|(old, carries)| {
                let same = old.indexes.iter().find(|i| identity(&i.spec, &old.table) == wanted)?;
                Some((same, carries(same)))
            });
            match same {
                Some((same, carries)) if carries == same.carries => {
                    index = index.with_entries_of(same)
                }
                Some((same, carries)) => {
                    index.carries = carries;
                    index.demand = same.demand.clone();
                    fresh.push(stored.indexes.len());
                }
                None => fresh.push(stored.indexes.len()),
            }
            stored.indexes.push(index);
        }

        let reads = |at: &usize| match stored.indexes[*at].carries {
            true => Reads::RowsByRange,
            false => Reads::ByRange,
        };
        let mut trees = Vec::from_iter(fresh.iter().map(reads));
        trees.extend(old.is_none().then_some(Reads::ByKey));
        // Readers wait for a first copy, and not for an index.
        let bulk = Bulk::new(engine, &trees, old.is_none());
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
        self.push_with(values, &[])
    }

    /// The same, with values for the dormant columns.
    pub(crate) fn push_with(&mut self, values: &[Value], dormant: &[Value]) -> Result<()> {
        let Self { stored, bulk, buffers: [place, bytes, buffer], .. } = self;
        place.clear();
        place.extend(stored.rows.id.to_be_bytes());
        stored.put_key(values, place)?;
        bytes.clear();
        stored.layouts.encode(values, dormant, bytes);

        for (run, index) in self.fresh.iter().enumerate() {
            let indexed = Indexed { place, values, bytes };
            stored.indexes[*index].entries(&stored.table, indexed, buffer, |entry| {
                bulk.push(run, entry.key, entry.value)
            })?;
        }
        self.count += 1;
        if self.with_rows {
            bulk.push(self.fresh.len(), place, bytes)?;
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<Built> {
        self.finish_while(&|| Ok(()))
    }

    fn finish_while(self, go_on: GoOn<'_>) -> Result<Built> {
        let (mut stored, drafts) = (self.stored, self.bulk.finish(go_on)?);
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
    /// The indexes that were built, as against kept.
    pub(super) fn new_indexes(&self) -> impl Iterator<Item = &StoredIndex> {
        let is_new = |index: &&StoredIndex| self.drafts.iter().any(|d| d.tree.id == index.tree.id);
        self.stored.indexes.iter().filter(is_new)
    }

    pub(crate) fn into_drafts(self) -> Vec<Draft> {
        self.drafts
    }

    /// Refuses rows that break a new alternate key. The build must have been published.
    pub(crate) fn check_unique(&self, engine: &Engine) -> Result<()> {
        let table = &self.stored.table;
        let mut buffer = Vec::new();
        for index in self.new_indexes().filter(|index| index.spec.unique) {
            self.stored.scan(engine, |view, row| {
                let place = self.stored.locate(&row.key());
                let indexed = Indexed { place: &place, values: row.values(), bytes: &[] };
                index.entries(table, indexed, &mut buffer, |entry| {
                    let second = entry.unique.and_then(|own| view.prefix(&index.tree, own).nth(1));
                    if second.transpose()?.is_none() {
                        return Ok(());
                    }
                    let columns = index.spec.describe(table);
                    let message = format!("({columns}) cannot be unique: rows share a value");
                    let error = ErrorKind::DuplicateKey.because(message);
                    Err(error.in_table(&table.name).at_key(row.key()))
                })
            })?;
        }
        Ok(())
    }
}
