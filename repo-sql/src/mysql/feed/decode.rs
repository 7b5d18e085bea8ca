//! Taking each event of the binlog. One that is not known here may have changed any table.

use std::io;
use std::sync::Arc;

use mysql_async::BinlogStream;
use mysql_async::binlog::events::{Event, EventData, QueryEvent, RowsEventData};
use nearcopy_core::Table;
use nearcopy_core::backend::{Change, FeedEvent, Waypoint};

use super::conventions::Conventions;
use super::event::Kind;
use super::position::{in_file_of, landmark, position};
use super::rows::Readers;
use super::statement::{Statement, Xid};
use super::transaction::{Loss, Prepared, Transaction};
use crate::mysql::lexer::Lexer;
use crate::server::CurrentCatalog;

/// Flags of an event.
const USES_TEMPORARY_TABLE: u16 = 0x04;
const IS_NOT_IN_FILE: u16 = 0x20;
/// Flags of MariaDB's start of a group.
const IS_ONE_STATEMENT: u8 = 0x01;
const IS_PREPARED: u8 = 0x40;

const WRITES: Loss = Loss::Missed("a session logs statements in place of rows");
const RECOMPUTES: Loss = Loss::Missed("its generated columns may have been computed again");
const REDEFINES: Loss = Loss::Reshaped("a statement in the log may have redefined it");

#[derive(Clone, Copy, PartialEq)]
enum State {
    Between,
    /// Before the header of a file.
    Rotating,
    /// In a group that ends with its first statement, unless that begins a transaction.
    Statement,
    Transaction,
}

pub(super) struct Decoder {
    current: CurrentCatalog,
    conventions: Conventions,
    readers: Readers,
    /// Where the last event ended.
    pub(super) at: Waypoint,
    state: State,
    transaction: Transaction,
    prepared: Prepared,
}

impl Decoder {
    pub(super) fn new(start: Waypoint, current: CurrentCatalog, conventions: Conventions) -> Self {
        Self {
            readers: Readers::new(current.load_full(), conventions.folds_case),
            current,
            conventions,
            at: start,
            state: State::Between,
            transaction: Transaction::default(),
            prepared: Prepared::default(),
        }
    }

    pub(super) fn decode(
        &mut self,
        event: &Event,
        stream: &BinlogStream,
        out: &mut Vec<FeedEvent>,
    ) -> io::Result<()> {
        let catalog = self.current.load();
        if !Arc::ptr_eq(&catalog, &self.readers.catalog) {
            self.readers = Readers::new(Arc::clone(&catalog), self.conventions.folds_case);
        }

        let kind = Kind::of(event);
        if !matches!(kind, Kind::Heartbeat | Kind::Rotate) {
            let end = in_file_of(self.at.position, event.header().log_pos());
            self.at.position = self.at.position.max(end);
        }
        self.take(kind, event, stream, out)?;

        if self.state == State::Between {
            std::mem::take(&mut self.transaction).commit(out);
            out.push(FeedEvent::Commit(self.at));
        }
        Ok(())
    }

