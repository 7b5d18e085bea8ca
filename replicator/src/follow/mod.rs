//! Following the master's change feed.

mod follow_up;
mod session;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nearcopy_core::backend::ChangeFeedCapability;
use nearcopy_core::capability::Position;
use nearcopy_core::{Catalog, Error, ErrorKind, Result, Table};
use serde::{Deserialize, Serialize};

pub(crate) use follow_up::FollowUps;

use crate::link::Backoff;
use crate::replicator::Replicator;

/// While this note exists, followed tables may have rows from after the stored position.
pub(crate) const AHEAD: &str = "feed/ahead";
/// A session that fails sooner than this does not count as a recovery.
const STEADY: Duration = Duration::from_secs(3);
const POSITION: &str = "feed/position";

#[derive(Serialize, Deserialize)]
struct Bookmark {
    position: u64,
    identity: String,
    as_of: Option<SystemTime>,
}

#[derive(Clone, Default)]
pub(crate) struct Progress {
    /// Whether the feed is connected, so that it is waited for.
    pub(crate) live: bool,
    /// Whether the master is set up to be followed.
    prepared: bool,
    pub(crate) error: Option<String>,
    /// The database that the positions are in.
    identity: String,
    pub(crate) applied: Position,
    /// Positions that the master is known to have reached and the feed has not, with the times.
    pub(crate) awaited: VecDeque<(Position, SystemTime)>,
    /// The time of the last of those that it has reached.
    as_of: Option<SystemTime>,
}

impl Progress {
    pub(crate) fn reach(&mut self, position: Position) {
        self.applied = position;
        while let Some((_, time)) = self.awaited.pop_front_if(|(awaited, _)| *awaited <= position) {
            self.as_of = Some(time);
        }
    }
}

/// How a wait for the feed ended.
#[derive(PartialEq)]
pub(crate) enum Waited {
    Reached,
    Lagging,
    Down,
}

impl Replicator {
    pub(crate) fn is_following(&self, table: &str) -> bool {
        self.feed.is_some() && self.progress.borrow().live && self.tables.is_enrolled(table)
    }

    pub(crate) async fn await_feed(&self, position: Position, limit: Duration) -> Waited {
        let mut progress = self.progress.subscribe();
        match tokio::time::timeout(
            limit,
            progress.wait_for(|now| !now.live || now.applied >= position),
        )
        .await
        {
            Ok(Ok(now)) if now.live => Waited::Reached,
            Ok(_) => Waited::Down,
            Err(_) => Waited::Lagging,
        }
    }

    /// Waits until the feed has opened or failed to, if there is one.
    pub(crate) async fn await_feed_attempt(&self) {
        // The sender lives as long as `self`.
        let _ = self
            .progress
            .subscribe()
            .wait_for(|now| self.feed.is_none() || now.live || now.error.is_some())
            .await;
    }

    /// Waits until a read of the master would see all that the feed has delivered.
    pub(crate) async fn await_visible(&self) -> Result<()> {
        let Some(feed) = &self.feed else { return Ok(()) };
        let late =
            |_| ErrorKind::Busy.because("the master has logged a commit that it does not show yet");
        tokio::time::timeout(self.options.feed_wait, self.guard(feed.await_visible()))
            .await
            .map_err(late)?
    }

    pub(crate) fn position_note(&self, position: Position) -> (String, Option<String>) {
        let Progress { identity, as_of, .. } = &*self.progress.borrow();
        let bookmark = Bookmark { position: position.0, identity: identity.clone(), as_of: *as_of };
        (POSITION.to_owned(), serde_json::to_string(&bookmark).ok())
    }

