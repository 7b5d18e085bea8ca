//! The latest commits to the copy, for subscribers.
//!
//! All read from one bounded ring, each at its own pace. One that the ring leaves behind is told so.

use std::collections::{BTreeSet, VecDeque};

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use nearcopy_core::Written;
use nearcopy_core::capability::{Cause, ChangeEvent, ChangeKind, EventId, Position};
use tokio::sync::watch;

use crate::order::{RowId, weight_of};

/// The weight of the events that are kept.
const CAPACITY: usize = 16 << 20;
const EVENT_WEIGHT: usize = 64;

/// All that one commit to the copy changed.
pub(super) struct Committed {
    pub(super) cause: Cause,
    /// Each with its own cause, which is `Write` for a row of a pending commit.
    pub(super) rows: Vec<(Written, Cause)>,
    /// The tables whose changes are not listed.
    pub(super) unlisted: BTreeSet<String>,
    /// Where the feed stands with this commit, if it is one of the feed's.
    pub(super) position: Option<Position>,
}

pub(crate) struct ChangeLog {
    run: u64,
    ring: watch::Sender<Ring>,
}

#[derive(Default)]
struct Ring {
    events: VecDeque<ChangeKind>,
    /// The number of the newest event.
    last: u64,
    weight: usize,
    closed: bool,
}

fn weight(event: &ChangeKind) -> usize {
    EVENT_WEIGHT + if let ChangeKind::Row(written, _) = event { weight_of(written) } else { 0 }
}

impl Ring {
    fn push(&mut self, event: ChangeKind) {
        self.last += 1;
        self.weight += weight(&event);
        self.events.push_back(event);

        while self.weight > CAPACITY && self.events.len() > 1 {
            self.weight -= self.events.pop_front().as_ref().map_or(0, weight);
        }
    }

    /// The number and content of the event after number `seen`, if there is one.
    fn after(&self, seen: u64) -> Option<(u64, ChangeKind)> {
        match self.events.len().checked_sub((self.last - seen) as usize) {
            Some(at) => Some((seen + 1, self.events.get(at)?.clone())),
            None => Some((self.last, ChangeKind::Lagged)),
        }
    }
}

impl ChangeLog {
    pub(super) fn new() -> Self {
        Self { run: nearcopy_core::backend::random(), ring: watch::Sender::default() }
    }

    /// Adds the events of one commit, with no other's between them.
    pub(super) fn publish(&self, committed: Committed) {
        let Committed { cause, rows, unlisted, position } = committed;
        if rows.is_empty() && unlisted.is_empty() {
            return;
        }
        tracing::trace!(cause = cause.name(), rows = rows.len(), ?unlisted, ?position, "applied");
        metrics::counter!("nearcopy_rows_applied_total", "cause" => cause.name())
            .increment(rows.len() as u64);

        self.ring.send_modify(|ring| {
            unlisted.into_iter().for_each(|table| ring.push(ChangeKind::Reset(table, cause)));
            rows.into_iter()
                .for_each(|(written, cause)| ring.push(ChangeKind::Row(written, cause)));
        });
    }

    /// Up to `most` rows, and about `max_bytes`, from all over the changes after number `seen`.
    /// It moves `seen` past them all.
    pub(crate) fn sample(&self, seen: &mut u64, most: usize, max_bytes: usize) -> BTreeSet<RowId> {
        let ring = self.ring.borrow();
        let unseen = ring.events.len().min((ring.last - *seen) as usize);
        *seen = ring.last;

        let mut rows = BTreeSet::new();
        let mut bytes = 0;
        for event in ring.events.iter().rev().take(unseen).step_by(unseen.div_ceil(most).max(1)) {
            let ChangeKind::Row(written, _) = event else { continue };
            let Some(row) = written.new.as_ref().or(written.old.as_ref()) else { continue };
            rows.insert(RowId::of(row));

            bytes += row.weight();
            if bytes > max_bytes {
                break;
            }
        }
        rows
    }

    /// Ends the streams of all subscribers.
    pub(crate) fn close(&self) {
        self.ring.send_modify(|ring| ring.closed = true);
    }

    pub(crate) fn subscribe(&self, after: Option<EventId>) -> BoxStream<'static, ChangeEvent> {
        let run = self.run;
        let event = move |sequence, kind| ChangeEvent { id: EventId { run, sequence }, kind };

        let ring = self.ring.subscribe();
        let last = ring.borrow().last;
        let is_lost = after.is_some_and(|id| id.run != run || id.sequence > last);
        let seen = after.filter(|_| !is_lost).map_or(last, |id| id.sequence);

        let events = stream::unfold((ring, seen), move |(mut ring, seen)| async move {
            let has_more = |ring: &Ring| ring.last > seen || ring.closed;
            let (sequence, kind) = ring.wait_for(has_more).await.ok()?.after(seen)?;
            Some((event(sequence, kind), (ring, sequence)))
        });
        stream::iter(is_lost.then(|| event(last, ChangeKind::Lagged))).chain(events).boxed()
    }
}
