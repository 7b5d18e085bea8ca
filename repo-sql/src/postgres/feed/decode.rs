//! Turning pgoutput messages into changes.

use std::collections::HashMap;
use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{Change, FeedEvent};
use nearcopy_core::capability::Position;
use nearcopy_core::{Catalog, ErrorKind, Key, Result, Table, Value};
use pg_walstream::{
    ColumnInfo, LogicalReplicationMessage as Message, LogicalReplicationParser, TupleData,
};
use pgwire_replication::ReplicationEvent;

use super::delivered::Delivered;
use super::read_ahead::ReadAhead;
use crate::postgres::native::{Native, public_name};
use crate::postgres::text;
use crate::server::CurrentCatalog;

pub(super) fn events(
    log: ReadAhead,
    current: CurrentCatalog,
    delivered: Arc<Delivered>,
) -> BoxStream<'static, Result<FeedEvent>> {
    let decoder = Decoder {
        catalog: current.load_full(),
        current,
        delivered,
        parser: LogicalReplicationParser::with_protocol_version(1),
        relations: HashMap::new(),
        in_transaction: false,
    };
    let batches = stream::try_unfold((log, decoder), |(mut log, mut decoder)| async move {
        let mut events = Vec::new();
        while events.is_empty() {
            decoder.decode(log.next().await?, &mut events)?;
        }
        Result::<_>::Ok(Some((stream::iter(events).map(Ok), (log, decoder))))
    });
    batches.try_flatten().boxed()
}

/// A table as the log describes it.
struct Relation {
    origin: [String; 2],
    columns: Vec<ColumnInfo>,
    /// The copied table of that name, and unless they differ, the place of each of its columns.
    target: Option<(Table, Option<Vec<Option<usize>>>)>,
}

impl Relation {
    fn bind(&mut self, catalog: &Catalog) {
        let [schema, name] = &self.origin;
        let table = catalog.get(&public_name(schema, name));
        self.target = table.filter(|table| table.origin.starts_with(&self.origin)).map(|table| {
            let place = |column: &nearcopy_core::Column| match self
                .columns
                .iter()
                .position(|sent| *sent.name == column.name)
            {
                Some(at) if self.columns[at].type_id == Native::of(column).oid => Some(Some(at)),
                None if column.generated => Some(None),
                _ => None,
            };
            (table.clone(), table.columns.iter().map(place).collect())
        });
    }
}

struct Decoder {
    current: CurrentCatalog,
    /// The catalog that the relations are bound to. It changes only between transactions.
    catalog: Arc<Catalog>,
    delivered: Arc<Delivered>,
    parser: LogicalReplicationParser,
    relations: HashMap<u32, Relation>,
    in_transaction: bool,
}

impl Decoder {
    fn decode(&mut self, event: ReplicationEvent, out: &mut Vec<FeedEvent>) -> Result<()> {
        match event {
            ReplicationEvent::Begin { xid, .. } => {
                self.in_transaction = true;
                self.delivered.push(xid);

                let catalog = self.current.load_full();
                if !Arc::ptr_eq(&catalog, &self.catalog) {
                    self.relations.values_mut().for_each(|relation| relation.bind(&catalog));
                    self.catalog = catalog;
                }
            }
            ReplicationEvent::Commit { end_lsn, .. } => {
                self.in_transaction = false;
                out.push(FeedEvent::Commit(Position(end_lsn.0)));
            }
            ReplicationEvent::KeepAlive { wal_end, .. } if !self.in_transaction => {
                out.push(FeedEvent::Commit(Position(wal_end.0)))
            }
            ReplicationEvent::XLogData { data, .. } => {
                let parsed = self.parser.parse_wal_message_bytes(data);
                self.message(
                    parsed
                        .map_err(|e| {
                            ErrorKind::Internal.because(format!("the log is unreadable: {e}"))
                        })?
                        .message,
                    out,
                );
            }
            _ => {}
        }
        Ok(())
    }

    fn message(&mut self, message: Message, out: &mut Vec<FeedEvent>) {
        match message {
            Message::Relation { relation_id, namespace, relation_name, columns, .. } => {
                let mut relation = Relation {
                    origin: [namespace.to_string(), relation_name.to_string()],
                    columns,
                    target: None,
                };
                relation.bind(&self.catalog);
                // Rows that were changed under another name or shape are not in the copy.
                let before = self.relations.insert(relation_id, relation);
                let now = self.relations.get(&relation_id);
                if let Some((before, now)) =
                    before.zip(now).filter(|(before, now)| before.origin != now.origin)
                {
                    let tables = before.target.iter().chain(&now.target);
                    out.extend(tables.map(|(table, _)| FeedEvent::Reshaped(table.name.clone())));
                }
            }
            Message::Insert { relation_id, tuple } => {
                self.row(relation_id, None, Some(&tuple), out)
            }
            Message::Update { relation_id, old_tuple, new_tuple, .. } => {
                self.row(relation_id, old_tuple.as_ref(), Some(&new_tuple), out)
            }
            Message::Delete { relation_id, old_tuple, .. } => {
                self.row(relation_id, Some(&old_tuple), None, out)
            }
            Message::Truncate { relation_ids, .. } => {
                let targets =
                    relation_ids.iter().filter_map(|id| self.relations.get(id)?.target.as_ref());
                out.extend(
                    targets.map(|(table, _)| FeedEvent::Change(Change::Truncate(table.clone()))),
                );
            }
            _ => {}
        }
    }

    fn row(
        &self,
        relation: u32,
        old: Option<&TupleData>,
        new: Option<&TupleData>,
        out: &mut Vec<FeedEvent>,
    ) {
        let Some((table, places)) =
            self.relations.get(&relation).and_then(|relation| relation.target.as_ref())
        else {
            return;
        };
        let decoded = places.as_ref().and_then(|places| {
            let cell = |tuple: &TupleData, at: usize| match places[at]
                .and_then(|place| tuple.get_column(place))
            {
                Some(sent) if sent.is_null() => Some(Some(Value::Null)),
                Some(sent) if sent.is_text() => {
                    text::parse(sent.as_str()?, &table.columns[at].ty).map(Some)
                }
                _ => Some(None),
            };
            let key = |old| {
                table
                    .key
                    .iter()
                    .map(|at| cell(old, *at).flatten().filter(|value| !value.is_null()))
                    .collect::<Option<Key>>()
            };
            let from = match old {
                Some(old) => Some(key(old)?),
                None => None,
            };
            let new = match new {
                Some(new) => {
                    Some((0..places.len()).map(|at| cell(new, at)).collect::<Option<_>>()?)
                }
                None => None,
            };
            crate::log::row_change(table, from, new, places.contains(&None), out)
        });
        if decoded.is_none() {
            out.push(FeedEvent::Reshaped(table.name.clone()));
        }
    }
}
