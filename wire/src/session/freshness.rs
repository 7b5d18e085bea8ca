//! Seeing to it that no read of the copy is older than what any client has been told.

use std::sync::Arc;
use std::time::Instant;

use nearcopy_core::backend::{Currency, Snapshot};

use super::prepared::Statement;
use super::state::{Flow, Session, Transaction};
use crate::protocol::reply::Status;
use crate::protocol::request::SYNC;
use crate::reason::{Cause, Reason};
use crate::rounds::{Rounds, Ticket};
use crate::shared::Shared;
use crate::sql::Effects;

/// Any table that falls behind can spoil a try, but only in the microsecond that it takes.
const SNAPSHOT_TRIES: usize = 8;

impl Session<'_> {
    pub(super) fn effects_of(&self, statement: &Statement) -> Effects {
        let (outline, book) = (&statement.shape.outline, &self.shared.rulebook);
        let temporary = self.profile.iter().flat_map(|(profile, _)| &profile.temporary);
        let names_temporary = temporary
            .into_iter()
            .any(|name| outline.mentions.iter().any(|mention| mention.name == *name));
        match book.rules() {
            _ if outline.mentions.is_empty() => outline.effects,
            // Any name may mean code, while it is not known what has been defined.
            None => {
                outline.effects
                    | Effects::ANY
                    | if outline.sets_values { Effects::UNTOLD } else { Effects::empty() }
            }
            Some(rules) => {
                let effects = statement.shape.effects(&rules);
                let is_in_doubt =
                    effects.contains(Effects::VARIES) && !book.rounds.is_served(book.rounds.owed());
                if names_temporary || is_in_doubt { effects | Effects::CODE } else { effects }
            }
        }
    }

    /// Whether it gives the same each time, as drivers' own statements do.
    pub(super) fn is_steady(&self, statement: &Statement) -> bool {
        !self.effects_of(statement).contains(Effects::VARIES)
    }

    /// Takes in what a relay has done, and only then tells the client that it is over.
    pub(super) async fn end_relay(&mut self) -> Flow {
        let relay = self.relay.take().unwrap_or_default();
        if relay.effects.contains(Effects::READS) {
            self.seen = self.shared.feed.idle_ticket();
        }
        let ends_whole = relay.effects.contains(Effects::PINS) && !self.transaction.follows_commit;
        if relay.has_failed || (relay.has_rolled_back && !ends_whole) {
            // Which of its settings last, and which of its releases, is more than the front follows.
            self.transaction.releases = Effects::empty();
            self.held |=
                if self.transaction.steps.is_empty() { Effects::empty() } else { Effects::UNTOLD };
        }

        if self.status == Status::Idle {
            let Transaction { effects, steps, releases, .. } =
                std::mem::take(&mut self.transaction);
            if !relay.has_rolled_back {
                self.held &= !releases | effects;
            }
            let is_undone = relay.has_rolled_back && !relay.effects.contains(Effects::WRITES);
            if !is_undone {
                self.unsettled |= effects & (Effects::WRITES | Effects::SCHEMA);
            }
            let has_steps = !steps.is_empty();
            for step in steps.into_iter().filter(|_| !relay.has_rolled_back) {
                self.held |= if self.setup.add(step) { Effects::empty() } else { Effects::UNTOLD };
                self.is_as_set_up = !effects.intersects(Effects::VARIES);
            }

            if effects.contains(Effects::SETTINGS) {
                let before = self.profile.take();
                self.ready();
                let tickets = self.tickets();
                self.probe().await?;
                // A user's code has changed them.
                let is_changed =
                    before.zip(self.profile.as_ref()).is_none_or(|(before, now)| before.0 != now.0);
                self.held |= if is_changed && !has_steps && !relay.has_failed {
                    Effects::UNTOLD
                } else {
                    Effects::empty()
                };
                self.keep_standing();
                return self.await_tickets(tickets).await;
            }
        }
        self.ready();
        self.settle().await
    }

    /// Holds the client's replies until the copy has what may have committed.
    pub(super) async fn settle(&mut self) -> Flow {
        let tickets = self.tickets();
        self.await_tickets(tickets).await
    }

    /// For the feed, and for the rules.
    fn tickets(&self) -> [Option<Ticket>; 2] {
        let take =
            |effects, rounds: &Rounds| self.unsettled.intersects(effects).then(|| rounds.ticket());
        [
            take(Effects::WRITES, &self.shared.feed),
            take(Effects::SCHEMA, &self.shared.rulebook.rounds),
        ]
    }

    async fn await_tickets(&mut self, tickets: [Option<Ticket>; 2]) -> Flow {
        if self.unsettled.is_empty() {
            return Ok(());
        }
        let (shared, began) = (self.shared, Instant::now());
        let mut late = Vec::new();
        for (ticket, rounds) in tickets.into_iter().zip([&shared.feed, &shared.rulebook.rounds]) {
            match ticket {
                Some(ticket) if !rounds.wait(ticket, shared.patience()).await => {
                    late.push((ticket, rounds))
                }
                _ => {}
            }
        }

        // If the master has just died, telling this client would stop all reads for the whole outage.
        // Its write then stays unacknowledged, as it would have a moment earlier.
        if !late.is_empty() && self.relay.is_none() {
            self.ask(SYNC).await?;
        }
        shared.late_writes.increment(late.len().min(1) as u64);
        late.into_iter().for_each(|(ticket, rounds)| rounds.owe(ticket));
        shared.write_waits.record(began.elapsed());
        self.unsettled = Effects::empty();
        Ok(())
    }

    /// Whether `ticket` is served, after a short wait if the master is up.
    pub(super) async fn has_served(&self, rounds: &Rounds, ticket: Ticket) -> bool {
        rounds.is_served(ticket)
            || (self.master.is_some() && rounds.wait(ticket, self.shared.patience()).await)
    }

    /// The copy at a moment when `tables` may answer this session.
    pub(super) async fn snapshot_of(&self, tables: &[String]) -> Result<Arc<dyn Snapshot>, Reason> {
        let Shared { feed, follower, store, .. } = &**self.shared;
        if !tables.is_empty() && !self.has_served(feed, self.seen.max(feed.owed())).await {
            return Err(Cause::Behind.into());
        }
        // What holds a table back is recorded before the feed moves on, so this comes second.
        for _ in 0..SNAPSHOT_TRIES {
            let upsets = follower.upsets();
            tables.iter().try_for_each(|table| self.check_copy(table))?;
            let snapshot = store.snapshot();
            if follower.upsets() == upsets {
                return Ok(snapshot);
            }
        }
        Err(Cause::Behind.into())
    }

    fn check_copy(&self, table: &str) -> Result<(), Reason> {
        let max_stale = self.shared.options.max_stale;
        match self.shared.follower.currency(table) {
            Currency::Level { age } if age <= max_stale || self.master.is_none() => Ok(()),
            Currency::Level { .. } => Err(Cause::Stale.about(table)),
            Currency::Behind => Err(Cause::Behind.into()),
            Currency::Unfollowed => Err(Cause::NotFollowed.about(table)),
        }
    }
}
