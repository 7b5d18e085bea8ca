//! Turning pgoutput messages into changes. A message that is not expected ends the feed.

use std::collections::HashMap;
use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{Change, FeedEvent, Waypoint};
use nearcopy_core::capability::Position;
use nearcopy_core::{Catalog, Result};
use pg_walstream::{LogicalReplicationMessage as Message, LogicalReplicationParser};
use pgwire_replication::ReplicationEvent;

use super::delivered::Delivered;
use super::published::Owners;
use super::read_ahead::{ReadAhead, unreadable};
use super::relation::Relation;
use crate::server::CurrentCatalog;

pub(super) struct Decoder {
    current: CurrentCatalog,
    /// The catalog that the relations are bound to. It changes only between transactions.
    catalog: Arc<Catalog>,
    owners: Owners,
    delivered: Arc<Delivered>,
    parser: LogicalReplicationParser,
    relations: HashMap<u32, Relation>,
    in_transaction: bool,
    /// Its landmark is the position and the time of the last commit that was sent.
    pub(super) at: Waypoint,
}

impl Decoder {
    pub(super) fn new(
        start: Waypoint,
        current: CurrentCatalog,
        owners: Owners,
        delivered: Arc<Delivered>,
    ) -> Self {
        Self {
            catalog: current.load_full(),
            current,
            owners,
            delivered,
            parser: LogicalReplicationParser::with_protocol_version(1),
            relations: HashMap::new(),
            in_transaction: false,
            at: start,
        }
    }

    pub(super) fn events(self, log: ReadAhead) -> BoxStream<'static, Result<FeedEvent>> {
        let batches = stream::try_unfold((log, self), |(mut log, mut decoder)| async move {
            let mut events = Vec::new();
            while events.is_empty() {
                decoder.decode(log.next().await?, &mut events)?;
            }
            Result::<_>::Ok(Some((stream::iter(events).map(Ok), (log, decoder))))
        });
        batches.try_flatten().boxed()
    }

    pub(super) fn decode(
        &mut self,
        event: ReplicationEvent,
        out: &mut Vec<FeedEvent>,
    ) -> Result<()> {
        match event {
            ReplicationEvent::Begin { xid, .. } => self.begin(xid),
            ReplicationEvent::XLogData { data, .. } => {
                let parsed = self.parser.parse_wal_message_bytes(data).map_err(unreadable)?;
                self.message(parsed.message, out)?;
            }
            ReplicationEvent::Commit { end_lsn, commit_time_micros, .. } => {
                self.in_transaction = false;
                self.at.landmark = [end_lsn.0, commit_time_micros.cast_unsigned()];
                self.reach(Position(end_lsn.0), out);
            }
            ReplicationEvent::KeepAlive { wal_end, .. } if !self.in_transaction => {
                self.reach(Position(wal_end.0), out);
            }
            // A message is what a program has put in the log for its readers, and changes no row.
            ReplicationEvent::KeepAlive { .. } | ReplicationEvent::Message { .. } => {}
            ReplicationEvent::StoppedAt { .. } => return Err(unreadable("it stops unasked")),
        }
        Ok(())
    }

    fn begin(&mut self, xid: u32) {
        self.in_transaction = true;
        self.delivered.push(xid);

        let catalog = self.current.load_full();
        if !Arc::ptr_eq(&catalog, &self.catalog) {
            self.relations.values_mut().for_each(|relation| relation.bind(&catalog));
            self.catalog = catalog;
        }
    }

    fn reach(&mut self, position: Position, out: &mut Vec<FeedEvent>) {
        self.at.position = self.at.position.max(position);
        out.push(FeedEvent::Commit(self.at));
    }

    fn message(&mut self, message: Message, out: &mut Vec<FeedEvent>) -> Result<()> {
        match message {
            Message::Relation { relation_id, namespace, relation_name, replica_identity, columns } => {
                let origin = [namespace.to_string(), relation_name.to_string()];
                self.describe(relation_id, Relation::new(origin, replica_identity, columns), out);
            }
            Message::Insert { relation_id, tuple } => self.relation(relation_id)?.row(None, Some(&tuple), out),
            Message::Update { relation_id, old_tuple, new_tuple, .. } => {
                self.relation(relation_id)?.row(old_tuple.as_ref(), Some(&new_tuple), out);
            }
            Message::Delete { relation_id, old_tuple, .. } => self.relation(relation_id)?.row(Some(&old_tuple), None, out),
            // It lists the tables that it cascaded to as well.
            Message::Truncate { relation_ids, .. } => {
                for id in relation_ids {
                    let table = self.relation(id)?.table().cloned();
                    out.extend(table.map(|table| FeedEvent::Change(Change::Truncate(table))));
                }
            }
            // The name of a column's type, the server that a transaction came from, and a message.
            Message::Type { .. } | Message::Origin { .. } | Message::Message { .. } => {}
            // The client has taken these out of the stream.
            Message::Begin { .. } | Message::Commit { .. }
            // Protocol 1 sends a transaction only once it has committed, in one phase or in two.
            | Message::StreamStart { .. } | Message::StreamStop | Message::StreamCommit { .. }
            | Message::StreamAbort { .. } | Message::StreamPrepare { .. } | Message::BeginPrepare { .. }
            | Message::Prepare { .. } | Message::CommitPrepared { .. } | Message::RollbackPrepared { .. } => {
                return Err(unreadable("it has a message that was not asked for"));
            }
        }
        Ok(())
    }

    fn relation(&self, id: u32) -> Result<&Relation> {
        self.relations.get(&id).ok_or_else(|| unreadable("it has a row of an undescribed table"))
    }

    /// Takes the description that comes before a relation's first change since it was altered.
    fn describe(&mut self, id: u32, mut relation: Relation, out: &mut Vec<FeedEvent>) {
        relation.bind(&self.catalog);

        let owners = self.owners.load();
        if let Some(owner) = owners.get(&id)
            && let Some(table) = self.catalog.get(&owner.table)
        {
            let mut reshaped =
                |reason| out.push(FeedEvent::Reshaped { table: table.name.clone(), reason });
            if !owner.is_partition && !table.origin.starts_with(&relation.origin) {
                reshaped("it was changed under another name");
            } else if !relation.logs_key_of(table) {
                reshaped("it was changed while its replica identity did not hold its key");
            }
        }
        self.relations.insert(id, relation);
    }
}