    /// Takes up the stored position, or without a feed lets go of it.
    pub(crate) async fn resume_following(&self) -> Result<()> {
        let stored = self
            .store
            .notes(POSITION)?
            .pop()
            .and_then(|(_, note)| serde_json::from_str::<Bookmark>(&note).ok());
        *self.tables.feed_as_of.lock() = stored.as_ref().and_then(|bookmark| bookmark.as_of);
        let Some(Bookmark { position, identity, as_of }) = stored.filter(|_| self.feed.is_some())
        else {
            self.tables.update_all(|record| record.enrolled = false);
            return self.unsync(self.tables.all().into_iter().map(|(name, _)| name)).await;
        };
        let mut gate = self.gate.lock().await;
        (gate.position, gate.ahead) =
            (Some(Position(position)), !self.store.notes(AHEAD)?.is_empty());
        self.progress.send_modify(|now| {
            (now.identity, now.applied, now.as_of) = (identity, Position(position), as_of)
        });
        Ok(())
    }

    /// Makes the position survive a power cut, and only then tells the master of it.
    pub(crate) async fn checkpoint(&self) -> Result<()> {
        let gate = self.gate.lock().await;
        let Some((feed, position)) = self.feed.as_ref().zip(gate.position) else { return Ok(()) };
        self.save([self.position_note(position)]).await?;
        drop(gate);
        self.store.persist().await?;
        feed.acknowledge(position);
        Ok(())
    }

    /// Has the master log the changes of `tables`, and notes for which it does.
    pub(crate) async fn enroll(&self, catalog: &Catalog, tables: &[Table]) -> Result<()> {
        let Some(feed) = &self.feed else { return Ok(()) };
        let narrowed = (tables.len() != catalog.tables().len())
            .then(|| Catalog::new(tables.iter().cloned(), Default::default()));
        let mut left_out = match self.guard(feed.enroll(narrowed.as_ref().unwrap_or(catalog))).await
        {
            Ok(left_out) => left_out,
            Err(error) => {
                if !self.progress.borrow().live {
                    self.progress.send_modify(|now| now.prepared = false);
                    self.feed_failed(&error);
                }
                return Ok(());
            }
        };
        self.unsync(left_out.keys().cloned()).await?;
        for table in tables {
            let reason = left_out.remove(&table.name);
            let (was_enrolled, before) = self.tables.upsert(&table.name, |record| {
                (
                    std::mem::replace(&mut record.enrolled, reason.is_none()),
                    std::mem::replace(&mut record.unfollowed, reason.clone()),
                )
            });
            match reason {
                Some(reason) if before.as_ref() != Some(&reason) => {
                    tracing::warn!(table = table.name, "the table is not followed: {reason}")
                }
                // Observations under way have not waited for the feed.
                None if !was_enrolled => self.ledger.lock().upheave(&table.name, true),
                _ => {}
            }
        }
        self.progress.send_if_modified(|now| !std::mem::replace(&mut now.prepared, true));
        Ok(())
    }

    fn feed_failed(&self, error: &Error) {
        if self.progress.borrow().error.is_none() {
            tracing::warn!(
                "the change feed is down, so resyncs keep the tables current; retrying: {error}"
            );
        }
        self.progress.send_modify(|now| now.error = Some(error.to_string()));
    }

    pub(crate) async fn follow(self: Arc<Self>, feed: Arc<dyn ChangeFeedCapability>) {
        let (mut backoff, mut failures) = (Backoff::new(), 0);
        loop {
            self.await_up().await;
            let mut progress = self.progress.subscribe();
            let prepared = progress
                .wait_for(|now| now.prepared || now.error.is_some())
                .await
                .is_ok_and(|now| now.prepared);
            let began = tokio::time::Instant::now();
            if prepared && let Err(error) = self.guard(self.run_session(&*feed)).await {
                if self.progress.borrow().live && began.elapsed() > STEADY {
                    (backoff, failures) = (Backoff::new(), 0);
                }
                self.close_feed().await;
                self.feed_failed(&error);
            }
            failures += 1;
            if failures == 3 {
                // It is not coming straight back, so the catch-up cannot be left to it.
                self.tables.update_all(|record| record.due |= record.memo.synced);
            }
            backoff.wait().await;
        }
    }
}
