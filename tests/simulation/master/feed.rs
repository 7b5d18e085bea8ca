//! The model server's log, as a change feed.

use std::collections::BTreeMap;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::backend::{Change, ChangeFeedCapability, Coverage, Feed, FeedEvent, Waypoint};
use nearcopy_core::capability::Position;
use nearcopy_core::{Catalog, Reader, Result, Row, Table, Value};

use super::connection::Connection;
use super::network::{call, delay, unreachable};
use super::server::{Committed, Server, Step};
use crate::executor::{clock, one_in, sleep_millis};
use crate::scenario::{FEED_WAIT, Fault, Feature, Log, Sabotage, Scenario};
use crate::schema::{BODY, Fields, Kind, TWICE};

/// The table that the log leaves out, if one is.
const UNFOLLOWED: Kind = Kind::Doc;

/// One connection to the slot.
struct Sender {
    connection: Connection,
    session: u64,
    /// How far the log has been sent.
    position: Position,
}

impl Sender {
    /// The next transaction, or else word that the log has moved on without one.
    async fn next(&mut self) -> Result<Vec<FeedEvent>> {
        let world = self.connection.world.clone();
        let logged = world.server.lock().logged.clone();
        loop {
            let woken = logged.notified();
            let (events, is_lagging) = {
                let server = &mut *world.server.lock();
                if server.slot.session != self.session {
                    return Err(unreachable());
                }
                (self.take(server), self.position < server.end_of_log)
            };
            match events {
                Some(events) => return Ok(events),
                None if is_lagging => sleep_millis(10).await,
                None => woken.await,
            }
            delay().await;
        }
    }

    fn take(&mut self, server: &mut Server) -> Option<Vec<FeedEvent>> {
        let next = server.log.partition_point(|committed| committed.position <= self.position);
        let Some(committed) = server.log.get(next) else {
            let has_moved = self.position < server.end_of_log;
            self.position = server.end_of_log;
            return has_moved.then(|| vec![FeedEvent::Commit(self.position.into())]);
        };
        if committed.logged_at + server.slot.lag > clock() {
            return None;
        }
        // Load alone can put the feed so far behind that reads stop waiting for it.
        if committed.logged_at + FEED_WAIT < clock() {
            self.connection.world.checker.lock().feed_is_held_up(0);
        }

        let mut events = decode(committed, &self.connection.catalog(), server.scenario());
        if server.scenario().sabotage == Some(Sabotage::LossyFeed) && one_in(50) {
            events.clear();
        }
        self.position = committed.position;
        events.push(FeedEvent::Commit(self.position.into()));
        server.slot.sent = server.slot.sent.max(next + 1);
        self.connection.world.record(format_args!("feed sends #{}", next + 1));
        Some(events)
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        let mut server = self.connection.world.server.lock();
        if server.slot.session == self.session {
            server.cut_feed();
        }
    }
}

/// The events of a transaction, for the tables as nearcopy knows them.
fn decode(committed: &Committed, known: &Catalog, scenario: &Scenario) -> Vec<FeedEvent> {
    let mut events = Vec::new();
    for step in &committed.work.steps {
        let (Step::Row { kind, .. } | Step::Truncate(kind)) = *step;
        let Some(table) = known.get(kind.name()) else { continue };
        let logged_extra = committed.definitions[kind as usize].extra_column.is_some();
        match *step {
            _ if kind == UNFOLLOWED && scenario.has(Feature::UnfollowedTable) => {}
            Step::Row { cascaded: true, .. } if scenario.log == Log::WithWholeRows => {}
            _ if table.position("extra").is_ok() && !logged_extra => {
                events.push(FeedEvent::Reshaped {
                    table: table.name.clone(),
                    reason: "a column is missing",
                });
            }
            Step::Truncate(_) => events.push(FeedEvent::Change(Change::Truncate(table.clone()))),
            Step::Row { old, new, .. } => decode_row(table, old, new, scenario.log, &mut events),
        }
    }
    events
}

fn decode_row(
    table: &Table,
    old: Option<Fields>,
    new: Option<Fields>,
    log: Log,
    events: &mut Vec<FeedEvent>,
) {
    let old_key = old.map(|old| old.place(Kind::named(&table.name)).key());
    let Some(new) = new else {
        return events.push(FeedEvent::Change(Change::Delete(table.clone(), old_key.unwrap())));
    };
    let row = new.to_row(table);
    let from = old_key.unwrap_or_else(|| row.key());
    if from != row.key() {
        events.push(FeedEvent::Rekeyed(table.name.clone()));
    }

    let mut kept = Vec::new();
    if log == Log::WithCascades && old.is_some_and(|old| old.body == new.body) {
        kept.push(BODY);
    }
    if table.columns[TWICE].unlogged {
        kept.push(TWICE);
    }

    if kept.is_empty() {
        if from != row.key() {
            events.push(FeedEvent::Change(Change::Delete(table.clone(), from)));
        }
        return events.push(FeedEvent::Change(Change::Put(row)));
    }
    let mut values = row.into_values();
    kept.iter().for_each(|at| values[*at] = Value::Null);
    let row = Row::new(table.clone(), values).unwrap();
    events.push(FeedEvent::Change(Change::Patch { row, kept, from }));
}

