//! Tables as they are stored: rows in one tree, and each index in another.

mod backfill;
mod build;
mod choices;
mod decoder;
mod edit;
mod index;
mod layout;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fjall::Slice;
use nearcopy_core::{Error, ErrorKind, Key, Result, Row, Table, TableSchema, Value};
use serde::{Deserialize, Serialize};

use backfill::Backfill;
pub(crate) use build::{Builder, Built, Carries};
pub(crate) use choices::{Choice, Choices};
pub(crate) use decoder::Decoder;
pub(crate) use edit::Edit;
pub(crate) use index::{IndexSpec, Indexed, MAX_CARRIED, Part, StoredIndex};
pub(crate) use layout::{Dormant, Layout, Layouts};

use crate::codec::key;
use crate::storage::{Changes, Checkpoint, Engine, Pieces, Tree, View};

/// The start of the meta keys that hold descriptors, and of those that hold row counts.
pub(crate) const DESCRIPTORS: &str = "table/";
const COUNTS: &str = "rows/";

/// The stored description of a table, as JSON. A tree is its number, and whether it is large.
#[derive(Serialize, Deserialize)]
struct Descriptor {
    schema: TableSchema,
    copy: bool,
    layouts: Vec<Layout>,
    rows: (u32, bool),
    indexes: Vec<(IndexSpec, (u32, bool))>,
    /// The trees of the indexes that carry rows. Format 1 has none.
    #[serde(default)]
    carrying: Vec<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    dormant: Vec<Dormant>,
}

#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) table: Table,
    /// Whether it is a copy of a master's table, rather than the application's own.
    pub(crate) copy: bool,
    pub(crate) layouts: Layouts,
    pub(crate) rows: Tree,
    pub(crate) key: Vec<Part>,
    pub(crate) indexes: Vec<StoredIndex>,
    pub(crate) choices: Arc<Choices>,
    pub(crate) count: Arc<AtomicU64>,
    pub(crate) backfill: Arc<Backfill>,
}

impl Stored {
    pub(crate) fn load(descriptor: &[u8], engine: &Engine, view: &View) -> Result<Self> {
        let unreadable =
            |error| ErrorKind::Storage.because(format!("a descriptor is unreadable: {error}"));
        let descriptor: Descriptor = serde_json::from_slice(descriptor).map_err(unreadable)?;
        let table = Table::new(descriptor.schema)?;
        let count = view.get(&engine.meta, &engine.meta.key(format!("{COUNTS}{}", table.name)))?;
        let count =
            count.and_then(|bytes| bytes.first_chunk().copied()).map_or(0, u64::from_be_bytes);
        let index = |(spec, (id, large))| {
            let mut index = StoredIndex::new(spec, engine.existing(id, large)?, &table)?;
            index.carries = descriptor.carrying.contains(&id);
            index.recover(view)
        };
        Ok(Self {
            copy: descriptor.copy,
            layouts: Layouts::new(descriptor.layouts, &table, descriptor.dormant)?,
            rows: engine.existing(descriptor.rows.0, descriptor.rows.1)?,
            key: Part::of_key(&table),
            indexes: descriptor.indexes.into_iter().map(index).collect::<Result<_>>()?,
            choices: Arc::default(),
            count: Arc::new(count.into()),
            backfill: Arc::default(),
            table,
        })
    }

    fn save(&self, engine: &Engine, meta: &mut Changes) -> Result<()> {
        let place = |tree: &Tree| (tree.id, engine.is_large(tree));
        let descriptor = Descriptor {
            schema: (*self.table).clone(),
            copy: self.copy,
            layouts: self.layouts.all.clone(),
            rows: place(&self.rows),
            indexes: self
                .indexes
                .iter()
                .map(|index| (index.spec.clone(), place(&index.tree)))
                .collect(),
            carrying: self.indexes.iter().filter(|i| i.carries).map(|i| i.tree.id).collect(),
            dormant: self.layouts.dormant.clone(),
        };
        let json = serde_json::to_vec(&descriptor)
            .map_err(|e| ErrorKind::Internal.because(e.to_string()))?;
        let key = engine.meta.key(format!("{DESCRIPTORS}{}", self.table.name));
        meta.insert(key.into(), json.into());
        self.save_count(self.count.load(Relaxed), engine, meta);
        Ok(())
    }

