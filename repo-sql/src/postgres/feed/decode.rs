//! Turning pgoutput messages into changes. A message that is not expected ends the feed.

use std::collections::HashMap;
use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{Change, FeedEvent, Waypoint};
use nearcopy_core::capability::Position;
use nearcopy_core::{Catalog, Result, Table};
use pg_walstream::{LogicalReplicationMessage as Message, LogicalReplicationParser, TupleData};
use pgwire_replication::ReplicationEvent;

use super::delivered::Delivered;
use super::published::{CurrentOwners, Owners};
use super::read_ahead::{ReadAhead, unreadable};
use super::relation::Relation;
use crate::server::CurrentCatalog;

/// The copied tables, by the oids that the log knows them by.
struct Directory {
    catalog: Arc<Catalog>,
    owners: Arc<Owners>,
}

impl Directory {
    /// The table that is this relation, or has it as a partition.
    fn owner(&self, id: u32) -> Option<&Table> {
        self.catalog.get(&self.owners.get(&id)?.table)
    }

    fn is_partition(&self, id: u32) -> bool {
        self.owners.get(&id).is_some_and(|owner| owner.is_partition)
    }

    fn table(&self, id: u32) -> Option<&Table> {
        self.owner(id).filter(|_| !self.is_partition(id))
    }
}

pub(super) struct Decoder {
    catalog: CurrentCatalog,
    owners: CurrentOwners,
    /// What the relations are bound to. It changes only between transactions.
    directory: Directory,
    delivered: Arc<Delivered>,
    parser: LogicalReplicationParser,
    relations: HashMap<u32, Relation>,
    /// The relation that was described since the last change, and that the next one is made in.
    described: Option<u32>,
    in_transaction: bool,
    /// Its landmark is the position and the time of the last commit that was sent.
    pub(super) at: Waypoint,
}

impl Decoder {
    pub(super) fn new(
        start: Waypoint,
        catalog: CurrentCatalog,
        owners: CurrentOwners,
        delivered: Arc<Delivered>,
    ) -> Self {
        Self {
            directory: Directory { catalog: catalog.load_full(), owners: owners.load_full() },
            catalog,
            owners,
            delivered,
            parser: LogicalReplicationParser::with_protocol_version(1),
            relations: HashMap::new(),
            described: None,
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

        let now = Directory { catalog: self.catalog.load_full(), owners: self.owners.load_full() };
        if !(Arc::ptr_eq(&now.catalog, &self.directory.catalog)
            && Arc::ptr_eq(&now.owners, &self.directory.owners))
        {
            self.relations.iter_mut().for_each(|(id, relation)| relation.bind(now.table(*id)));
            self.directory = now;
        }
    }

    fn reach(&mut self, position: Position, out: &mut Vec<FeedEvent>) {
        self.at.position = self.at.position.max(position);
        out.push(FeedEvent::Commit(self.at));
    }

    fn message(&mut self, message: Message, out: &mut Vec<FeedEvent>) -> Result<()> {
        match message {
            Message::Relation { relation_id, replica_identity, columns, .. } => {
                self.describe(relation_id, Relation::new(replica_identity, columns), out);
            }
            Message::Insert { relation_id, tuple } => self.row(relation_id, None, Some(&tuple), out)?,
            Message::Update { relation_id, old_tuple, new_tuple, .. } => {
                self.row(relation_id, old_tuple.as_ref(), Some(&new_tuple), out)?;
            }
            Message::Delete { relation_id, old_tuple, .. } => self.row(relation_id, Some(&old_tuple), None, out)?,
            // It lists the tables that it cascaded to as well.
            Message::Truncate { relation_ids, .. } => {
                self.described = None;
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
        if let Some(table) = self.directory.owner(id).filter(|table| !relation.logs_key_of(table)) {
            let reason = "it was changed while its replica identity did not hold its key";
            out.push(FeedEvent::Reshaped { table: table.name.clone(), reason });
        }

        relation.bind(self.directory.table(id));
        self.relations.insert(id, relation);
        self.described = Some(id);
    }

    fn row(
        &mut self,
        id: u32,
        old: Option<&TupleData>,
        new: Option<&TupleData>,
        out: &mut Vec<FeedEvent>,
    ) -> Result<()> {
        // A partition is described before its first row, which is sent as one of its root.
        if let Some(partition) = self.described.take().filter(|described| *described != id) {
            let [root, owner] =
                [id, partition].map(|id| self.directory.owner(id).map(|table| &table.name));
            if root != owner {
                let reason = "it has had another partition, or been one";
                out.extend(
                    root.into_iter()
                        .chain(owner)
                        .map(|table| FeedEvent::Reshaped { table: table.clone(), reason }),
                );
            }
        }

        self.relation(id)?.row(old, new, out);
        Ok(())
    }
}
