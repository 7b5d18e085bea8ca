//! The latest changes to the replica, for subscribers.
//!
//! All read from one bounded ring, each at its own pace. One that the ring leaves behind is told so.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use nearcopy_core::capability::{Cause, ChangeEvent, ChangeKind, EventId};
use nearcopy_core::{Row, Written};
use tokio::sync::watch;

/// The weight of the events that are kept.
const CAPACITY: usize = 16 << 20;

pub(crate) struct ChangeLog {
    run: u64,
    ring: watch::Sender<Ring>,
}

#[derive(Default)]
struct Ring {
    events: VecDeque<(ChangeKind, usize)>,
    /// The number of the newest event.
    last: u64,
    weight: usize,
    closed: bool,
}

impl ChangeLog {
    pub(crate) fn new() -> Self {
        Self { run: nearcopy_core::backend::random(), ring: watch::Sender::default() }
    }

    fn push(&self, events: impl Iterator<Item = (ChangeKind, usize)>) {
        self.ring.send_modify(|ring| {
            for (kind, weight) in events {
                (ring.last, ring.weight) = (ring.last + 1, ring.weight + weight);
                ring.events.push_back((kind, weight));
                while ring.weight > CAPACITY && ring.events.len() > 1 {
                    ring.weight -= ring.events.pop_front().map_or(0, |(_, weight)| weight);
                }
            }
        });
    }

    pub(crate) fn push_rows(&self, rows: impl Iterator<Item = (Written, Cause)>) {
        self.push(rows.map(|(written, cause)| {
            let weight =
                written.old.iter().chain(&written.new).map(Row::weight).sum::<usize>() + 64;
            (ChangeKind::Row(written, cause), weight)
        }));
    }

    pub(crate) fn push_reset(&self, table: &str, cause: Cause) {
        self.push([(ChangeKind::Reset(table.to_owned(), cause), 128)].into_iter());
    }

    /// Ends the streams of all subscribers.
    pub(crate) fn close(&self) {
        self.ring.send_modify(|ring| ring.closed = true);
    }

    pub(crate) fn subscribe(
        self: &Arc<Self>,
        after: Option<EventId>,
    ) -> BoxStream<'static, ChangeEvent> {
        let (run, receiver) = (self.run, self.ring.subscribe());
        let last = receiver.borrow().last;
        let event = move |sequence, kind| ChangeEvent { id: EventId { run, sequence }, kind };
        let known = after
            .map_or(Some(last), |id| (id.run == run && id.sequence <= last).then_some(id.sequence));
        let events = stream::unfold(
            (receiver, known.unwrap_or(last)),
            move |(mut receiver, seen)| async move {
                let next = {
                    let ring =
                        receiver.wait_for(|ring| ring.last > seen || ring.closed).await.ok()?;
                    match ring.events.len().checked_sub((ring.last - seen) as usize) {
                        Some(at) => event(seen + 1, ring.events.get(at)?.0.clone()),
                        None => event(ring.last, ChangeKind::Lagged),
                    }
                };
                let sequence = next.id.sequence;
                Some((next, (receiver, sequence)))
            },
        );
        stream::iter(known.is_none().then(|| event(last, ChangeKind::Lagged))).chain(events).boxed()
    }
}