    fn save_count(&self, count: u64, engine: &Engine, meta: &mut Changes) {
        let key = engine.meta.key(format!("{COUNTS}{}", self.table.name));
        meta.insert(key.into(), count.to_be_bytes().into());
    }

    fn erase(name: &str, engine: &Engine, meta: &mut Changes) {
        for prefix in [DESCRIPTORS, COUNTS] {
            meta.insert(engine.meta.key(format!("{prefix}{name}")).into(), Slice::empty());
        }
    }

    pub(crate) fn trees(&self) -> impl Iterator<Item = &Tree> {
        [&self.rows].into_iter().chain(self.indexes.iter().map(|index| &index.tree))
    }

    /// Where the row with this key is stored.
    pub(crate) fn locate(&self, key: &Key) -> Vec<u8> {
        let mut bytes = self.rows.prefix();
        self.key
            .iter()
            .zip(key.iter())
            .for_each(|(part, value)| key::put(value, part.descending, &mut bytes));
        bytes
    }

    /// Appends the key of the row with these `values`.
    fn put_key(&self, values: &[Value], out: &mut Vec<u8>) -> Result<()> {
        self.key.iter().for_each(|part| key::put(&values[part.position], part.descending, out));
        match out.len() {
            ..=key::MAX_LENGTH => Ok(()),
            _ => Err(self.too_long("a primary key")),
        }
    }

    fn too_long(&self, what: &str) -> Error {
        let message = format!("{what} may take at most {} bytes", key::MAX_LENGTH);
        ErrorKind::TooLarge.because(message).in_table(&self.table.name)
    }

    #[cold]
    fn damaged(&self) -> Error {
        let cure = if self.copy { "a resync replaces it" } else { "restore a backup" };
        let message = format!("a stored row is damaged; {cure}");
        ErrorKind::Storage.because(message).in_table(&self.table.name)
    }

    pub(crate) fn decode(&self, bytes: &[u8]) -> Result<Row> {
        Row::new(self.table.clone(), self.layouts.decode(bytes).ok_or_else(|| self.damaged())?)
    }

    /// As [`Layouts::dormant_values`].
    pub(crate) fn decode_dormant(&self, bytes: &[u8]) -> Result<Vec<Value>> {
        self.layouts.dormant_values(bytes).ok_or_else(|| self.damaged())
    }

    /// The same, for the row whose key is exactly `key`.
    pub(crate) fn get_dormant(&self, view: &View, key: &Key) -> Result<Vec<Value>> {
        if self.layouts.dormant.is_empty() {
            return Ok(Vec::new());
        }
        let bytes = view.get(&self.rows, &self.locate(key))?;
        bytes.map_or(Ok(Vec::new()), |bytes| self.decode_dormant(&bytes))
    }

    /// The row whose key is exactly `key`.
    pub(crate) fn get(&self, view: &View, key: &Key) -> Result<Option<Row>> {
        view.get(&self.rows, &self.locate(key))?.map(|bytes| self.decode(&bytes)).transpose()
    }

    /// Shows `visit` the rows in stored order, each with the snapshot that it is from. The snapshot
    /// is renewed as it goes, so the rows are of one moment only if nobody may change them.
    pub(crate) fn scan(
        &self,
        engine: &Engine,
        mut visit: impl FnMut(&View, Row) -> Result<()>,
    ) -> Result<()> {
        self.scan_bytes(engine, |view, bytes| visit(view, self.decode(bytes)?))
    }

    /// The same, with each row as it is stored.
    pub(crate) fn scan_bytes(
        &self,
        engine: &Engine,
        mut visit: impl FnMut(&View, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut pieces = Pieces::new(&View::new(engine.state()), &self.rows)?;
        loop {
            let view = View::new(engine.state());
            let Some(piece) = pieces.next(&view)? else { return Ok(()) };
            piece.iter().try_for_each(|(_, bytes)| visit(&view, bytes))?;
            engine.pass(Checkpoint::Scan)?;
        }
    }
}
