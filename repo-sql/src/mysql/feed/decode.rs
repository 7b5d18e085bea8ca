//! Turning binlog events into changes.
//!
//! The log names no columns, so rows are read by the catalog as it is now. Any logged statement
//! that names a table therefore ends the trust in its rows, and the table is copied again.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use mysql_async::BinlogStream;
use mysql_async::binlog::events::{Event, EventData, RowsEventData};
use mysql_async::binlog::row::BinlogRow;
use nearcopy_core::backend::{Change, FeedEvent};
use nearcopy_core::capability::Position;
use nearcopy_core::{Catalog, ErrorKind, Key, Result, Table};

use super::position::position;
use super::value::{Cell, ColumnReader};
use crate::error::unavailable;
use crate::mysql::databases::Databases;
use crate::server::CurrentCatalog;

const HEARTBEATS: [u8; 2] = [27, 41];
const XA_PREPARE: u8 = 38;
/// MySQL's start of a transaction, and its compressed whole.
const STARTS: [u8; 3] = [33, 34, 42];
const PAYLOAD: u8 = 40;
const MARIADB_GTID: u8 = 162;
const MARIADB_COMPRESSED: std::ops::RangeInclusive<u8> = 165..=171;
/// The server cannot read its log from where it was asked to.
const UNREADABLE: u16 = 1236;

/// What the decoder has found out about the log.
#[derive(Default)]
pub(super) struct Progress {
    /// A position within the last transaction whose rows were delivered.
    pub(super) delivered: AtomicU64,
    /// A position that the server refused to read from.
    pub(super) refused: AtomicU64,
}

pub(super) fn events(
    stream: BinlogStream,
    start: Position,
    databases: Databases,
    current: CurrentCatalog,
    progress: Arc<Progress>,
) -> BoxStream<'static, Result<FeedEvent>> {
    let decoder = Decoder {
        databases,
        current,
        catalog: Arc::default(),
        readers: HashMap::new(),
        progress,
        at: start,
        committed: start,
        state: State::Between,
    };
    let batches = stream::try_unfold((stream, decoder), |(mut stream, mut decoder)| async move {
        let event = stream
            .next()
            .await
            .ok_or_else(|| unavailable("the binary log ended"))?
            .map_err(|error| {
                if matches!(&error, mysql_async::Error::Server(error) if error.code == UNREADABLE) {
                    decoder.progress.refused.store(decoder.committed.0, Relaxed);
                }
                unavailable(error)
            })?;
        let mut events = Vec::new();
        decoder.decode(&event, &stream, &mut events).map_err(|error| {
            decoder.progress.refused.store(decoder.committed.0, Relaxed);
            ErrorKind::Internal.because(format!("the binary log is unreadable: {error}"))
        })?;
        Result::<_>::Ok(Some((stream::iter(events).map(Ok), (stream, decoder))))
    });
    batches.try_flatten().boxed()
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Between,
    /// In a group that ends with its first statement, unless that begins a transaction.
    Statement,
    Transaction,
    /// In a transaction that is only prepared, and may yet be rolled back.
    Prepared,
}

struct Decoder {
    databases: Databases,
    current: CurrentCatalog,
    /// The catalog that the readers were made for.
    catalog: Arc<Catalog>,
    readers: HashMap<String, Vec<ColumnReader>>,
    progress: Arc<Progress>,
    at: Position,
    committed: Position,
    state: State,
}

impl Decoder {
    fn decode(
        &mut self,
        event: &Event,
        stream: &BinlogStream,
        out: &mut Vec<FeedEvent>,
    ) -> std::io::Result<()> {
        let (kind, catalog) = (event.header().event_type_raw(), self.current.load_full());
        if !Arc::ptr_eq(&catalog, &self.catalog) {
            (self.catalog, self.readers) = (catalog, HashMap::new());
        }
        if !HEARTBEATS.contains(&kind) {
            self.at =
                self.at.max(Position(self.at.0 >> 32 << 32 | u64::from(event.header().log_pos())));
        }
        match kind {
            MARIADB_GTID => {
                self.state = match event.data().get(12).copied().unwrap_or(0) {
                    flags if flags & 64 != 0 => State::Prepared,
                    flags if flags & 1 != 0 => State::Statement,
                    _ => State::Transaction,
                };
            }
            XA_PREPARE => self.state = State::Between,
            kind if STARTS.contains(&kind) => self.state = State::Statement,
            kind if MARIADB_COMPRESSED.contains(&kind) => self.distrust(|_| true, out),
            kind if kind == PAYLOAD || HEARTBEATS.contains(&kind) || kind > 150 => {}
            _ => match event.read_data()? {
                // The first event names the file that is read already, with a checksum stuck to it.
                Some(EventData::RotateEvent(rotate)) => {
                    self.at = self.at.max(position(&rotate.name(), rotate.position()))
                }
                Some(EventData::XidEvent(_)) => self.state = State::Between,
                Some(EventData::QueryEvent(query)) => {
                    self.statement(&query.schema(), &query.query(), out)
                }
                Some(EventData::ExecuteLoadQueryEvent(_) | EventData::IncidentEvent(_)) => {
                    self.distrust(|_| true, out)
                }
                Some(EventData::RowsEvent(rows)) if self.state != State::Prepared => {
                    self.rows(&rows, stream, out)
                }
                _ => {}
            },
        }
        if self.state == State::Between {
            self.committed = self.at;
            out.push(FeedEvent::Commit(self.at.into()));
        }
        Ok(())
    }

