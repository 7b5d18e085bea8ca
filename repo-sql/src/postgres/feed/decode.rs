//! Turning pgoutput messages into changes. A message that is not expected ends the feed.

use std::collections::HashMap;
use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{Change, FeedEvent, Waypoint};
use nearcopy_core::capability::Position;
use nearcopy_core::{Result, Table};
use pg_walstream::{LogicalReplicationMessage as Message, LogicalReplicationParser, TupleData};
use pgwire_replication::ReplicationEvent;

use super::delivered::Delivered;
use super::directory::Directory;
use super::read_ahead::{ReadAhead, unreadable};
use super::relation::Relation;

const OTHER_PARTITION: &str = "it has had another partition, or been one";
const KEYLESS: &str = "it was changed while its replica identity did not hold its key";

/// The numbers of transactions wrap around, so one is taken to be before another only within this.
const NEARBY: u32 = 1 << 24;

/// A partition that the log has the first row of.
struct Newcomer {
    root: Table,
    id: u32,
}

pub(super) struct Decoder {
    /// What the relations are bound to. It changes only between transactions.
    directory: Directory,
    delivered: Arc<Delivered>,
    parser: LogicalReplicationParser,
    relations: HashMap<u32, Relation>,
    /// The relation that was described since the last change, and that the next one is made in.
    described: Option<u32>,
    newcomer: Option<Newcomer>,
    in_transaction: bool,
    xid: u32,
    /// Its landmark is the position and the time of the last commit that was sent.
    pub(super) at: Waypoint,
}

impl Decoder {
    pub(super) fn new(start: Waypoint, directory: Directory, delivered: Arc<Delivered>) -> Self {
        Self {
            directory,
            delivered,
            parser: LogicalReplicationParser::with_protocol_version(1),
            relations: HashMap::new(),
            described: None,
            newcomer: None,
            in_transaction: false,
            xid: 0,
            at: start,
        }
    }

    pub(super) fn events(self, log: ReadAhead) -> BoxStream<'static, Result<FeedEvent>> {
        let batches = stream::try_unfold((log, self), |(mut log, mut decoder)| async move {
            let mut events = Vec::new();
            while events.is_empty() {
                decoder.decode(log.next().await?, &mut events)?;
                decoder.judge_newcomer(&mut events).await?;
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
        self.newcomer = None;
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
        self.xid = xid;
        self.delivered.push(xid);

        if self.directory.update() {
            self.relations
                .iter_mut()
                .for_each(|(id, relation)| relation.bind(self.directory.table(*id)));
        }
    }

    async fn judge_newcomer(&mut self, out: &mut Vec<FeedEvent>) -> Result<()> {
        let Some(Newcomer { root, id }) = self.newcomer.take() else { return Ok(()) };
        let table = root.name.clone();
        if !self.relation(id)?.logs_key_of(&root) {
            out.push(FeedEvent::Reshaped { table, reason: KEYLESS });
            return Ok(());
        }

        match self.directory.await_partition(&root, id).await {
            None => out.push(FeedEvent::Reshaped { table, reason: OTHER_PARTITION }),
            // Until the transaction that it joined in has ended, rows can leave it without a trace.
            Some(partition) if partition.joined.wrapping_sub(self.xid) < NEARBY => {
                out.push(FeedEvent::Missed {
                    table,
                    reason: "a partition was written before it had joined for good",
                });
            }
            Some(_) => {}
        }
        Ok(())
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
            out.push(FeedEvent::Reshaped { table: table.name.clone(), reason: KEYLESS });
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
            let reshaped = |table: &Table| FeedEvent::Reshaped {
                table: table.name.clone(),
                reason: OTHER_PARTITION,
            };
            match [id, partition].map(|id| self.directory.owner(id)) {
                [Some(root), owner] if owner.is_none_or(|owner| owner.name == root.name) => {
                    self.newcomer = Some(Newcomer { root: root.clone(), id: partition });
                }
                both => out.extend(both.into_iter().flatten().map(reshaped)),
            }
        }

        self.relation(id)?.row(old, new, out);
        Ok(())
    }
}
