//! The calls to the storage engine that writes cannot do without, and nothing else.

use std::time::Instant;

use anyhow::{Context, Result};
use fjall::{Database, Keyspace, KeyspaceCreateOptions};

use crate::ROWS;

/// The transactions that share a batch, as in a step of the feed.
const TOGETHER: usize = 32;

fn row_key(id: i64) -> Vec<u8> {
    [&[0; 7][..], &id.to_be_bytes()].concat()
}

/// As long as a key of the index on `(category, price)`.
fn index_key(id: i64, rise: i64) -> Vec<u8> {
    [row_key(id % 1000), row_key(id % 100_000 + 100 * rise)[3..].into(), row_key(id)[4..].into()]
        .concat()
}

fn load(database: &Database, name: &str, keys: &[Vec<u8>], value: &[u8]) -> Result<Keyspace> {
    let options = || KeyspaceCreateOptions::default().max_memtable_size(32 << 20);
    let keyspace = database.keyspace(name, options)?;
    let mut ingestion = keyspace.start_ingestion()?;
    keys.iter().try_for_each(|key| ingestion.write(key, value))?;
    ingestion.finish()?;
    Ok(keyspace)
}

/// The table and one of its indexes, on bare fjall.
pub(crate) struct Store {
    rows: Keyspace,
    index: Keyspace,
    notes: Keyspace,
    database: Database,
    _directory: tempfile::TempDir,
}

impl Store {
    pub(crate) fn new() -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let database = Database::builder(directory.path()).cache_size(96 << 20).open()?;
        let mut entries = Vec::from_iter((1..=ROWS).map(|id| index_key(id, 0)));
        entries.sort_unstable();
        Ok(Self {
            rows: load(&database, "rows", &Vec::from_iter((1..=ROWS).map(row_key)), &[1; 180])?,
            index: load(&database, "index", &entries, &[1; 16])?,
            notes: load(&database, "notes", &[], &[])?,
            database,
            _directory: directory,
        })
    }

    /// Reads a row and stores a pending commit, runs `commit`, and then stores the row.
    pub(crate) async fn around(
        &self,
        id: i64,
        commit: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let row = self.rows.get(row_key(id))?.context("fjall lacks a row")?;
        self.notes.insert(row_key(id), [1; 64])?;
        commit.await?;

        let mut batch = self.database.batch();
        batch.insert(&self.rows, row_key(id), &*row);
        batch.remove(&self.notes, row_key(id));
        Ok(batch.commit()?)
    }
}

/// The seconds for 200,000 updates, each of which reads a row, writes it, and moves its index entry.
pub(crate) fn updates() -> Result<f64> {
    let Store { rows, index, database, .. } = &Store::new()?;
    let began = Instant::now();
    for transactions in Vec::from_iter(1..=2000_i64).chunks(TOGETHER) {
        let mut batch = database.batch();
        let mut moves = Vec::new();
        for id in transactions.iter().flat_map(|number| number * 400 + 1..=number * 400 + 100) {
            let old = rows.get(row_key(id))?.context("fjall lacks a row")?;
            batch.insert(rows, row_key(id), &*old);
            moves.push([index_key(id, 0), index_key(id, 1)]);
        }

        moves.sort_unstable();
        for [old, new] in moves {
            batch.remove(index, old);
            batch.insert(index, new, [1; 16]);
        }
        batch.commit()?;
    }
    Ok(began.elapsed().as_secs_f64())
}
