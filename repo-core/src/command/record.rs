//! What is kept for an idempotency key. Rows keep their own columns, so outlast a schema change.

use serde::{Deserialize, Serialize};

use super::Receipt;
use crate::capability::Position;
use crate::{Column, Commit, Error, ErrorKind, Key, Result, Row, Table, Type, Value, Written};

/// Goes up when the bytes of a record change their meaning.
const VERSION: u8 = 1;

/// The errors that are kept, each stored as its place here.
pub(super) const VERDICTS: [ErrorKind; 5] = [
    ErrorKind::NotFound,
    ErrorKind::DuplicateKey,
    ErrorKind::Constraint,
    ErrorKind::VersionConflict,
    ErrorKind::PreconditionFailed,
];

pub(super) struct Record {
    pub(super) fingerprint: u128,
    pub(super) state: State,
}

pub(super) enum State {
    /// The commit may have been sent. By `token` the master can be asked how it ended.
    Committing {
        token: Option<String>,
        receipt: Receipt,
    },
    Done(Receipt),
    Refused(Error),
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u8,
    fingerprint: u128,
    headings: Vec<Heading>,
    state: StoredState,
}

#[derive(Serialize, Deserialize)]
struct Heading {
    table: String,
    columns: Vec<(String, Type)>,
    key: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
enum StoredState {
    Committing {
        token: Option<String>,
        receipt: StoredReceipt,
    },
    Done(StoredReceipt),
    Refused {
        verdict: usize,
        message: String,
        table: Option<String>,
        key: Option<Key>,
        current: Option<StoredRow>,
    },
}

#[derive(Serialize, Deserialize)]
struct StoredReceipt {
    written: Vec<[Option<StoredRow>; 2]>,
    rows: u64,
    position: Option<u64>,
    visible: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredRow {
    heading: usize,
    values: Vec<Value>,
}

impl Record {
    pub(super) fn encode(self) -> Result<Vec<u8>> {
        let mut tables = Tables::default();
        let state = match self.state {
            State::Committing { token, receipt } => {
                StoredState::Committing { token, receipt: tables.store_receipt(receipt) }
            }
            State::Done(receipt) => StoredState::Done(tables.store_receipt(receipt)),
            State::Refused(error) => StoredState::Refused {
                verdict: VERDICTS
                    .iter()
                    .position(|kind| *kind == error.kind())
                    .unwrap_or(usize::MAX),
                message: error.message().to_owned(),
                table: error.table().map(str::to_owned),
                key: error.key().cloned(),
                current: error.current().map(|row| tables.store(row.clone())),
            },
        };

        let heading = |table: &Table| Heading {
            table: table.name.clone(),
            columns: table
                .columns
                .iter()
                .map(|column| (column.name.clone(), column.ty.clone()))
                .collect(),
            key: table.key.clone(),
        };
        let stored = Stored {
            version: VERSION,
            fingerprint: self.fingerprint,
            headings: tables.0.iter().map(heading).collect(),
            state,
        };
        postcard::to_allocvec(&stored)
            .map_err(|error| ErrorKind::Internal.because(error.to_string()))
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let stored = postcard::from_bytes::<Stored>(bytes)
            .ok()
            .filter(|stored| stored.version == VERSION)?;
        let table = |Heading { table, columns, key }| {
            let columns = Vec::from_iter(
                columns.into_iter().map(|(name, ty)| Column::new(name, ty).nullable()),
            );
            key.iter()
                .all(|at| *at < columns.len())
                .then(|| Table::of_results(&table, columns, key))
        };
        let tables = Tables(stored.headings.into_iter().map(table).collect::<Option<_>>()?);

        let state = match stored.state {
            StoredState::Committing { token, receipt } => {
                State::Committing { token, receipt: tables.receipt(receipt)? }
            }
            StoredState::Done(receipt) => State::Done(tables.receipt(receipt)?),
            StoredState::Refused { verdict, message, table, key, current } => {
                let mut error = VERDICTS.get(verdict)?.because(message);
                error = table.iter().fold(error, |error, table| error.in_table(table));
                error = key.into_iter().fold(error, Error::at_key);
                State::Refused(tables.row(current)?.into_iter().fold(error, Error::with_current))
            }
        };
        Some(Self { fingerprint: stored.fingerprint, state })
    }
}

/// The tables of a record's rows, in the order of their headings.
#[derive(Default)]
struct Tables(Vec<Table>);

impl Tables {
    fn store(&mut self, row: Row) -> StoredRow {
        let heading =
            self.0.iter().position(|table| table.shape() == row.table().shape()).unwrap_or_else(
                || {
                    self.0.push(row.table().clone());
                    self.0.len() - 1
                },
            );
        StoredRow { heading, values: row.into_values() }
    }

    fn store_receipt(&mut self, Receipt { written, rows, commit, .. }: Receipt) -> StoredReceipt {
        let both = |Written { old, new }| [old, new].map(|row| Some(self.store(row?)));
        StoredReceipt {
            written: written.into_iter().map(both).collect(),
            rows,
            position: commit.position.map(|position| position.0),
            visible: commit.visible,
        }
    }

    /// The outer `None` means that it is damaged.
    fn row(&self, stored: Option<StoredRow>) -> Option<Option<Row>> {
        let Some(StoredRow { heading, values }) = stored else { return Some(None) };
        Row::new(self.0.get(heading)?.clone(), values).ok().map(Some)
    }

    fn receipt(&self, stored: StoredReceipt) -> Option<Receipt> {
        let both = |[old, new]: [_; 2]| Some(Written::new(self.row(old)?, self.row(new)?));
        Some(Receipt {
            written: stored.written.into_iter().map(both).collect::<Option<_>>()?,
            rows: stored.rows,
            commit: Commit { position: stored.position.map(Position), visible: stored.visible },
            is_repeat: false,
        })
    }
}