    fn take(
        &mut self,
        kind: Kind,
        event: &Event,
        stream: &BinlogStream,
        out: &mut Vec<FeedEvent>,
    ) -> io::Result<()> {
        match kind {
            Kind::Harmless | Kind::Heartbeat => {}
            Kind::Rotate => self.rotate(event, out)?,
            Kind::FileHeader => {
                self.at.landmark = landmark(event);
                self.state = State::Between;
            }

            Kind::MySqlGroup => self.begin_group(State::Statement, out),
            Kind::MariaDbGroup => {
                let flags =
                    *event.data().get(12).ok_or_else(|| malformed("the start of a group"))?;
                let is_one_statement = flags & IS_ONE_STATEMENT != 0;
                self.begin_group(
                    if is_one_statement { State::Statement } else { State::Transaction },
                    out,
                );
                self.transaction.is_xa = flags & IS_PREPARED != 0;
            }
            Kind::Commit => self.state = State::Between,
            Kind::XaPrepare => {
                let is_one_phase =
                    *event.data().first().ok_or_else(|| malformed("XA PREPARE"))? != 0;
                if !is_one_phase {
                    self.prepared.insert(std::mem::take(&mut self.transaction), out);
                }
                self.state = State::Between;
            }

            Kind::Query => self.query(event, out)?,
            Kind::Rows => match event.read_data()? {
                Some(EventData::RowsEvent(rows)) => self.rows(&rows, stream, out),
                _ => return Err(malformed("an event with rows")),
            },

            Kind::LoadData => self.lose_all_by_statement(WRITES),
            Kind::Incident => {
                self.lose_all_by_statement(Loss::Missed("the log says that it has lost events"))
            }
            Kind::CompressedRows => self.lose(|_| true, Loss::Missed("log_bin_compress was on")),
            Kind::CompressedQuery => {
                self.lose_all_by_statement(Loss::Reshaped("log_bin_compress was on"))
            }
            Kind::Unknown => {
                tracing::debug!(kind = event.header().event_type_raw(), "an unknown binlog event");
                self.lose_all_by_statement(Loss::Reshaped(
                    "the log has an event of an unknown kind",
                ));
            }
        }
        Ok(())
    }

    /// A file ends with the name of the next, unless the server stopped. The sender adds it anyway.
    fn rotate(&mut self, event: &Event, out: &mut Vec<FeedEvent>) -> io::Result<()> {
        let is_in_file = event.header().flags_raw() & IS_NOT_IN_FILE == 0;
        if self.state == State::Rotating && !is_in_file {
            return Ok(());
        }

        let Some(EventData::RotateEvent(rotate)) = event.read_data()? else {
            return Err(malformed("a rotation"));
        };
        let next = position(&rotate.name(), rotate.position());
        self.at.position =
            next.filter(|next| *next > self.at.position).ok_or_else(|| malformed("a rotation"))?;
        self.begin_group(State::Rotating, out);

        if !is_in_file {
            // It may have run without its log meanwhile. In a crash, either can lose what the other has.
            self.lose(|_| true, Loss::Missed("the master has restarted"));
        }
        Ok(())
    }

    fn begin_group(&mut self, state: State, out: &mut Vec<FeedEvent>) {
        if self.state != State::Between {
            self.lose(|_| true, Loss::Missed("a transaction in the log has no end"));
            std::mem::take(&mut self.transaction).roll_back(out);
        }
        self.state = state;
    }

    fn end_statement(&mut self) {
        if self.state == State::Statement {
            self.state = State::Between;
        }
    }

    fn lose(&mut self, is_affected: impl Fn(&Table) -> bool, loss: Loss) {
        for table in self.readers.catalog.tables().iter().filter(|table| is_affected(table)) {
            self.transaction.lose(&table.name, loss);
        }
    }

    fn lose_all_by_statement(&mut self, loss: Loss) {
        self.lose(|_| true, loss);
        self.end_statement();
    }

    fn rows(&mut self, rows: &RowsEventData<'_>, stream: &BinlogStream, out: &mut Vec<FeedEvent>) {
        self.state = State::Transaction;
        let Some(map) = stream.get_tme(rows.table_id()) else {
            return self
                .lose(|_| true, Loss::Missed("the log has rows of a table that it does not name"));
        };
        let origin = [map.database_name(), map.table_name()];
        let Some(reader) = self.readers.get(&origin[0], &origin[1]) else {
            self.transaction
                .passed_over
                .extend(self.transaction.is_xa.then(|| origin.map(String::from)));
            return;
        };

        match reader.read(rows, map) {
            Ok(events) => self.transaction.add(&reader.table, events, out),
            Err(loss) => self.transaction.lose(&reader.table.name, loss),
        }
    }

