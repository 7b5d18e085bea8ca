//! One connection of the change feed, from opening to failure.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::time::Instant;

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use nearcopy_core::backend::{ChangeFeedCapability, FeedEvent};
use nearcopy_core::capability::Position;
use nearcopy_core::{ErrorKind, Result};

use crate::gate::Delivery;
use crate::replicator::Replicator;

const HEARTBEAT: Duration = Duration::from_millis(500);
/// A checkpoint waits for the disk, and holds up the feed meanwhile.
const BEATS_PER_CHECKPOINT: u64 = 10;
/// A feed that is behind, and sends nothing for this long, is taken to be hung.
const STALL: Duration = Duration::from_secs(20);
const MAX_SUSPECTS: usize = 50_000;
const MAX_AWAITED: usize = 1000;

impl Replicator {
    /// Ends only with an error.
    pub(super) async fn run_session(
        self: &Arc<Self>,
        feed: &dyn ChangeFeedCapability,
    ) -> Result<()> {
        let identity = self.link.borrow().identity.clone();
        let from =
            self.gate.lock().await.position.filter(|_| self.progress.borrow().identity == identity);
        let opened = feed.open(from).await?;
        let ahead = {
            let mut gate = self.gate.lock().await;
            if from != Some(opened.start) {
                if self.tables.any(|_, record| record.memo.synced) {
                    tracing::warn!("the change feed has a gap; copying the followed tables again");
                }
                self.unsync(self.tables.all().into_iter().map(|(name, _)| name)).await?;
            }
            gate.position = Some(opened.start);
            // Observations under way have not waited for the feed.
            self.ledger.lock().void_tickets();
            self.progress.send_modify(|now| {
                (now.live, now.error, now.identity, now.applied) =
                    (true, None, identity.clone(), opened.start);
                now.awaited.clear();
            });
            gate.ahead
        };
        tracing::info!("following the master's change feed");
        self.recheck.notify_one();
        // Replay must not take back what was applied without the feed, so up to there it is one step.
        let first_stop = if ahead { feed.barrier().await? } else { opened.start };
        let events_seen = AtomicU64::new(0);
        tokio::select! {
            biased;
            result = self.consume(opened.events, opened.start, first_stop, &events_seen) => result,
            result = self.beat(feed, &identity, &events_seen) => result,
        }
    }

    async fn consume(
        self: &Arc<Self>,
        mut events: BoxStream<'static, Result<FeedEvent>>,
        start: Position,
        first_stop: Position,
        seen: &AtomicU64,
    ) -> Result<()> {
        // Whole transactions that are not applied yet, their end, and the transaction after them.
        let (mut whole, mut end, mut open) =
            (Delivery::default(), (start >= first_stop).then_some(start), Delivery::default());
        let (mut whole_weight, mut open_weight, mut latest) = (0, 0, start);
        loop {
            let ready = tokio::task::unconstrained(events.next()).now_or_never();
            let pressed = whole_weight > self.options.limits.feed_batch
                || open_weight > self.options.limits.spool
                || whole.spool.is_some();
            if let Some(position) = end.take_if(|_| ready.is_none() || pressed) {
                self.deliver(std::mem::take(&mut whole), position).await?;
                whole_weight = 0;
                tokio::task::coop::consume_budget().await;
            }
            if open_weight > self.options.limits.spool {
                (open, open_weight) = (self.spool(open).await?, 0);
            }
            let event = match ready {
                Some(event) => event,
                None => events.next().await,
            };
            seen.fetch_add(1, Relaxed);
            match event
                .ok_or_else(|| ErrorKind::MasterUnavailable.because("the change feed ended"))??
            {
                FeedEvent::Change(change) => {
                    open_weight += change.weight();
                    open.changes.push(change);
                }
                FeedEvent::Suspect(table, key) if open.suspects.len() < MAX_SUSPECTS => {
                    open.suspects.push((table.name.clone(), key))
                }
                FeedEvent::Suspect(table, _) => _ = open.reshaped.insert(table.name.clone()),
                FeedEvent::Rekeyed(table) => _ = open.rekeyed.insert(table),
                FeedEvent::Reshaped(table) => _ = open.reshaped.insert(table),
                FeedEvent::Commit(position) if position < first_stop => {}
                FeedEvent::Commit(position) => {
                    latest = latest.max(position);
                    // A transaction that has a spool comes after a delivery, so `whole` is empty.
                    whole.spool = whole.spool.or(open.spool.take());
                    whole.spooled.append(&mut open.spooled);
                    whole.changes.append(&mut open.changes);
                    whole.reshaped.append(&mut open.reshaped);
                    whole.rekeyed.append(&mut open.rekeyed);
                    whole.suspects.append(&mut open.suspects);
                    (whole_weight, open_weight, end) =
                        (whole_weight + open_weight + 64, 0, Some(latest));
                }
            }
        }
    }

    /// Measures the lag, stores the position, and notices a feed that hangs.
    async fn beat(
        &self,
        feed: &dyn ChangeFeedCapability,
        identity: &str,
        events_seen: &AtomicU64,
    ) -> Result<()> {
        let (mut stored, mut activity) = (None, (0, Instant::now()));
        for beat in 0_u64.. {
            let asked = nearcopy_core::backend::now();
            let position = feed.position().await?;
            self.progress.send_modify(|now| {
                if now.awaited.len() == MAX_AWAITED {
                    now.awaited.pop_back();
                }
                now.awaited.push_back((position, asked));
                now.reach(now.applied);
            });
            // Usually the feed is there within milliseconds, and the age can be told at once.
            self.await_feed(position, HEARTBEAT / 5).await;
            let (applied, as_of, level) = {
                let now = self.progress.borrow();
                (now.applied, now.as_of, now.awaited.is_empty())
            };
            *self.tables.feed_as_of.lock() = as_of;
            if beat % BEATS_PER_CHECKPOINT == 0 && stored.replace(applied) != Some(applied) {
                self.checkpoint().await?;
            }
            if level || events_seen.load(Relaxed) != activity.0 || self.gate.try_lock().is_err() {
                activity = (events_seen.load(Relaxed), Instant::now());
            }
            if activity.1.elapsed() > STALL || self.link.borrow().identity != identity {
                break;
            }
            tokio::time::sleep(HEARTBEAT).await;
        }
        Err(ErrorKind::MasterUnavailable.because("the change feed has stopped delivering"))
    }
}
