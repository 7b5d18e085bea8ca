//! Keeping a snapshot of each table, from the relay's own copy.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::backend::{LogPlace, TableSnapshot, blocking, now, random};
use nearcopy_core::{Error, ErrorKind, Result, Rows, Table};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::shared::Relay;
use super::sweeper::Sweeper;
use crate::broker::{LogState, unavailable};
use crate::format::frame::{self, Frame};
use crate::format::{Block, SnapshotInfo};

const TICK: Duration = Duration::from_millis(100);
const LOG_EVERY: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(2);
/// Members that ask within this time of each other share a snapshot.
const RECENT: Duration = Duration::from_secs(5);
/// Those of small tables are announced together, but none waits for one with more rows than this.
const LARGE: u64 = 50_000;
const ANNOUNCE_EVERY: Duration = Duration::from_secs(1);
/// The weight of the rows of one frame. They take about a quarter of that in it.
const PAGE: usize = 4 * frame::FULL;

pub(super) struct Snapshots<'a> {
    relay: &'a Relay<'a>,
    /// The tables that members have asked for.
    asked: Mutex<BTreeSet<String>>,
    has_work: Notify,
    /// The subjects that members have said they are reading, since the last sweep.
    in_use: Mutex<BTreeSet<String>>,
    /// How many rounds have begun, and how many ended, with the outcome of the last.
    begun: AtomicU64,
    ended: watch::Sender<(u64, Result<()>)>,
}

impl<'a> Snapshots<'a> {
    pub(super) fn new(relay: &'a Relay<'a>) -> Self {
        let ended = watch::Sender::new((0, Ok(())));
        Self {
            relay,
            asked: Mutex::default(),
            has_work: Notify::new(),
            in_use: Mutex::default(),
            begun: AtomicU64::new(0),
            ended,
        }
    }

    /// Waits until a directory lists a recent snapshot of `table`, and returns a place after it.
    pub(super) async fn renew(&self, table: String, damaged: Option<String>) -> Result<LogPlace> {
        if let Some(object) = damaged {
            tracing::warn!(table, "a member cannot use the table's snapshot; taking another");
            self.relay.books.lock().discard(&table, &object);
        }
        if !self.relay.office.copies().iter().any(|(copy, _)| copy.name == table) {
            return Err(unavailable("it has no copy of the table yet; try again"));
        }
        self.asked.lock().insert(table);
        let round = self.begun.load(Relaxed) + 1;
        self.has_work.notify_one();

        // The sender lives as long as `self`.
        drop(self.ended.subscribe().wait_for(|(ended, _)| *ended >= round).await);
        self.ended.borrow().1.clone()?;
        self.relay.office.mark().await
    }

    pub(super) fn spare(&self, subjects: Vec<String>) {
        self.in_use.lock().extend(subjects);
    }

    pub(super) async fn run(&self) -> Infallible {
        let mut sweeper = Sweeper::new();
        let mut log = (LogState::default(), None::<Instant>);
        loop {
            let round = self.begun.fetch_add(1, Relaxed) + 1;
            let work = async {
                if log.1.is_none_or(|at| at.elapsed() > LOG_EVERY) {
                    log = (
                        self.relay.seat.broker.log_state().await?.unwrap_or_default(),
                        Some(Instant::now()),
                    );
                }
                self.take_due(&log.0).await
            };
            let outcome = work.await;
            let has_failed = outcome.is_err();
            let is_full = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Storage);
            self.relay.seat.report(outcome.as_ref().err());
            self.ended.send_modify(|ended| *ended = (round, outcome));

            // The store may be full of objects that are over.
            if let Err(error) = sweeper.sweep(self.relay, &self.in_use, is_full).await {
                tracing::debug!(%error, "cannot remove the snapshots that are over");
            }
            if has_failed {
                tokio::time::sleep(AFTER_FAILURE).await;
            }
            // A timeout is the usual way for this wait to end.
            drop(tokio::time::timeout(TICK, self.has_work.notified()).await);
        }
    }

    async fn take_due(&self, log: &LogState) -> Result<()> {
        let Relay { seat, office, books, orders } = self.relay;
        let asked = std::mem::take(&mut *self.asked.lock());
        let is_due = |table: &Table| {
            let books = books.lock();
            let is_asked = asked.contains(&table.name) && !books.has_recent(&table.name, RECENT);
            is_asked || books.needs_snapshot(table, log, seat.options())
        };
        let mut due = office.copies();
        due.retain(|(table, _)| is_due(table));
        due.sort_by_key(|(_, rows)| *rows);

        let mut failure = None;
        let mut unannounced: Option<Instant> = None;
        for (table, rows) in due {
            if unannounced
                .take_if(|since| rows > LARGE || since.elapsed() > ANNOUNCE_EVERY)
                .is_some()
            {
                orders.announce().await?;
            }
            match self.take(&table.name).await {
                Ok(info) => {
                    books.lock().add(&table.name, info);
                    unannounced.get_or_insert_with(Instant::now);
                }
                // It has been replaced or removed since it was listed.
                Err(_) if !office.copies().iter().any(|(copy, _)| *copy == table) => {}
                Err(error) => failure = failure.or(Some(cannot_store(error, &table))),
            }
        }

        if unannounced.is_some() || books.lock().needs_directory(log, seat.options()) {
            orders.announce().await?;
        }
        failure.map_or(Ok(()), Err)
    }

    async fn take(&self, name: &str) -> Result<SnapshotInfo> {
        let time = now();
        let TableSnapshot { table, epoch, place, rows } = self.relay.office.snapshot(name).await?;
        let count = AtomicU64::new(0);
        let frames = stream::try_unfold(Some(rows), |rows| next_frame(&table, rows, &count));

        let object = format!("{:016x}-{:016x}", place.term, random());
        let stored = self.relay.seat.broker.put(&object, frames.boxed()).await?;
        let (shape, rows) = (table.shape(), count.into_inner());
        Ok(SnapshotInfo {
            object,
            subjects: stored.subjects,
            shape,
            epoch,
            place,
            time,
            rows,
            bytes: stored.bytes,
        })
    }
}

fn cannot_store(error: Error, table: &Table) -> Error {
    ErrorKind::Storage.because(format!(
        "cannot store a snapshot of {}: {}",
        table.name,
        error.message()
    ))
}

/// A table with no rows has one frame too, since an object with no bytes cannot be read.
async fn next_frame(
    table: &Table,
    rows: Option<Rows>,
    count: &AtomicU64,
) -> Result<Option<(Vec<u8>, Option<Rows>)>> {
    let Some(mut rows) = rows else { return Ok(None) };
    let mut page = Vec::new();
    let mut weight = 0;
    while weight < PAGE
        && let Some(row) = rows.try_next().await?
    {
        weight += row.weight();
        page.push(row);
    }
    count.fetch_add(page.len() as u64, Relaxed);

    let table = table.clone();
    let bytes = blocking(move || {
        let mut frame = Frame::default();
        frame.add(&Block::of_rows(&table, &page))?;
        frame.end_here()
    });
    Ok(Some((bytes.await?, (weight >= PAGE).then_some(rows))))
}
