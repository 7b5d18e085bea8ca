//! Writing the copy's entries to the log.
//!
//! One message is on its way at a time. The commits that come meanwhile share the next group, so a
//! quiet master has each sent at once, and a busy one has few messages.

use std::convert::Infallible;
use std::time::Duration;

use futures::StreamExt;
use nearcopy_core::Result;
use nearcopy_core::backend::{Change, Changes, Entry, LogPoint, blocking};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::orders::{Order, Wish};
use super::shared::Relay;
use crate::broker::Appender;
use crate::format::frame::{self, Frame};
use crate::format::{self, Block, Record};
use crate::master;

/// The log gets a message at least this often, which keeps the lease.
const HEARTBEAT: Duration = Duration::from_millis(600);

pub(super) struct Publisher<'a> {
    relay: &'a Relay<'a>,
    appender: Appender,
    /// As of the last entry that was taken. Its place is that of the last whole group.
    point: LogPoint,
    taken: u64,
    sent_at: Instant,

    /// The group that is being made: its frames that no message has yet, and its open frame.
    unsent: Vec<u8>,
    frame: Frame,
    has_commits: bool,
    has_moved: bool,
}

impl<'a> Publisher<'a> {
    pub(super) fn new(relay: &'a Relay<'a>, appender: Appender, point: LogPoint) -> Self {
        Self {
            relay,
            appender,
            point,
            taken: 0,
            sent_at: Instant::now(),
            unsent: Vec::new(),
            frame: Frame::default(),
            has_commits: false,
            has_moved: false,
        }
    }

    pub(super) async fn run(
        mut self,
        mut entries: mpsc::UnboundedReceiver<Entry>,
        mut orders: mpsc::Receiver<Order>,
    ) -> Result<Infallible> {
        loop {
            tokio::select! {
                Some(entry) = entries.recv() => {
                    self.take(entry).await?;
                    while !self.is_full() && let Ok(entry) = entries.try_recv() {
                        self.take(entry).await?;
                    }
                    self.flush().await?;
                }
                Some(Order(wish, done)) = orders.recv() => {
                    match wish {
                        Wish::Announce => self.announce().await?,
                        Wish::Confirm => self.end_group(false).await?,
                    }
                    // Whoever asked may have stopped waiting.
                    _ = done.send(self.point.place);
                }
                () = tokio::time::sleep_until(self.sent_at + HEARTBEAT) => self.end_group(false).await?,
            }
        }
    }

    fn is_full(&self) -> bool {
        self.appender.is_within_group() || !self.unsent.is_empty()
    }

    async fn take(&mut self, entry: Entry) -> Result<()> {
        // A member must find its copy at rest for these, so they come before a group's commits.
        if self.has_commits && !matches!(entry, Entry::Commit { .. }) {
            self.flush().await?;
        }

        match entry {
            Entry::Commit { changes, waypoint, standing } => {
                self.has_commits = true;
                self.add_changes(changes).await?;
                self.has_moved |= waypoint.is_some();
                self.point.waypoint = waypoint.unwrap_or(self.point.waypoint);
                if let Some(standing) = standing {
                    self.add(&Record::Standing(standing.clone())).await?;
                    self.point.standing = standing;
                }
            }
            Entry::Replaced { table, goes_back } => {
                self.relay.books.lock().note_replacement(&table, self.next_sequence());
                self.add(&Record::Replaced { table, goes_back }).await?;
            }
            Entry::Restated { ask, changes, absent } => {
                if !absent.is_empty() {
                    self.add(&Record::Absent { ask, rows: absent }).await?;
                }
                let mut rest = &changes[..];
                while let Some(block) = Block::take(&mut rest, frame::FULL)? {
                    self.add(&Record::Restated { ask, block }).await?;
                }
            }
            Entry::Audit(table, stretch) => {
                self.add(&Record::Audit { shape: table.shape(), stretch }).await?
            }
            Entry::Mark(place) => {
                self.flush().await?;
                // Whoever asked may have stopped waiting.
                _ = place.send(self.point.place);
            }
        }
        self.taken += 1;
        Ok(())
    }

    /// No later than that of the group's end, and after that of every mark so far.
    fn next_sequence(&self) -> u64 {
        self.appender.last().sequence + 1
    }

    async fn add_changes(&mut self, mut changes: Changes) -> Result<()> {
        loop {
            let part: Vec<Change> =
                match tokio::time::timeout_at(self.sent_at + HEARTBEAT, changes.next()).await {
                    Ok(Some(part)) => part?,
                    Ok(None) => return Ok(()),
                    Err(_) => Vec::new(),
                };
            let mut rest = &part[..];
            while let Some(block) = Block::take(&mut rest, frame::FULL)? {
                self.relay.books.lock().note_change(&block.table, self.next_sequence());
                self.add(&Record::Changes(block)).await?;
            }

            // A long commit must not look like a relay that has stalled.
            if self.sent_at.elapsed() >= HEARTBEAT {
                self.send(false, false).await?;
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn add(&mut self, record: &Record<'_>) -> Result<()> {
        self.frame.add(record)?;
        if self.frame.len() >= frame::FULL {
            self.end_frame().await?;
        }
        Ok(())
    }

    /// Sends all messages that are full, but keeps some bytes for the one that ends the group.
    async fn end_frame(&mut self) -> Result<()> {
        if self.frame.len() > 0 {
            self.unsent.append(&mut std::mem::take(&mut self.frame).end().await?);
        }
        let room = self.relay.seat.broker.room();
        let bytes = std::mem::take(&mut self.unsent);
        let mut rest = &bytes[..];
        while rest.len() > room {
            self.appender.append(&rest[..room], false, false).await?;
            self.sent_at = Instant::now();
            rest = &rest[room..];
        }
        self.unsent = rest.to_vec();
        Ok(())
    }

    async fn send(&mut self, ends_group: bool, is_directory: bool) -> Result<()> {
        self.appender.append(&self.unsent, ends_group, is_directory).await?;
        self.unsent.clear();
        self.sent_at = Instant::now();
        Ok(())
    }

    /// Ends the group, unless it would tell nothing.
    async fn flush(&mut self) -> Result<()> {
        if self.has_moved || self.frame.len() > 0 || self.is_full() {
            return self.end_group(false).await;
        }
        self.has_commits = false;
        self.relay.office.published(self.taken, &self.point);
        Ok(())
    }

    async fn end_group(&mut self, is_directory: bool) -> Result<()> {
        let has_moved = std::mem::take(&mut self.has_moved);
        if has_moved {
            self.frame.add(&Record::Waypoint(self.point.waypoint))?;
        }
        self.end_frame().await?;
        self.send(true, is_directory).await?;

        self.has_commits = false;
        self.point.place = self.appender.last();
        self.relay.office.published(self.taken, &self.point);
        master::acknowledge(
            self.relay.seat,
            has_moved.then_some(self.point.waypoint.position),
            None,
        );
        Ok(())
    }

    async fn announce(&mut self) -> Result<()> {
        let Relay { office, books, .. } = self.relay;
        let Some((identity, catalog)) = office.catalog() else { return Ok(()) };
        let directory = books.lock().directory(identity, &catalog, &self.point);
        let json =
            blocking(move || serde_json::to_string(&directory).map_err(format::damaged)).await?;

        let bytes = json.len() as u64;
        self.frame.add(&Record::Directory(json))?;
        self.end_group(true).await?;
        books.lock().note_announced(catalog, self.point.place, bytes);
        Ok(())
    }
}