    fn query(&mut self, event: &Event, out: &mut Vec<FeedEvent>) -> io::Result<()> {
        let query: QueryEvent<'_> = event.read_event()?;
        let database = query.schema();
        let tokens = Lexer::new(query.query_raw(), self.conventions.syntax(&query));

        match Statement::parse(tokens) {
            Statement::Begin => self.state = State::Transaction,
            Statement::Commit => self.state = State::Between,
            Statement::Rollback => {
                std::mem::take(&mut self.transaction).roll_back(out);
                self.state = State::Between;
            }
            Statement::Savepoint(name) => self.transaction.set_savepoint(name, out),
            Statement::RollbackTo(name) => self.transaction.roll_back_to(name),

            Statement::XaStart => {
                self.transaction.is_xa = true;
                self.state = State::Transaction;
            }
            Statement::XaEnd(xid) => self.transaction.xid = Some(xid),
            Statement::XaCommit(xid) => self.commit_prepared(&xid, out),
            Statement::XaRollback(xid) => drop(self.prepared.take(&xid)),

            Statement::Harmless => {}
            Statement::Writes => self.lose(|_| true, WRITES),
            Statement::Redefines(names) => {
                self.lose(|table| names.may_mean(table, &database), REDEFINES)
            }
            Statement::Rebuilds(names) => {
                self.lose(|table| computes(table) && names.may_mean(table, &database), RECOMPUTES);
            }
            Statement::DropsIndex(names) => {
                self.lose(|table| computes(table) && names.may_mean(table, &database), RECOMPUTES);
                self.lose(
                    |table| is_keyed_by_index(table) && names.may_mean(table, &database),
                    REDEFINES,
                );
            }
            Statement::DropsDatabase(names) => {
                self.lose(
                    |table| table.origin.first().is_none_or(|schema| names.include(schema)),
                    REDEFINES,
                );
            }
            Statement::Truncate { database: named, table } => {
                // A temporary table may have had the name.
                let is_certain = query.error_code() == 0
                    && event.header().flags_raw() & USES_TEMPORARY_TABLE == 0;
                self.truncate(named.as_deref().unwrap_or(&database), &table, is_certain, out);
            }
        }
        self.end_statement();
        Ok(())
    }

    fn commit_prepared(&mut self, xid: &Xid, out: &mut Vec<FeedEvent>) {
        const UNKNOWN: Loss =
            Loss::Missed("an XA transaction whose rows are not known has committed");
        let Some(transaction) = self.prepared.take(xid) else {
            return self.lose(|_| true, UNKNOWN);
        };

        // Such a table may have been copied since, without the rows that were only prepared.
        for [database, table] in &transaction.passed_over {
            if let Some(reader) = self.readers.get(database, table) {
                self.transaction.lose(&reader.table.name, UNKNOWN);
            }
        }
        transaction.commit(out);
    }

    fn truncate(
        &mut self,
        database: &str,
        table: &str,
        is_certain: bool,
        out: &mut Vec<FeedEvent>,
    ) {
        let Some(table) = self.readers.get(database, table).map(|reader| &reader.table) else {
            return;
        };
        if is_certain {
            self.transaction.add(
                table,
                vec![FeedEvent::Change(Change::Truncate(table.clone()))],
                out,
            );
        } else {
            self.transaction.lose(&table.name, Loss::Missed("it may have been truncated"));
        }
    }
}

fn malformed(what: &str) -> io::Error {
    io::Error::other(format!("{what} is malformed"))
}

fn computes(table: &Table) -> bool {
    table.columns.iter().any(|column| column.generated)
}

/// Whether its key may be a unique index, for want of a primary key.
fn is_keyed_by_index(table: &Table) -> bool {
    let key = || table.key_columns().map(|column| &column.name);
    table
        .indexes
        .iter()
        .any(|index| index.unique && index.columns.iter().map(|part| &part.column).eq(key()))
}