    fn distrust(&self, affected: impl Fn(&Table) -> bool, out: &mut Vec<FeedEvent>) {
        out.extend(self.catalog.tables().iter().filter(|table| affected(table)).map(|table| {
            FeedEvent::Reshaped {
                table: table.name.clone(),
                reason: "the log does not list its rows",
            }
        }));
    }

    fn statement(&mut self, database: &str, text: &str, out: &mut Vec<FeedEvent>) {
        let lower = text.to_lowercase();
        let in_word = |letter: char| letter.is_alphanumeric() || matches!(letter, '_' | '$');
        let names = |name: &String| {
            let name = name.to_lowercase().replace('`', "``");
            lower.match_indices(&name).any(|(at, _)| {
                !lower[..at].ends_with(in_word) && !lower[at + name.len()..].starts_with(in_word)
            })
        };
        let named = |table: &Table| matches!(table.origin.as_slice(), [schema, name] if (schema == database || names(schema)) && names(name));
        let words: Vec<_> = lower
            .split(|letter| !in_word(letter))
            .filter(|word| !word.is_empty())
            .take(4)
            .collect();
        match words.as_slice() {
            ["begin"] => return self.state = State::Transaction,
            ["xa", "start", ..] => return self.state = State::Prepared,
            ["commit"] | ["rollback"] => return self.state = State::Between,
            ["xa", "commit", ..] | ["rollback", "to", ..] => self.distrust(|_| true, out),
            ["xa" | "savepoint" | "grant" | "revoke" | "analyze" | "optimize" | "flush", ..] => {}
            ["drop", "database" | "schema", ..] => {
                self.distrust(|table| table.origin.first().is_some_and(names), out)
            }
            ["truncate", name] | ["truncate", "table", name]
                if self.catalog.get(&self.databases.public_name(database, name)).is_some()
                    && text.contains(name) =>
            {
                let table = self.catalog.get(&self.databases.public_name(database, name));
                out.extend(table.map(|table| FeedEvent::Change(Change::Truncate(table.clone()))));
            }
            _ => self.distrust(named, out),
        }
        if self.state == State::Statement {
            self.state = State::Between;
        }
    }

    fn rows(&mut self, rows: &RowsEventData<'_>, stream: &BinlogStream, out: &mut Vec<FeedEvent>) {
        let Some(map) = stream.get_tme(rows.table_id()) else {
            return self.distrust(|_| true, out);
        };
        let Some(table) =
            self.catalog.get(&self.databases.public_name(&map.database_name(), &map.table_name()))
        else {
            return;
        };
        if super::value::obstacle(table).is_some() {
            return;
        }
        self.progress.delivered.store(self.at.0, Relaxed);
        let readers = self
            .readers
            .entry(table.name.clone())
            .or_insert_with(|| table.columns.iter().map(ColumnReader::new).collect());
        // A row holds only the columns of its image, so each one's place is the count of those before.
        let [before, after] =
            [rows.columns_before_image(), rows.columns_after_image()].map(|image| {
                let place = |at: usize| {
                    image.and_then(|image| (*image.get(at)?).then(|| image[..at].count_ones()))
                };
                table
                    .columns
                    .iter()
                    .map(|column| place((column.id as usize).checked_sub(1)?))
                    .collect::<Vec<_>>()
            });
        let cell = |row: &BinlogRow, places: &[Option<usize>], at: usize| match places[at]
            .and_then(|place| row.as_ref(place))
        {
            Some(logged) => readers[at].read(logged),
            None => Some(Cell::Absent),
        };
        let fits = table.columns.iter().all(|column| u64::from(column.id) <= map.columns_count());
        let decoded = rows.rows(map).try_for_each(|pair| {
            let (old, new) = pair.ok().filter(|_| fits)?;
            let from = match old {
                Some(old) => Some(
                    table
                        .key
                        .iter()
                        .map(|at| cell(&old, &before, *at)?.value())
                        .collect::<Option<Key>>()?,
                ),
                None => None,
            };
            let new = match new {
                Some(new) => Some(
                    (0..after.len())
                        .map(|at| cell(&new, &after, at))
                        .collect::<Option<Vec<_>>>()?,
                ),
                None => None,
            };
            let must_read = new.iter().flatten().any(|cell| matches!(cell, Cell::Opaque));
            crate::log::row_change(
                table,
                from,
                new.map(|cells| cells.into_iter().map(Cell::value).collect()),
                must_read,
                out,
            )
        });
        out.extend(decoded.is_none().then(|| FeedEvent::Reshaped {
            table: table.name.clone(),
            reason: "the log does not list its rows",
        }));
    }
}