impl Connection {
    /// Takes the slot, making it if need be, and returns where sending starts.
    fn take_slot(&self, server: &mut Server, from: Option<Position>) -> Result<Position> {
        if clock() < server.slot.refused_until {
            return Err(unreachable());
        }
        if let Some(acknowledged) = server.slot.acknowledged {
            self.world.checker.lock().feed_resumes(from, acknowledged);
        }

        // Making a slot waits for the transactions that are under way.
        let visible = server.log.iter().take_while(|committed| committed.visible_at.is_some());
        if server.slot.confirmed.is_none() && visible.count() < server.log.len() {
            return Err(unreachable());
        }
        let confirmed = *server.slot.confirmed.get_or_insert(server.end_of_log);
        let resumed = from.filter(|from| *from >= confirmed);
        let replays = resumed > Some(confirmed) && self.world.strikes(Fault::FeedReplays, 3);

        server.cut_feed();
        Ok(resumed.filter(|_| !replays).unwrap_or(confirmed))
    }
}

#[async_trait]
impl ChangeFeedCapability for Connection {
    async fn enroll(
        &self,
        catalog: &Catalog,
        _: &BTreeMap<String, u64>,
    ) -> Result<BTreeMap<String, Coverage>> {
        let mut left_out = BTreeMap::new();
        if self.world.scenario.has(Feature::UnfollowedTable) {
            left_out.insert(UNFOLLOWED.name().to_owned(), "it is not logged".to_owned());
            if !self.logs_cascades() {
                left_out.insert(Kind::Note.name().to_owned(), "its parent is not".to_owned());
            }
        }
        let mut coverage = |table: &Table| match left_out.remove(&table.name) {
            Some(reason) => Coverage::LeftOut(reason),
            None => Coverage::Logged { epoch: 0 },
        };
        let tables = catalog.tables();
        let coverage = tables.iter().map(|table| (table.name.clone(), coverage(table))).collect();
        call(&self.world, |_| Ok(coverage)).await
    }

    async fn open(&self, from: Option<Waypoint>) -> Result<Feed> {
        let from = from.map(|from| from.position);
        let open = |server: &mut Server| Ok((self.take_slot(server, from)?, server.slot.session));
        let (start, session) = call(&self.world, open).await?;
        self.world.record(format_args!("feed opens at {}, asked for {from:?}", start.0));

        let slot = &mut self.world.server.lock().slot;
        if slot.session == session {
            slot.healthy_since = Some(clock());
        }

        let sender = Sender { connection: self.clone(), session, position: start };
        let transactions = stream::try_unfold(sender, async |mut sender| {
            let events = sender.next().await?;
            Result::<_>::Ok(Some((stream::iter(events), sender)))
        });
        // A transaction may come in pieces.
        let arrive = async |event| {
            sleep_millis(one_in(20).into()).await;
            Ok(event)
        };
        let events = transactions.map_ok(move |events| events.then(arrive)).try_flatten();
        Ok(Feed { start: start.into(), events: events.boxed() })
    }

    async fn position(&self) -> Result<Position> {
        call(&self.world, |server| Ok(server.end_of_log)).await
    }

    async fn barrier(&self) -> Result<Position> {
        self.position().await
    }

    async fn conditions(&self) -> Result<String> {
        let describe = |table: &Table| format!("{} {}", table.shape(), table.revision);
        call(&self.world, |server| Ok(server.catalog.tables().iter().map(describe).collect())).await
    }

    async fn await_visible(&self) -> Result<()> {
        let sent = self.world.server.lock().slot.sent;
        let is_visible = |server: &Server| {
            server.log[..sent].iter().rev().take(50).all(|committed| committed.visible_at.is_some())
        };
        while !is_visible(&self.world.server.lock()) {
            call(&self.world, |_| Ok(())).await?;
        }
        Ok(())
    }

    fn acknowledge(&self, position: Position) {
        self.world.record(format_args!("acknowledged {}", position.0));
        let slot = &mut self.world.server.lock().slot;
        if slot.confirmed.is_some_and(|confirmed| confirmed <= position) {
            slot.confirmed = Some(position);
            slot.acknowledged = Some(position);
        }
    }

    fn logs_cascades(&self) -> bool {
        self.world.scenario.log == Log::WithCascades
    }
}
